"""The state estimator: weighted least squares, with the hydraulics as constraints (Sankar et al. 2015, section 4)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting, is_running
from domain.arrays import Bools, Floats
from domain.clock import HOUR, WEEK, ModelClock
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation import findings
from estimation.estimate import Estimate, Memory, SensorFit
from estimation.fit import Fit, Surprises, fit_readings
from estimation.gaps import follow_gaps
from estimation.linear_model import LinearModel, Linearised
from estimation.prediction import Prior, carry_forward, first_prior
from estimation.sensor_trust import SensorTrust
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.replay import CUT_OFF_PRESSURE
from hydraulics.zones import zone_demands

_LONGEST_CARRY = 12 * HOUR  # after a longer silence, what the pumps did in between is not known
_MOST_PASSES = 6
_LEVEL_DOUBT = 0.15  # of a tank's range: a level with a larger standard deviation is unobservable
_FACTOR_DOUBT = 0.7  # the same for a factor, of what it would be with no sensor at all


@dataclass(frozen=True, eq=False)
class _Solution:
    linear: Linearised
    fit: Fit
    used: Bools  # the sensors that `fit` covers


class Estimator:
    """Keeps EPANET open, so make one and reuse it. All that it learns travels in the estimates."""

    def __init__(self, site: Site, network: Network, actuators: Sequence[Actuator], clock: ModelClock) -> None:
        self._site, self._network, self._clock = site, network, clock
        self._model = LinearModel(network, actuators, site.sensors)
        self._trust = SensorTrust(site.sensors, network)
        self._demand_sd = site.estimation.demand_error_percent / 100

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
        now = State(time, self._clock.model_second(time), settings=self._known_settings(values, settings, previous))
        last = previous.state if isinstance(previous, Estimate) else previous or State(time)
        memory = (previous.memory if isinstance(previous, Estimate) else None) or self._first_memory(last, values)
        seconds = time - last.time if previous and 0 <= time - last.time <= _LONGEST_CARRY else None
        prior = self._prior(last, memory, now, setpoints, seconds)
        now = replace(now, settings={**prior.settings, **now.settings})
        variances = trust.variances(values, memory.bias, memory.scatter)
        prior, solution = self._solve(now, prior, memory, values, variances, seconds or 0.0)

        linear, fit, used = solution.linear, solution.fit, solution.used
        unknowns = model.clip(prior.unknowns + fit.shift)
        modelled = linear.readings + linear.reading_slopes @ (unknowns - linear.unknowns)
        expected = linear.readings + linear.reading_slopes @ (prior.unknowns - linear.unknowns)
        residuals = np.where(modelled > CUT_OFF_PRESSURE, values - modelled, np.nan)
        residuals[used] = fit.residuals
        bias, scatter = trust.learn(memory.bias, memory.scatter, residuals, used, fit, seconds or 0.0)
        usual = memory.usual_factors
        usual = usual - np.expm1(-(seconds or 0.0) / WEEK) * (unknowns[model.factors] - usual)
        inflows = linear.inflows + linear.inflow_slopes @ (unknowns - linear.unknowns)
        memory = replace(
            memory, unknowns=unknowns, covariance=fit.covariance, tank_inflows=inflows, bias=bias, scatter=scatter,
            usual_factors=usual,
        )  # fmt: skip
        before = previous.sensors if isinstance(previous, Estimate) and seconds is not None else {}
        sensors = self._sensor_fits(solution, modelled, expected, residuals, before)
        estimate = self._describe(now, time - (seconds or 0.0), memory, linear, sensors)
        return self._report(estimate, memory, values)

    def _known_settings(
        self, values: Floats, settings: Mapping[str, Setting], previous: Estimate | State | None
    ) -> dict[str, Setting]:
        """`settings`, and whether each further pump runs, where its own sensors show that."""
        last = previous.state if isinstance(previous, Estimate) else previous
        shown: dict[str, Setting] = {}
        pumps = {pump.id: pump for pump in self._network.pumps}
        for sensor, value in zip(self._site.sensors, values.tolist(), strict=True):
            pump = pumps.get(sensor.link or "")
            if pump is None or np.isnan(value):
                continue
            least = {"flow": 0.02 * pump.curve_flows.max(initial=0.01), "power": 0.2, "speed": 0.05, "status": 0.5}
            before = last.settings.get(pump.id, OPEN) if last else OPEN
            if value <= least[sensor.quantity]:
                shown.setdefault(pump.id, CLOSED)
            elif sensor.quantity == "speed":
                shown[pump.id] = value
            elif not is_running(shown.get(pump.id, CLOSED)):
                shown[pump.id] = before if is_running(before) else OPEN
        return {**shown, **settings}

    def _first_memory(self, last: State, values: Floats) -> Memory:
        prior = first_prior(self._model, last, self._demand_sd)
        return Memory(
            unknowns=prior.unknowns,
            covariance=prior.covariance,
            tank_inflows=np.zeros(len(self._network.tanks)),
            bias=np.zeros(len(values)),
            scatter=self._trust.first_scatter(values),
            usual_factors=np.ones(len(self._network.zones.names)),
            gaps_since={},
            gaps_raised=frozenset(),
        )

    def _prior(
        self, last: State, memory: Memory, now: State, setpoints: Sequence[Setpoint], seconds: float | None
    ) -> Prior:
        if seconds is not None:
            carried = memory.unknowns, memory.covariance, memory.usual_factors
            try:
                return carry_forward(self._model, last, *carried, now, setpoints, self._demand_sd)
            except HydraulicsError:
                pass  # the readings alone still give an estimate
        return first_prior(self._model, last, self._demand_sd)

    def _solve(
        self, now: State, prior: Prior, memory: Memory, values: Floats, variances: Floats, seconds: float
    ) -> tuple[Prior, _Solution]:
        """Gauss-Newton, from the levels as read."""
        model, trust = self._model, self._trust
        gauges = trust.levels & ~np.isnan(values)
        point = prior.unknowns.copy()
        point[trust.tanks[gauges]] = values[gauges]
        linear = model.at(now.model_second, point, now.settings)
        if prior.untimed:  # the switch may have come at any moment of the interval
            doubt = (linear.inflows - memory.tank_inflows) * seconds / model.areas(point[model.levels]) / 2
            prior = replace(prior, covariance=prior.covariance + np.diag(np.r_[doubt**2, 0 * point[len(doubt) :]]))
        surprises = self._surprises(prior, values, carried=seconds > 0)

        def fit_at(linear: Linearised) -> _Solution:
            used = trust.fitted & ~np.isnan(values) & (linear.readings > CUT_OFF_PRESSURE)
            slopes = linear.reading_slopes[used]
            innovations = (values - linear.readings)[used] - slopes @ (prior.unknowns - linear.unknowns)
            here = replace(surprises, sensor_odds=surprises.sensor_odds[used])
            return _Solution(linear, fit_readings(prior.covariance, slopes, innovations, variances[used], here), used)

        best = fit_at(linear)
        # A full tank shuts its inlet, and a noisy level cannot tell full from nearly full. The flows can.
        margins = 0.03 * model.full
        for tank in np.flatnonzero(point[model.levels] > model.full - margins):
            if best.fit.misfit > best.used.sum():
                flipped = best.linear.unknowns.copy()
                flipped[tank] = model.full[tank] - 0.01 * (flipped[tank] > model.full[tank] - 1e-4)
                other = fit_at(model.at(now.model_second, flipped, now.settings))
                best = other if other.fit.misfit < best.fit.misfit - 1 else best
        tolerance = np.r_[margins + 0.01, np.full(len(self._network.zones.names), 0.05)]
        for _ in range(_MOST_PASSES):
            point = model.clip(prior.unknowns + best.fit.shift)
            if (np.abs(point - best.linear.unknowns)[: len(tolerance)] <= tolerance).all():
                break
            best = fit_at(model.at(now.model_second, point, now.settings))
        return prior, best

    def _surprises(self, prior: Prior, values: Floats, carried: bool) -> Surprises:
        model, trust = self._model, self._trust
        ranges = model.full - model.empty
        jumps = prior.effects.copy()
        jumps[:, model.levels] = np.eye(model.size)[:, model.levels] * ranges
        jumps[:, model.factors] *= 2 * self._demand_sd
        jumps[:, model.wear] *= 0.05
        # With nothing to contradict it, a gauge is believed before the model. The exception is the one failure that
        # would let a tank run dry: a leap to full.
        sensor_odds = np.where(trust.levels, -3.0, 0.0)
        for sensor in np.flatnonzero(trust.levels) if carried else ():
            tank = trust.tanks[sensor]
            if values[sensor] > max(0.97 * model.full[tank], prior.unknowns[tank] + 0.2 * ranges[tank]):
                sensor_odds[sensor] = 3.0
        return Surprises(jumps, np.zeros(model.size), sensor_odds)

    def _sensor_fits(
        self, solution: _Solution, modelled: Floats, expected: Floats, residuals: Floats,
        before: Mapping[str, SensorFit],
    ) -> dict[str, SensorFit]:  # fmt: skip
        normalised, suspects = np.full(len(modelled), np.nan), np.zeros(len(modelled), bool)
        normalised[solution.used], suspects[solution.used] = solution.fit.normalised, solution.fit.suspects
        columns = (column.tolist() for column in (modelled, expected, residuals, normalised, suspects))
        return {
            sensor.tag: SensorFit(
                modelled=value,
                residual=None if np.isnan(residual) else residual,
                normalised=None if np.isnan(score) else score,
                suspect=suspect,
                expected_change=foreseen - before[sensor.tag].modelled if sensor.tag in before else 0.0,
            )
            for sensor, value, foreseen, residual, score, suspect in zip(self._site.sensors, *columns, strict=True)
        }

    def _describe(
        self, now: State, since: float, memory: Memory, linear: Linearised, sensors: Mapping[str, SensorFit]
    ) -> Estimate:
        model, network = self._model, self._network
        tanks, zones = [tank.id for tank in network.tanks], network.zones.names
        unknowns, sd = memory.unknowns, _deviations(memory)
        pressures = linear.snapshot.pressures + linear.head_slopes @ (unknowns - linear.unknowns)
        levels, factors = _named(tanks, unknowns[model.levels]), _named(zones, unknowns[model.factors])
        return Estimate(
            state=replace(now, tank_levels=levels, demand_factors=factors),
            since=since,
            level_sd=_named(tanks, sd[model.levels]),
            factor_sd=_named(zones, sd[model.factors]),
            zone_demands=_named(zones, unknowns[model.factors] * zone_demands(network, [now.model_second])[0]),
            head_shortfalls=_named([pump.id for pump in network.pumps], 1 - (1 - unknowns[model.wear]) ** 2),
            sensors=sensors,
            pressures=np.where(linear.snapshot.pressures > CUT_OFF_PRESSURE, pressures, np.nan),
        )

    def _report(self, estimate: Estimate, memory: Memory, values: Floats) -> Estimate:
        model, site, sd = self._model, self._site, _deviations(memory)
        level_doubts = sd[model.levels] / (_LEVEL_DOUBT * (model.full - model.empty) + 0.05)
        factor_doubts = sd[model.factors] / (_FACTOR_DOUBT * self._demand_sd)
        gaps = (
            *findings.unobservable_gaps(estimate, site, level_doubts, factor_doubts),
            *findings.sensor_gaps(site, memory.bias, self._trust.bias_sizes(values, memory.bias, memory.scatter)),
            *findings.pump_gaps(estimate, site, 2 * sd[model.wear]),
            *findings.demand_gaps(estimate, site, memory.usual_factors),
        )
        events, since, raised = follow_gaps(gaps, estimate.state.time, memory.gaps_since, memory.gaps_raised)
        return replace(
            estimate,
            unobservable_tanks=tuple(k for k, doubt in zip(estimate.level_sd, level_doubts, strict=True) if doubt >= 1),
            unobservable_zones=tuple(
                k for k, doubt in zip(estimate.factor_sd, factor_doubts, strict=True) if doubt >= 1
            ),
            events=tuple(events),
            memory=replace(memory, gaps_since=since, gaps_raised=raised),
        )


def _deviations(memory: Memory) -> Floats:
    return np.sqrt(np.maximum(np.diag(memory.covariance), 0))


def _named(names: Sequence[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))
