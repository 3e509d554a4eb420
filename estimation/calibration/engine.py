"""One round of calibration, the same for a historian's export and for the running service."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import DAY, HOUR
from estimation.calibration.calibration import WEEK_HOURS, Calibration, DemandFit
from estimation.calibration.demand_fit import LEAST_HOURS, fit_shape, hourly_demand, predicts_better, usual_hours
from estimation.calibration.districts import DistrictBalance, district_balances, with_bent_levels
from estimation.calibration.efficiency_fit import fit_efficiency
from estimation.calibration.hydraulic_fit import fit_hydraulics
from estimation.calibration.modelled_record import model_record
from estimation.calibration.network_text import calibrated_network
from estimation.calibration.record import Record
from hydraulics.network import Network

LEAST_ROWS = 6
_HELD_OUT_EVERY = 4  # blocks
_AS_DRAWN = Calibration()


@dataclass(frozen=True)
class HoldOut:
    """Every fourth block of time, counted from `origin`, is kept from the fit so as to judge it."""

    origin: float = 0.0
    block: float = HOUR

    def of(self, times: Floats) -> Bools:
        return (times - self.origin) // self.block % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1

    def of_demand(self, times: Floats) -> Bools:
        """Neighbouring hours share their errors, so short blocks give way to the last quarter, or the last week."""
        if self.block >= DAY:
            return self.of(times)
        return times > times[-1] - min((times[-1] - times[0]) / _HELD_OUT_EVERY, 7 * DAY)


@dataclass(frozen=True)
class CalibrationRound:
    calibration: Calibration  # each part of it is new only where that predicts the held-out readings better
    tested: Calibration  # the same, but with demand shapes that have not seen the held-out hours
    suspects: dict[str, str]  # the sensors that were not believed, by tag, and why
    pump_power: Floats | None = None  # (rows, pumps) in kW, as metered or else as modelled


def calibration_round(
    drawn: Network,
    record: Record,
    hold_out: HoldOut,
    start: Calibration = _AS_DRAWN,
    anchor: Calibration = _AS_DRAWN,
    most_rows: int = 80,
    tick: Callable[[float], None] = lambda share: None,
) -> CalibrationRound:
    """Fit the hydraulics, and then each pump's efficiency and each district's demand on the result.

    The work is at most two snapshots for each piece of the record, and a fit whose size does not depend on its length.

    Parameters
    ----------
    drawn : Network
        The network as its file has it.
    record : Record
        The readings.
    hold_out : HoldOut
        Which of them judge the fit.
    start : Calibration
        The calibration in use. Each of its parts stays unless the new one predicts better.
    anchor : Calibration
        What was learned before the record began. The fit is regularised towards it.
    most_rows : int
        The number of rows in the hydraulic fit.
    tick : callable
        It is told the share of the work that is done.

    Returns
    -------
    CalibrationRound
    """
    if len(record.times) < LEAST_ROWS:
        return CalibrationRound(start, start, {})
    held_out = hold_out.of(record.times)
    run = model_record(calibrated_network(drawn, start), record, lambda share: tick(share / 3))
    record = with_bent_levels(record, run)
    balances = district_balances(record, run)
    fit = fit_hydraulics(
        drawn, record, run, balances, held_out, start, anchor, most_rows, lambda share: tick((1 + share) / 3)
    )
    quantities = {sensor.tag: sensor.quantity for sensor in record.sensors}
    suspects = {tag: _offset_in_words(quantities[tag], offset) for tag, offset in fit.offsets.items()}
    calibration = fit.calibration if fit.better else start
    if fit.better:
        run = model_record(calibrated_network(drawn, calibration), record, lambda share: tick((2 + share) / 3))
    efficiencies = dict(start.efficiencies)
    for pump in drawn.pumps:
        found = fit_efficiency(pump, record, run, held_out, start, fit.offsets)
        if isinstance(found, str):
            suspects[found] = "it implies an efficiency that the pump cannot have"
        elif found:
            efficiencies[pump.id] = found
    calibration = replace(calibration, efficiencies=efficiencies)
    demands, tested = dict(start.demands), dict(start.demands)
    for balance in district_balances(record, run, fit.offsets):
        names = [drawn.zones.names[zone] for zone in balance.zones]
        before, in_use = anchor.demands.get(names[0]), start.demands.get(names[0])
        if shapes := _demand_shapes(drawn, record, balance, hold_out, before, marked=in_use == before):
            for kept, shape in zip((tested, demands), shapes, strict=True):
                kept |= dict.fromkeys(names, shape) if shape else {}
                for name in () if shape else names:
                    kept.pop(name, None)
    power = np.nan_to_num(run.pump_power)
    for k, pump in enumerate(drawn.pumps):
        if (meter := record.column(pump.id, "power")) is not None and record.sensors[meter].tag not in suspects:
            power[:, k] = np.where(np.isnan(record.values[:, meter]), power[:, k], record.values[:, meter])
    tick(1.0)
    return CalibrationRound(
        replace(calibration, demands=demands), replace(calibration, demands=tested), suspects, power
    )


def _demand_shapes(
    drawn: Network, record: Record, balance: DistrictBalance, hold_out: HoldOut, anchor: DemandFit | None, marked: bool
) -> tuple[DemandFit | None, DemandFit | None] | None:
    """The shapes without and with the held-out hours, or None where the record cannot tell.

    Both are the anchor unless the first predicts those hours better, so a shape that was adopted by chance is given up.
    """
    demand = hourly_demand(drawn, record, balance)
    if demand is None or len(demand.times) < LEAST_HOURS:
        return None
    usual = usual_hours(demand, np.array(anchor.multipliers) if anchor else np.ones(WEEK_HOURS))
    held_out = hold_out.of_demand(demand.times)
    if not ((usual & held_out).any() and (usual & ~held_out).any()):
        return None
    tested = fit_shape(drawn, demand, usual & ~held_out, anchor)
    if not predicts_better(demand, usual & held_out, tested, anchor, marked):
        return anchor, anchor
    return tested, fit_shape(drawn, demand, usual, anchor)


def _offset_in_words(quantity: str, offset: float) -> str:
    size = f"{abs(offset):.1f} m" if quantity == "pressure" else f"{abs(offset):.0%}"
    return f"it reads {size} {'above' if offset > 0 else 'below'} what the other sensors allow"
