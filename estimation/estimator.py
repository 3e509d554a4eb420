"""The state estimator: weighted least squares, with the hydraulics as constraints (Sankar et al. 2015, section 4)."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting, is_running
from domain.arrays import Floats
from domain.clock import HOUR, ModelClock
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation import findings
from estimation.correction import Correction, correct
from estimation.estimate import Estimate, Memory, SensorFit
from estimation.gaps import follow_gaps
from estimation.linear_model import LinearModel
from estimation.prediction import Interval, Prior, carry_forward, first_prior
from estimation.sensor_trust import SensorTrust
from estimation.water_balance import WaterBalance
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.zones import zone_demands

_LONGEST_CARRY = 12 * HOUR  # after a longer silence, what the pumps did in between is not known
_TELLING = ("status", "speed", "power", "flow")
_LEVEL_DOUBT = 0.15  # of a tank's range: a level with a larger standard deviation is unobservable
_FACTOR_DOUBT = 0.7  # the same for a factor, of what it would be with no sensor at all


class Estimator:
    """Keeps EPANET open, so make one and reuse it. All that it learns travels in the estimates."""

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator], clock: ModelClock) -> None:
        self._site, self._network, self._clock = site, network, clock
        self._model = LinearModel(network, actuators, site.sensors)
        self._trust = SensorTrust(site.sensors, network)
        self._demand_sd = site.estimation.demand_error_percent / 100
        self._kinds = {actuator.link: actuator.kind for actuator in actuators if actuator.kind in ("flow", "head")}

    def estimate(
        self,
        time: float,
        readings: Iterable[Reading],
        settings: Mapping[str, Setting],
        setpoints: Sequence[Setpoint] = (),
        previous: Estimate | State | None = None,
    ) -> Estimate:
        """The state at `time`, from checked readings and the `settings` that links are known to have now.

        `setpoints` are the changes known to have happened since `previous`. Other links follow their sensors, or
        else the file's controls. After a restart, `previous` may be a stored state. Raises `HydraulicsError` where
        EPANET cannot balance the network at all.
        """
        model, trust = self._model, self._trust
        values = trust.values(readings)
        last = previous if isinstance(previous, Estimate) else Estimate(previous or State(time), time)
        prior = first_prior(model, last.state, self._demand_sd)
        memory = last.memory or Memory(
            prior.unknowns,
            prior.covariance,
            trust.first_record(values),
            WaterBalance.first(len(self._network.zones.names)),
        )
        now = State(time, self._clock.model_second(time), settings={**self._shown(values, last.state), **settings})
        if previous and 0 <= time - last.state.time <= _LONGEST_CARRY:
            with suppress(HydraulicsError):  # the readings alone still give an estimate
                lags = trust.level_lags(memory.sensors, len(model.full))
                interval = Interval(last.state, now, setpoints, held=settings)
                prior = carry_forward(model, interval, memory, self._demand_sd, lags)

        result = correct(model, trust, now, prior, values, trust.variances(values, memory.sensors))
        now = replace(now, settings=result.settings)
        flows = zone_demands(self._network, [now.model_second])[0]
        memory = replace(
            memory,
            unknowns=result.unknowns,
            covariance=result.covariance,
            sensors=trust.learn(memory.sensors, values, result.residuals, result.explained, prior.seconds),
            balance=memory.balance.after(
                prior.seconds, result.unknowns[model.factors], flows, self._missing(prior, result)
            ),
        )
        estimate = self._describe(now, result, flows, last if prior.seconds else Estimate(now, time))
        return self._report(estimate, memory)

    def _shown(self, values: Floats, last: State) -> dict[str, Setting]:
        """What pumps' own sensors show of their settings. The first in `_TELLING` says whether it runs."""
        shown: dict[str, Setting] = {}
        pumps = {pump.id: pump for pump in self._network.pumps}
        read = [(s, v) for s, v in zip(self._site.sensors, values.tolist(), strict=True) if s.link in pumps and v == v]
        for sensor, value in sorted(read, key=lambda pair: _TELLING.index(pair[0].quantity)):
            link = sensor.element
            if shown.get(link) == CLOSED:
                continue
            least_flow = 0.02 * pumps[link].curve_flows.max(initial=0.01)
            if value <= {"flow": least_flow, "power": 0.2, "speed": 0.05, "status": 0.5}[sensor.quantity]:
                shown.setdefault(link, CLOSED)
            elif sensor.quantity == self._kinds.get(link, "speed"):  # what a number means for this pump
                shown[link] = value
            elif link not in shown:
                before = last.settings.get(link, self._network.initial_settings[link])
                shown[link] = before if is_running(before) else OPEN
        return shown

    def _missing(self, prior: Prior, result: Correction) -> Floats:
        """By zone: the m3 by which its tanks fell short of the prior, beyond what demand and wear account for."""
        model, zones = self._model, self._network.zones
        shift, levels = result.unknowns - prior.unknowns, model.levels
        unexplained = prior.effects[levels, levels.stop :] @ shift[levels.stop :] - shift[levels]
        volumes = unexplained * model.areas(result.unknowns[levels])
        return np.bincount(zones.of_node[self._network.tank_nodes] + 1, volumes, len(zones.names) + 1)[1:].astype(float)

    def _describe(self, now: State, result: Correction, flows: Floats, last: Estimate) -> Estimate:
        model, network, before = self._model, self._network, last.sensors
        tanks, zones = [tank.id for tank in network.tanks], network.zones.names
        unknowns, sd = result.unknowns, _deviations(result.covariance)
        levels, factors = _named(tanks, unknowns[model.levels]), _named(zones, unknowns[model.factors])
        columns = result.modelled, result.foreseen, result.residuals, result.normalised, result.suspects
        rows = zip(self._site.sensors, *(column.tolist() for column in columns), strict=True)
        sensors = {
            sensor.tag: SensorFit(
                modelled=modelled,
                residual=None if np.isnan(residual) else residual,
                normalised=None if np.isnan(normalised) else normalised,
                suspect=suspect,
                expected_change=foreseen - before[sensor.tag].modelled if sensor.tag in before else 0.0,
            )
            for sensor, modelled, foreseen, residual, normalised, suspect in rows
        }
        return Estimate(
            state=replace(now, tank_levels=levels, demand_factors=factors),
            since=last.state.time,
            level_sd=_named(tanks, sd[model.levels]),
            factor_sd=_named(zones, sd[model.factors]),
            zone_demands=_named(zones, unknowns[model.factors] * flows),
            head_shortfalls=_named([pump.id for pump in network.pumps], 1 - (1 - unknowns[model.wear]) ** 2),
            sensors=sensors,
            pressures=result.linear.pressures_at(unknowns),
        )

    def _report(self, estimate: Estimate, memory: Memory) -> Estimate:
        model, site, sd = self._model, self._site, _deviations(memory.covariance)
        tanks = _named(estimate.level_sd, sd[model.levels] / (_LEVEL_DOUBT * (model.full - model.empty) + 0.05))
        zones = _named(estimate.factor_sd, sd[model.factors] / (_FACTOR_DOUBT * self._demand_sd))
        gaps = (
            *findings.unobservable_gaps(estimate, site, tanks, zones),
            *findings.sensor_gaps(estimate, site, memory.sensors.bias, self._trust.bias_sizes(memory.sensors)),
            *findings.pump_gaps(estimate, site, 2 * sd[model.wear]),
            *findings.demand_gaps(estimate, site, memory.balance),
        )
        events, since, raised = follow_gaps(gaps, estimate.state.time, memory.gaps_since, memory.gaps_raised)
        return replace(
            estimate,
            unobservable_tanks=tuple(tank for tank, doubt in tanks.items() if doubt >= 1),
            unobservable_zones=tuple(zone for zone, doubt in zones.items() if doubt >= 1),
            events=tuple(events),
            memory=replace(memory, gaps_since=since, gaps_raised=raised),
        )


def _deviations(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


def _named(names: Iterable[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))
