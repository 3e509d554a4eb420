"""A linear model of the tanks and the pumps' lift, fitted to EPANET runs (Ürkmez et al. 2025, section II)."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.linalg import expm

from controllers.scheduling.flow_planning import mean_zone_demands
from controllers.scheduling.station_model import StationModel
from domain.actuator import Setpoint
from domain.arrays import Floats, Ints
from domain.clock import WEEK
from domain.errors import InputError
from domain.series import Steps
from domain.state import State
from hydraulics.equipment import KW_PER_FLOW_AND_HEAD
from hydraulics.project import HydraulicsError

_FIT_RUNS, _TEST_RUNS = 240, 160
_RUNS_IN_A_ROW = 8  # after which the tanks start afresh from other levels
_EPANET_STEPS = 12  # in each run
_DEMAND_SPREAD = 0.2  # of the file's demand, either way
_RIDGE = 1e-4
_MIN_T_VALUE = 3.0  # standard errors
_STOPPED_WEIGHT = 100.0  # of a run with the tank's station stopped, in the weighted fit
# A unit's chance of running falls linearly as its tank fills, from above 1 to below 0.
_CHANCE_WHEN_EMPTY, _CHANCE_SLOPE = 1.15, 1.3
_LEVEL_CLEARANCE = 1e-3  # m; a run in which a tank comes this near its floor or top is discarded
_START_RANGE = 0.05, 0.95  # of the range between the limits, within which a row of runs starts


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A continuous-time linear model of the tank levels (equation 5), with an error bound and the stations' lifts.

    Levels rise at ``by_level @ levels + by_flow @ flows + by_demand @ demands + constant``, in m/s, with levels in m
    and flows and demands in m3/s. No training or validation run is further out than ``error + error_by_flow @ flows``.

    A station lifts its flow by ``lift + lift_by_level @ levels + lift_by_flow @ flows``, in m, with its losses
    included. The field names are keys of `Plan.memory`.
    """

    tanks: Ints  # those that it follows; a tank that stands full is no store, and only passes its demand upstream
    by_level: Floats
    by_flow: Floats
    by_demand: Floats
    constant: Floats
    error: Floats
    error_by_flow: Floats
    lift: Floats
    lift_by_level: Floats
    lift_by_flow: Floats

    def to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**{field.name: np.array(stored[field.name]) for field in fields(cls)})

    def discretised(self, seconds: Floats) -> tuple[Floats, Floats]:
        """Discretise the model with a zero-order hold (equation 6), by the matrix exponential.

        Parameters
        ----------
        seconds : ndarray, shape (steps,)
            The length of each step, in s.

        Returns
        -------
        state_matrix : ndarray, shape (steps, tanks, tanks)
            Maps the levels at a step's start to those at its end.
        rate_matrix : ndarray, shape (steps, tanks, tanks)
            Maps a constant rate of rise in m/s to the change of level in m.
        """
        count = len(self.tanks)
        augmented = np.block([[self.by_level, np.eye(count)], [np.zeros((count, 2 * count))]])
        lengths, which = np.unique(seconds, return_inverse=True)
        blocks = np.array([expm(augmented * length)[:count] for length in lengths])[which]
        return blocks[:, :, :count], blocks[:, :, count:]


@dataclass(frozen=True, eq=False)
class _Samples:
    """Means over each run."""

    levels: Floats
    rises: Floats  # m/s
    flows: Floats  # as the stations' stages are rated, since that is all that a plan can command
    demands: Floats
    power: Floats  # kW, by station

    def regressors(self, tanks: Ints) -> Floats:
        return np.hstack([self.levels[:, tanks], self.flows, self.demands])


