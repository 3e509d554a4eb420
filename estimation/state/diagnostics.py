"""What an estimate shows that an operator should know, in words."""

from collections.abc import Iterator, Mapping

from domain.arrays import Floats
from domain.clock import HOUR
from domain.site import Site
from domain.units import unit_name
from estimation.state.discrepancies import Discrepancy, is_open
from estimation.state.estimate import Estimate
from estimation.state.water_balance import WaterBalance

_HEAD_SHORTFALL = 0.06  # of a pump's curve
_LEAST_FLOW = 0.001  # m3/s
_SENSOR_WAIT = 2 * HOUR
_SHORTFALL_SDS = 3  # standard deviations by which a pump's shortfall must differ from 0
_DEMAND_SDS = 2  # the same for a zone's excess demand


def unobservable_states(
    estimate: Estimate, site: Site, tanks: Mapping[str, float], zones: Mapping[str, float]
) -> Iterator[Discrepancy]:
    """`tanks` and `zones` hold each one's standard deviation, over the most that is of any use."""
    for tank, relative_sd in tanks.items():
        within = 2 * estimate.level_sd[tank]
        message = f"The level of tank {tank} is known only to within {within:.1f} m: no usable sensor tells it"
        yield Discrepancy("level-unobservable", tank, relative_sd, 0.0, message)
    for zone, relative_sd in zones.items():
        message = f"No sensor tells the demand of zone {zone}, so it follows the model and the other zones"
        yield Discrepancy("demand-unobservable", zone, relative_sd, site.estimation.gap_after, message)


def biased_sensors(estimate: Estimate, site: Site, bias: Floats, sizes: Floats) -> Iterator[Discrepancy]:
    for sensor, offset, size in zip(site.sensors, bias.tolist(), sizes.tolist(), strict=True):
        if is_open(size):
            offset = max(offset, estimate.sensors[sensor.tag].residual or 0.0, key=abs)  # the running mean lags
            amount = f"{abs(offset) / sensor.unit_size:.3g} {unit_name(sensor.quantity, sensor.unit)}"
            message = (
                f"The {sensor.quantity} of {sensor.element} ({sensor.tag}) reads {amount} "
                f"{'above' if offset > 0 else 'below'} what the model and the other sensors give"
            )
            yield Discrepancy("sensor-biased", sensor.tag, size, min(_SENSOR_WAIT, site.estimation.gap_after), message)


def pumps_off_curve(estimate: Estimate, site: Site, shortfall_sd: Floats) -> Iterator[Discrepancy]:
    for (pump, shortfall), sd in zip(estimate.head_shortfalls.items(), shortfall_sd, strict=True):
        if shortfall > 0:
            what = "less head than its curve: it may be worn or throttled, or its meter may read low"
        else:
            what = "more head than its curve: the model's curve may be wrong, or its meter may read high"
        size = abs(shortfall) / max(_HEAD_SHORTFALL, _SHORTFALL_SDS * sd)
        message = f"Pump {pump} gives about {abs(shortfall):.0%} {what}"
        yield Discrepancy("pump-off-curve", pump, size, site.estimation.gap_after, message)


def demand_gaps(estimate: Estimate, site: Site, balance: WaterBalance) -> Iterator[Discrepancy]:
    for (zone, sd), flow, usual in zip(
        estimate.factor_sd.items(), balance.excess_flows, balance.usual_flows, strict=True
    ):
        share = abs(flow) / max(usual, _LEAST_FLOW)
        what = "more than usual: look for a leak" if flow > 0 else "less than usual"
        message = f"Zone {zone} draws {1000 * abs(flow):.1f} L/s ({share:.0%}) {what}"
        size = share / max(site.estimation.gap_percent / 100, _DEMAND_SDS * sd)
        yield Discrepancy("demand-gap", zone, size, site.estimation.gap_after, message)
