"""The state estimator: weighted least squares, with the hydraulics as constraints (Sankar et al. 2015, section 4)."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from domain.actuator import Actuator, Setpoint, Setting
from domain.arrays import Bools, Floats
from domain.clock import HOUR, ModelClock
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.state import diagnostics
from estimation.state.correction import Correction, correct
from estimation.state.discrepancies import follow_gaps
from estimation.state.estimate import Estimate, FilterState, SensorFit
from estimation.state.late_readings import model_late_readings
from estimation.state.late_switches import Carried, catch_up, start_afresh
from estimation.state.link_feedback import LinkSensors
from estimation.state.measurement_model import MeasurementModel
from estimation.state.prediction import Interval, Prior, changeovers, first_prior
from estimation.state.scan import Scan, Used
from estimation.state.sensor_weights import SensorWeights
from estimation.state.water_balance import WaterBalance
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.zones import zone_demands

_LONGEST_CARRY = 12 * HOUR  # after a longer silence, what the pumps did in between is not known
_COURSE_KEPT = 2 * HOUR
_LEVEL_DOUBT = 0.15  # of a tank's range: a level with a larger standard deviation is unobservable
_FACTOR_DOUBT = 0.7  # the same for a factor, of what it would be with no sensor at all


class Estimator:
    """Keeps EPANET open, so make one and reuse it. All that it learns travels in the estimates."""

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator], clock: ModelClock) -> None:
        self._site, self._network, self._clock = site, network, clock
        self._model = MeasurementModel(network, actuators, site.sensors)
        self._trust = SensorWeights(site.sensors, network)
        self._demand_sd = site.estimation.demand_error_percent / 100
        self._links = LinkSensors(site.sensors, network, actuators)

    def estimate(
        self,
        time: float,
        readings: Iterable[Reading],
        settings: Mapping[str, Setting],
        setpoints: Sequence[Setpoint] = (),
        previous: Estimate | State | None = None,
        switch_sd: Mapping[str, float] = MappingProxyType({}),
    ) -> Estimate:
        """The state at `time`, from checked readings and the `settings` that links are known to have now.

        Each tag's last reading counts, once, at its own time. `setpoints` are the changes known to have happened
        since `previous`, or learned of since, and `switch_sd` is by link the standard deviation of their times, in s.
        Other links follow their sensors, or else the file's controls. After a restart, `previous` may be a stored
        state. Raises `HydraulicsError` where EPANET cannot balance the network at all.
        """
        model, trust = self._model, self._trust
        last = previous if isinstance(previous, Estimate) else Estimate(previous or State(time), time)
        switched = [Setpoint(c.time, c.link, c.after) for c in changeovers(last.state.settings, setpoints)]
        scan = Scan.of(readings, trust.numbers, time, switched)
        prior = first_prior(model, last.state, time, self._demand_sd)
        memory = last.memory or FilterState(
            prior.unknowns,
            prior.covariance,
            trust.first_record(scan.values),
            WaterBalance.first(len(self._network.zones.names)),
            Used.none(len(scan.values)),
        )
        now = State(time, self._clock.model_second(time), settings=settings)
        carried = None
        if previous and 0 <= time - last.state.time <= _LONGEST_CARRY:
            with suppress(HydraulicsError):  # the readings alone still give an estimate
                interval = Interval(last.state, now, setpoints, held=settings)
                carried = catch_up(model, trust, self._links, interval, memory, scan, switch_sd, self._demand_sd)
        if carried is None:
            memory = replace(memory, used=Used.none(len(scan.values)))
            carried = start_afresh(model, self._links, prior, now, last.state, scan)
        prior, now = carried.prior, replace(now, settings=carried.settings)

        result, values, seconds = self._correct(now, carried, scan, memory)
        now = replace(now, settings=result.settings)
        flows = zone_demands(self._network, [now.model_second])[0]
        course = prior.course.moved(result.unknowns - prior.unknowns).since(time - _COURSE_KEPT)
        repeated = scan.late & ~memory.used.news(scan)
        memory = replace(
            memory,
            unknowns=result.unknowns,
            covariance=result.covariance,
            sensors=trust.learn(memory.sensors, values, result.residuals, result.explained, seconds),
            balance=memory.balance.after(
                prior.seconds, result.unknowns[model.factors], flows, self._missing(prior, result)
            ),
            used=memory.used.after(scan),
            course=course if scan.late.any() or any(each.sd for each in course.changeovers) else None,
            sightings=carried.sightings,
        )
        estimate = self._describe(now, result, flows, last if prior.seconds else Estimate(now, time))
        estimate = self._with_verdicts(estimate, last, repeated)
        trusted = scan.late & ~np.array([fit.suspect for fit in estimate.sensors.values()], bool)
        return self._report(estimate, memory, trust.by_tank(trusted, len(model.full)))

    def _correct(
        self, now: State, carried: Carried, scan: Scan, memory: FilterState
    ) -> tuple[Correction, Floats, Floats]:
        """Also returns the values that were compared, and the seconds for which each stands."""
        model, trust, prior = self._model, self._trust, carried.prior
        variances = trust.variances(scan.values, memory.sensors)
        sd = np.sqrt(trust.variances(np.fmax(np.abs(scan.values), memory.sensors.size), memory.sensors))
        wanted = memory.used.news(scan) & trust.compared
        slow_tanks = trust.by_tank(scan.late, len(model.full))
        wanted &= ~carried.doubts.unfit(scan, wanted & ~trust.gauges, sd, prior.course, carried.due, slow_tanks)
        late = model_late_readings(model, trust, now, prior, scan, wanted & scan.late, memory.used, sd)
        values = np.where(late.rows | (wanted & scan.fresh), scan.values, np.nan)
        waited = np.minimum(np.nan_to_num(scan.times - memory.used.times), _COURSE_KEPT)
        seconds = np.where(scan.late & (prior.seconds > 0), np.maximum(waited, prior.seconds), prior.seconds)
        return correct(model, trust, now, prior, values, variances, late, seconds), values, seconds

    def _with_verdicts(self, estimate: Estimate, last: Estimate, repeated: Bools) -> Estimate:
        """What was found of a reading stands until its sensor reports again."""
        sensors = dict(estimate.sensors)
        for number in np.flatnonzero(repeated):
            tag = self._site.sensors[number].tag
            if fit := last.sensors.get(tag):
                sensors[tag] = replace(
                    fit, modelled=sensors[tag].modelled, expected_change=sensors[tag].expected_change
                )
        return replace(estimate, sensors=sensors)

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
            level_rates=_named(tanks, result.linear.inflows_at(unknowns) / model.areas(unknowns[model.levels])),
        )

    def _report(self, estimate: Estimate, memory: FilterState, reporting: Bools) -> Estimate:
        """A tank whose gauge is `reporting`, however slowly, is not unobservable."""
        model, site, sd = self._model, self._site, _deviations(memory.covariance)
        doubts = sd[model.levels] / (_LEVEL_DOUBT * (model.full - model.empty) + 0.05)
        tanks = _named(estimate.level_sd, doubts * ~reporting)
        zones = _named(estimate.factor_sd, sd[model.factors] / (_FACTOR_DOUBT * self._demand_sd))
        gaps = (
            *diagnostics.unobservable_gaps(estimate, site, tanks, zones),
            *diagnostics.sensor_gaps(estimate, site, memory.sensors.bias, self._trust.bias_sizes(memory.sensors)),
            *diagnostics.pump_gaps(estimate, site, 2 * sd[model.wear]),
            *diagnostics.demand_gaps(estimate, site, memory.balance),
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