def fit_surrogate(station_model: StationModel, low: Floats, high: Floats, step: int) -> Surrogate:
    """Identify the linear model by least squares on seeded random EPANET runs, and bound its error.

    Parameters
    ----------
    station_model : StationModel
        The network and its stations.
    low, high : ndarray, shape (tanks,)
        The levels between which the runs start, in m.
    step : int
        The length of each run, in s.

    Returns
    -------
    Surrogate
        Its error bound covers the training runs and a separate set of validation runs.

    Raises
    ------
    InputError
        If a tank fills or empties, or EPANET fails, in most runs.
    """
    tanks = np.flatnonzero(~station_model.mostly_full)
    fitted = _random_runs(station_model, tanks, low, high, step, _FIT_RUNS, seed=1)
    tested = _random_runs(station_model, tanks, low, high, step, _TEST_RUNS, seed=2)
    rises = [_fit_tank(fitted, tested, tanks, tank) for tank in tanks.tolist()]
    slopes, error, error_by_flow = (np.array(column) for column in zip(*rises, strict=True))
    ends = np.cumsum([len(tanks), fitted.flows.shape[1], fitted.demands.shape[1]])
    lifts = np.zeros((fitted.flows.shape[1], ends[1] + 1))
    for number, (flows, power) in enumerate(zip(fitted.flows.T, fitted.power.T, strict=True)):
        if (on := flows > 0).any():
            lifts[number] = _regress(
                fitted.regressors(tanks)[on, : ends[1]], power[on] / (KW_PER_FLOW_AND_HEAD * flows[on])
            )
    by_level, by_flow, by_demand, constant = np.split(slopes, ends, axis=1)
    lift_by_level, lift_by_flow, lift = np.split(lifts, ends[:2], axis=1)
    return Surrogate(
        tanks,
        by_level,
        by_flow,
        by_demand,
        constant[:, 0],
        error,
        error_by_flow,
        lift[:, 0],
        lift_by_level,
        lift_by_flow,
    )


def _fit_tank(fitted: _Samples, tested: _Samples, tanks: Ints, tank: int) -> tuple[Floats, float, Floats]:
    """One tank's slopes and constant, its largest error with its own station stopped, and what that one's flow adds.

    The paper's box is the same at every flow. But a fixed-speed pump's flow is what is least sure, and a stopped
    pump cannot answer a rise: with such a box, no small tank could be kept from overflowing.
    """
    regressors, flows = (
        np.vstack(pair) for pair in zip(*((r.regressors(tanks), r.flows) for r in (fitted, tested)), strict=True)
    )
    rises = np.append(fitted.rises[:, tank], tested.rises[:, tank])
    slopes = _regress(fitted.regressors(tanks), fitted.rises[:, tank])
    flow_slopes = slopes[len(tanks) : len(tanks) + flows.shape[1]]
    dominant = np.abs(flow_slopes * flows.max(axis=0)).argmax()  # the station that moves this tank most
    stopped = flows[:, dominant] == flows[:, dominant].min()
    errors = np.abs(rises - regressors @ slopes[:-1] - slopes[-1])
    if errors[stopped].max() > abs(rises[stopped].mean()) / 2:  # demand alone could hardly undo it
        weights = np.where(stopped[: len(fitted.rises)], _STOPPED_WEIGHT, 1.0)
        other = _regress(fitted.regressors(tanks), fitted.rises[:, tank], weights)
        other_errors = np.abs(rises - regressors @ other[:-1] - other[-1])
        if other_errors[stopped].max() < errors[stopped].max() / 2:
            slopes, errors = other, other_errors
    error, by_flow = float(errors[stopped].max()), np.zeros(flows.shape[1])
    by_flow[dominant] = ((errors[~stopped] - error) / flows[~stopped, dominant]).max(initial=0)
    return slopes, error, by_flow


def _regress(regressors: Floats, observed: Floats, weights: Floats | None = None) -> Floats:
    """Fit a ridge regression with backward elimination: the least significant regressor is dropped until all pass.

    Parameters
    ----------
    regressors : ndarray, shape (samples, regressors)
        In any units, since they are standardised.
    observed : ndarray, shape (samples,)
        The values to explain.
    weights : ndarray, shape (samples,), optional
        The relative weight of each sample.

    Returns
    -------
    ndarray, shape (regressors + 1,)
        The slopes, which are 0 for dropped regressors, and last the intercept.
    """
    roots = np.sqrt(np.ones(len(observed)) if weights is None else weights / weights.mean())
    means, mean = np.average(regressors, 0, roots**2), np.average(observed, 0, roots**2)
    deviations = np.where(regressors.std(axis=0) > 1e-9, regressors.std(axis=0), np.inf)
    scaled, target = roots[:, None] * (regressors - means) / deviations, roots * (observed - mean)
    kept, slopes = np.flatnonzero(np.isfinite(deviations)), np.zeros(len(means))
    while len(kept):
        inverse = np.linalg.inv(scaled[:, kept].T @ scaled[:, kept] + _RIDGE * np.eye(len(kept)))
        coefficients = inverse @ scaled[:, kept].T @ target
        residual_variance = np.sum((target - scaled[:, kept] @ coefficients) ** 2) / max(len(target) - len(kept), 1)
        t_values = np.abs(coefficients) / np.sqrt(residual_variance * inverse.diagonal() + 1e-300)
        if t_values.min() >= _MIN_T_VALUE:
            slopes[kept] = coefficients / deviations[kept]
            break
        kept = np.delete(kept, t_values.argmin())
    return np.append(slopes, mean - slopes @ means)


