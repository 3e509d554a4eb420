"""The state estimator: an iterated extended Kalman filter, with EPANET as its process and measurement model.

Each update is weighted least squares with the hydraulics as constraints (Sankar et al. 2015, section 4).
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from domain.actuator import Actuator, Setpoint, Setting
from domain.arrays import Bools, Floats
from domain.clock import HOUR, WEEK, ModelClock
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.sensor_fit import SensorFit
from estimation.state import diagnostics
from estimation.state.correction import Correction, correct
from estimation.state.discrepancies import track_discrepancies
from estimation.state.estimate import Estimate, FilterState
from estimation.state.late_readings import model_late_readings
from estimation.state.late_switches import TimeUpdate, initialise, predict_with_feedback
from estimation.state.link_feedback import LinkSensors
from estimation.state.measurement_model import MeasurementModel
from estimation.state.prediction import Interval, Prior, initial_prior, setting_changes
from estimation.state.scan import Scan, UsedReadings
from estimation.state.sensor_weights import SensorWeights
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.zones import zone_demands

_LONGEST_PREDICTION = 12 * HOUR  # after a longer silence, what the pumps did in between is not known
_TRAJECTORY_KEPT = 2 * HOUR  # of the past trajectory, for late readings
_MAX_LEVEL_SD = 0.15  # of a tank's range: a level with a larger standard deviation is unobservable
_MAX_FACTOR_SD = 0.7  # the same for a factor, of what it would be with no sensor at all
_LEVEL_SD_MARGIN = 0.05  # m, added to the limit on a level


class Estimator:
    """Keeps EPANET open, so make one and reuse it. All that it learns travels in the estimates."""

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator], clock: ModelClock) -> None:
        self._site, self._network, self._clock = site, network, clock
        self._model = MeasurementModel(network, actuators, site.sensors)
        self._weights = SensorWeights(site.sensors, network)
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
        """Estimate the state at `time`, by a time update from `previous` and then a measurement update.

        Links that `settings` and `setpoints` do not name follow their sensors, or else the file's controls.
        Raises `HydraulicsError` where EPANET cannot balance the network at all.

        Parameters
        ----------
        time : float
            In s since 1970.
        readings : iterable of Reading
            Checked readings. Each tag's last counts once, at its own time.
        settings : mapping
            By link, the setting that it is known to have now.
        setpoints : sequence of Setpoint
            The changes known to have happened since `previous`, or learned of since.
        previous : Estimate, State or None
            The last estimate or, after a restart, a stored state.
        switch_sd : mapping
            By link, the standard deviation of the times in `setpoints`, in s.

        Returns
        -------
        Estimate
            Levels, demand factors and pump wear, with residuals and events. Pass it back as `previous`.
        """
        model, weights = self._model, self._weights
        last = previous if isinstance(previous, Estimate) else Estimate(previous or State(time), time)
        switched = [Setpoint(c.time, c.link, c.after) for c in setting_changes(last.state.settings, setpoints)]
        scan = Scan.of(readings, weights.numbers, time, switched)
        prior = initial_prior(model, last.state, time, self._demand_sd)
        memory = last.memory or FilterState(
            prior.unknowns,
            prior.covariance,
            weights.initial_statistics(scan.values),
            np.ones(len(self._network.zones.names)),
            UsedReadings.none(len(scan.values)),
        )
        now = State(time, self._clock.model_second(time), settings=settings)
        time_update = None
        if previous and 0 <= time - last.state.time <= _LONGEST_PREDICTION:
            with suppress(HydraulicsError):  # the readings alone still give an estimate
                interval = Interval(last.state, now, setpoints, held=settings)
                time_update = predict_with_feedback(
                    model, weights, self._links, interval, memory, scan, switch_sd, self._demand_sd
                )
        if time_update is None:
            memory = replace(memory, used=UsedReadings.none(len(scan.values)))
            time_update = initialise(model, self._links, prior, now, last.state, scan)
        prior, now = time_update.prior, replace(now, settings=time_update.settings)

        result, values, seconds = self._correct(now, time_update, scan, memory)
        now = replace(now, settings=result.settings)
        flows = zone_demands(self._network, [now.model_second])[0]
        trajectory = prior.trajectory.moved(result.unknowns - prior.unknowns).since(time - _TRAJECTORY_KEPT)
        repeated = scan.late & ~memory.used.unused(scan)
        memory = replace(
            memory,
            unknowns=result.unknowns,
            covariance=result.covariance,
            sensors=weights.learn(memory.sensors, values, result.residuals, result.fitted_variances, seconds),
            usual_factors=memory.usual_factors
            - np.expm1(-prior.seconds / WEEK) * (result.unknowns[model.factors] - memory.usual_factors),
            used=memory.used.after(scan),
            trajectory=trajectory if scan.late.any() or any(each.sd for each in trajectory.setting_changes) else None,
            observations=time_update.observations,
        )
        estimate = self._describe(now, result, flows, last if prior.seconds else Estimate(now, time))
        estimate = self._with_prediction(self._with_earlier_fits(estimate, last, repeated), prior, result)
        estimate = self._with_water_balance(estimate, now, prior, result)
        trusted = scan.late & ~np.array([fit.suspect for fit in estimate.sensors.values()], bool)
        return self._report(estimate, memory, weights.by_tank(trusted, len(model.full)))

    def _correct(
        self, now: State, time_update: TimeUpdate, scan: Scan, memory: FilterState
    ) -> tuple[Correction, Floats, Floats]:
        """Make the measurement update. Also return the readings compared, and the seconds that each stands for."""
        model, weights, prior = self._model, self._weights, time_update.prior
        variances = weights.variances(scan.values, memory.sensors)
        sd = np.sqrt(weights.variances(np.fmax(np.abs(scan.values), memory.sensors.size), memory.sensors))
        wanted = memory.used.unused(scan) & weights.compared
        slow_tanks = weights.by_tank(scan.late, len(model.full))
        wanted &= ~time_update.uncertainty.ambiguous(
            scan, wanted & ~weights.gauges, sd, prior.trajectory, time_update.due, slow_tanks
        )
        late = model_late_readings(model, weights, now, prior, scan, wanted & scan.late, memory.used, sd)
        values = np.where(late.rows | (wanted & scan.fresh), scan.values, np.nan)
        waited = np.minimum(np.nan_to_num(scan.times - memory.used.times), _TRAJECTORY_KEPT)
        seconds = np.where(scan.late & (prior.seconds > 0), np.maximum(waited, prior.seconds), prior.seconds)
        return correct(model, weights, now, prior, values, variances, late, seconds), values, seconds

    def _with_earlier_fits(self, estimate: Estimate, last: Estimate, repeated: Bools) -> Estimate:
        """What was found of a reading stands until its sensor reports again."""
        sensors = dict(estimate.sensors)
        for number in np.flatnonzero(repeated):
            tag = self._site.sensors[number].tag
            if fit := last.sensors.get(tag):
                sensors[tag] = replace(
                    fit, modelled=sensors[tag].modelled, expected_change=sensors[tag].expected_change
                )
        return replace(estimate, sensors=sensors)

    def _with_prediction(self, estimate: Estimate, prior: Prior, result: Correction) -> Estimate:
        model, linear, planned = self._model, result.linear, result.unknowns.copy()
        # While a plan is carried out, the factors that it was made with are half an interval old on average.
        planned[model.factors], planned[model.wear] = (prior.unknowns + planned)[model.factors] / 2, 0.0
        readings = zip(self._site.sensors, linear.readings_at(planned).tolist(), linear.readings, strict=True)
        return replace(
            estimate,
            predicted_pressures=linear.pressures_at(planned),
            predicted_readings={sensor.tag: value for sensor, value, solved in readings if solved > CUT_OFF_PRESSURE},
        )

    def _with_water_balance(self, estimate: Estimate, now: State, prior: Prior, result: Correction) -> Estimate:
        if not prior.seconds:
            return estimate
        moments = now.model_second - prior.seconds * np.array([0.125, 0.375, 0.625, 0.875])
        modelled = zone_demands(self._network, np.maximum(moments, 0).astype(int).tolist()).mean(axis=0)
        missing = self._unexplained_volumes(prior, result) / prior.seconds
        zones = self._network.zones
        uses = result.unknowns[self._model.factors] * modelled + missing
        shared = np.bincount(zones.of_node[self._network.tank_nodes] + 1, minlength=len(uses) + 1)[1:] > 1
        offsets = {zones.names[k]: float(missing[k] / modelled[k]) for k in np.flatnonzero(shared & (modelled > 0))}
        return replace(estimate, zone_uses=_named(zones.names, uses), factor_offsets=offsets)

    def _unexplained_volumes(self, prior: Prior, result: Correction) -> Floats:
        """By zone: the m3 by which its tanks fell short of the prior, beyond what demand and wear account for."""
        model, zones = self._model, self._network.zones
        shift, levels = result.unknowns - prior.unknowns, model.levels
        unexplained = prior.transition[levels, levels.stop :] @ shift[levels.stop :] - shift[levels]
        volumes = unexplained * model.areas(result.unknowns[levels])
        bins = zones.of_node[self._network.tank_nodes] + 1  # bin 0 takes the tanks that are in no zone
        return np.bincount(bins, volumes, len(zones.names) + 1)[1:].astype(float)

    def _describe(self, now: State, result: Correction, flows: Floats, last: Estimate) -> Estimate:
        model, network, before = self._model, self._network, last.sensors
        tanks, zones = [tank.id for tank in network.tanks], network.zones.names
        unknowns, sd = result.unknowns, _standard_deviations(result.covariance)
        levels, factors = _named(tanks, unknowns[model.levels]), _named(zones, unknowns[model.factors])
        columns = result.modelled, result.predicted, result.residuals, result.normalised, result.suspects
        rows = zip(self._site.sensors, *(column.tolist() for column in columns), strict=True)
        sensors = {
            sensor.tag: SensorFit(
                modelled=modelled,
                residual=None if np.isnan(residual) else residual,
                normalised=None if np.isnan(normalised) else normalised,
                suspect=suspect,
                expected_change=predicted - before[sensor.tag].modelled if sensor.tag in before else 0.0,
            )
            for sensor, modelled, predicted, residual, normalised, suspect in rows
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
        model, site, sd = self._model, self._site, _standard_deviations(memory.covariance)
        relative_sd = sd[model.levels] / (_MAX_LEVEL_SD * (model.full - model.empty) + _LEVEL_SD_MARGIN)
        tanks = _named(estimate.level_sd, np.where(reporting, 0.0, relative_sd))
        zones = _named(estimate.factor_sd, sd[model.factors] / (_MAX_FACTOR_SD * self._demand_sd))
        discrepancies = diagnostics.unobservable_states(estimate, site, tanks, zones)
        events, since, raised = track_discrepancies(
            discrepancies, estimate.state.time, memory.discrepancies_since, memory.discrepancies_raised
        )
        return replace(
            estimate,
            unobservable_tanks=tuple(tank for tank, relative_sd in tanks.items() if relative_sd >= 1),
            unobservable_zones=tuple(zone for zone, relative_sd in zones.items() if relative_sd >= 1),
            events=tuple(events),
            memory=replace(memory, discrepancies_since=since, discrepancies_raised=raised),
        )


def _standard_deviations(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


def _named(names: Iterable[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))