def _random_runs(
    station_model: StationModel, tanks: Ints, low: Floats, high: Floats, step: int, count: int, seed: int
) -> _Samples:
    """Each run goes on from the last, with random demand and stages, so that the levels are ones that can occur."""
    network, stations, random = station_model.network, station_model.tank_stations, np.random.default_rng(seed)
    names = [tank.id for tank in network.tanks]
    floors, tops = np.array([(tank.min_level, tank.max_level) for tank in network.tanks]).T
    station_pumps = np.array(
        [[pump.id in station.stages[0].settings for pump in network.pumps] for station in stations], float
    )
    rows: list[tuple[Floats, ...]] = []
    runs_left = 0
    for _ in range(3 * count):
        if len(rows) == count:
            return _Samples(*(np.array(column) for column in zip(*rows, strict=True)))
        if not runs_left:
            runs_left, second = _RUNS_IN_A_ROW, step * int(random.integers(max(WEEK // step, 1)))
            levels = tops.copy()
            levels[tanks] = _random_levels(station_model, low, high, random)[tanks]
        fills = (levels - low) / np.maximum(high - low, 1e-6)
        stages = []
        for station, tank in station_model.served_tanks:
            chance = np.clip(
                _CHANCE_WHEN_EMPTY - _CHANCE_SLOPE * (fills[tank] if station.fills else 1 - fills[tank]), 0, 1
            )
            stages.append(
                station.stages[station.min_stage + random.binomial(len(station.stages) - 1 - station.min_stage, chance)]
            )
        settings = {**station_model.min_settings, **{link: s for stage in stages for link, s in stage.settings.items()}}
        factors = random.uniform(1 - _DEMAND_SPREAD, 1 + _DEMAND_SPREAD, len(network.zones.names))
        try:
            run = station_model.simulator.replay(
                State(0.0, second, dict(zip(names, levels.tolist(), strict=True))),
                [Setpoint(0.0, link, setting) for link, setting in settings.items()],
                step,
                {zone: Steps.constant(factor) for zone, factor in zip(network.zones.names, factors, strict=True)},
                step=step // _EPANET_STEPS,
                max_steps=50 * _EPANET_STEPS,
            )
        except HydraulicsError:
            runs_left = 0
            continue
        clear = (run.tank_levels > floors + _LEVEL_CLEARANCE) & (run.tank_levels < tops - _LEVEL_CLEARANCE)
        usable = bool(clear[:, tanks].all())
        if usable:
            demands = mean_zone_demands(network, np.array([second, second + step], float))[0] * np.append(factors, 1)
            before, after = run.tank_levels[[0, -1]]
            power = station_pumps @ (run.durations @ run.pump_power) / step
            rows.append(
                ((before + after) / 2, (after - before) / step, np.array([s.flow for s in stages]), demands, power)
            )
        levels, second = run.tank_levels[-1], second + step
        runs_left = runs_left - 1 if usable else 0
    raise InputError(
        f"`robust` cannot fit a linear model to {network.name}: in most trial runs of {step // 60} minutes a tank "
        "fills or empties, or EPANET fails. Shorten `step` in [robust], or use `slp`, which needs no linear model."
    )


def _random_levels(station_model: StationModel, low: Floats, high: Floats, random: np.random.Generator) -> Floats:
    """Tanks of one zone float on each other, so they get like heads."""
    network = station_model.network
    zones = network.zones.of_node[network.tank_nodes]
    zones = np.where(zones < 0, -1 - np.arange(len(zones)), zones)
    floors, levels = network.elevations[network.tank_nodes], np.zeros(len(zones))
    for zone in np.unique(zones):
        members = zones == zone
        bottom, top = (floors + low)[members].max(), (floors + high)[members].min()
        if bottom < top:
            levels[members] = bottom + random.uniform(*_START_RANGE) * (top - bottom) - floors[members]
        else:
            levels[members] = (low + random.uniform(*_START_RANGE) * (high - low))[members]
    return levels
