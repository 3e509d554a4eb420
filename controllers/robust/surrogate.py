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
_DEMAND_SPREAD = 0.2
_RIDGE = 1e-4
_SIGNIFICANT = 3.0  # standard errors
_STOPPED_WEIGHT = 100.0


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Levels rise at by_level @ levels + by_flow @ flows + by_demand @ demands + constant, in m/s.

    No run, of those it was fitted to or of those it was not, is further out than error + error_by_flow @ flows.
    A station lifts its flow by lift + lift_by_level @ levels + lift_by_flow @ flows, in m, with its losses included.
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
        """For steps of these lengths: what becomes of the levels, and of a steady rate of rise (equation 6)."""
        count = len(self.tanks)
        augmented = np.block([[self.by_level, np.eye(count)], [np.zeros((count, 2 * count))]])
        lengths, which = np.unique(seconds, return_inverse=True)
        blocks = np.array([expm(augmented * length)[:count] for length in lengths])[which]
        return blocks[:, :, :count], blocks[:, :, count:]


@dataclass(frozen=True, eq=False)
class _Runs:
    """Means over each run."""

    levels: Floats
    rises: Floats  # m/s
    flows: Floats  # as the stations' stages are rated, since that is all that a plan can command
    demands: Floats
    power: Floats  # kW, by station

    def causes(self, tanks: Ints) -> Floats:
        return np.hstack([self.levels[:, tanks], self.flows, self.demands])


def fit_surrogate(survey: StationModel, low: Floats, high: Floats, step: int) -> Surrogate:
    """Fit to runs of `step` seconds with the tanks between `low` and `high`, and bound the error on further runs."""
    tanks = np.flatnonzero(~survey.brimming)
    fitted = _random_runs(survey, tanks, low, high, step, _FIT_RUNS, seed=1)
    tested = _random_runs(survey, tanks, low, high, step, _TEST_RUNS, seed=2)
    rises = [_fit_tank(fitted, tested, tanks, tank) for tank in tanks.tolist()]
    slopes, error, error_by_flow = (np.array(column) for column in zip(*rises, strict=True))
    ends = np.cumsum([len(tanks), fitted.flows.shape[1], fitted.demands.shape[1]])
    lifts = np.zeros((fitted.flows.shape[1], ends[1] + 1))
    for number, (flows, power) in enumerate(zip(fitted.flows.T, fitted.power.T, strict=True)):
        if (on := flows > 0).any():
            lifts[number] = _regress(
                fitted.causes(tanks)[on, : ends[1]], power[on] / (KW_PER_FLOW_AND_HEAD * flows[on])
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


def _fit_tank(fitted: _Runs, tested: _Runs, tanks: Ints, tank: int) -> tuple[Floats, float, Floats]:
    """One tank's slopes and constant, its largest error with its own station stopped, and what that one's flow adds.

    The paper's box is the same at every flow. But a fixed-speed pump's flow is what is least sure, and a stopped
    pump cannot answer a rise: with such a box, no small tank could be kept from overflowing.
    """
    causes, flows = (
        np.vstack(pair) for pair in zip(*((r.causes(tanks), r.flows) for r in (fitted, tested)), strict=True)
    )
    rises = np.append(fitted.rises[:, tank], tested.rises[:, tank])
    slopes = _regress(fitted.causes(tanks), fitted.rises[:, tank])
    own = np.abs(slopes[len(tanks) :][: flows.shape[1]] * flows.max(axis=0)).argmax()
    stopped = flows[:, own] == flows[:, own].min()
    errors = np.abs(rises - causes @ slopes[:-1] - slopes[-1])
    if errors[stopped].max() > abs(rises[stopped].mean()) / 2:  # demand alone could hardly undo it
        weights = np.where(stopped[: len(fitted.rises)], _STOPPED_WEIGHT, 1.0)
        other = _regress(fitted.causes(tanks), fitted.rises[:, tank], weights)
        other_errors = np.abs(rises - causes @ other[:-1] - other[-1])
        if other_errors[stopped].max() < errors[stopped].max() / 2:
            slopes, errors = other, other_errors
    error, by_flow = float(errors[stopped].max()), np.zeros(flows.shape[1])
    by_flow[own] = ((errors[~stopped] - error) / flows[~stopped, own]).max(initial=0)
    return slopes, error, by_flow


def _regress(causes: Floats, effects: Floats, weights: Floats | None = None) -> Floats:
    """The least-squares slopes, and last the constant. Causes that cannot be told from noise get no slope."""
    roots = np.sqrt(np.ones(len(effects)) if weights is None else weights / weights.mean())
    means, mean = np.average(causes, 0, roots**2), np.average(effects, 0, roots**2)
    spreads = np.where(causes.std(axis=0) > 1e-9, causes.std(axis=0), np.inf)
    scaled, target = roots[:, None] * (causes - means) / spreads, roots * (effects - mean)
    kept, slopes = np.flatnonzero(np.isfinite(spreads)), np.zeros(len(means))
    while len(kept):
        inverse = np.linalg.inv(scaled[:, kept].T @ scaled[:, kept] + _RIDGE * np.eye(len(kept)))
        found = inverse @ scaled[:, kept].T @ target
        noise = np.sum((target - scaled[:, kept] @ found) ** 2) / max(len(target) - len(kept), 1)
        clarity = np.abs(found) / np.sqrt(noise * inverse.diagonal() + 1e-300)
        if clarity.min() >= _SIGNIFICANT:
            slopes[kept] = found / spreads[kept]
            break
        kept = np.delete(kept, clarity.argmin())
    return np.append(slopes, mean - slopes @ means)


def _random_runs(
    survey: StationModel, tanks: Ints, low: Floats, high: Floats, step: int, count: int, seed: int
) -> _Runs:
    """Each run goes on from the last, with random demand and stages, so that the levels are ones that can occur."""
    network, stations, random = survey.network, survey.tank_stations, np.random.default_rng(seed)
    names = [tank.id for tank in network.tanks]
    floors, tops = np.array([(tank.min_level, tank.max_level) for tank in network.tanks]).T
    owns = np.array([[pump.id in station.stages[0].settings for pump in network.pumps] for station in stations], float)
    rows: list[tuple[Floats, ...]] = []
    left = 0
    for _ in range(3 * count):
        if len(rows) == count:
            return _Runs(*(np.array(column) for column in zip(*rows, strict=True)))
        if not left:
            left, second = _RUNS_IN_A_ROW, step * int(random.integers(max(WEEK // step, 1)))
            levels = tops.copy()
            levels[tanks] = _random_levels(survey, low, high, random)[tanks]
        fills = (levels - low) / np.maximum(high - low, 1e-6)
        stages = []
        for station, tank in survey.served_tanks:
            chance = np.clip(1.15 - 1.3 * (fills[tank] if station.fills else 1 - fills[tank]), 0, 1)
            stages.append(
                station.stages[station.least + random.binomial(len(station.stages) - 1 - station.least, chance)]
            )
        settings = {**survey.least_settings, **{link: s for stage in stages for link, s in stage.settings.items()}}
        factors = random.uniform(1 - _DEMAND_SPREAD, 1 + _DEMAND_SPREAD, len(network.zones.names))
        try:
            run = survey.simulator.replay(
                State(0.0, second, dict(zip(names, levels.tolist(), strict=True))),
                [Setpoint(0.0, link, setting) for link, setting in settings.items()],
                step,
                {zone: Steps.constant(factor) for zone, factor in zip(network.zones.names, factors, strict=True)},
                step=step // _EPANET_STEPS,
                max_steps=50 * _EPANET_STEPS,
            )
        except HydraulicsError:
            left = 0
            continue
        inside = ((run.tank_levels > floors + 1e-3) & (run.tank_levels < tops - 1e-3))[:, tanks].all(axis=1)
        if inside.all():
            demands = mean_zone_demands(network, np.array([second, second + step], float))[0] * np.append(factors, 1)
            before, after = run.tank_levels[[0, -1]]
            power = owns @ (run.durations @ run.pump_power) / step
            rows.append(
                ((before + after) / 2, (after - before) / step, np.array([s.flow for s in stages]), demands, power)
            )
        levels, second, left = run.tank_levels[-1], second + step, (left - 1) * bool(inside.all())
    raise InputError(
        f"`robust` cannot fit a linear model to {network.name}: in most trial runs of {step // 60} minutes a tank "
        "fills or empties, or EPANET fails. Shorten `step` in [robust], or use `slp`, which needs no linear model."
    )


def _random_levels(survey: StationModel, low: Floats, high: Floats, random: np.random.Generator) -> Floats:
    """Tanks of one zone float on each other, so they get like heads."""
    network = survey.network
    zones = network.zones.of_node[network.tank_nodes]
    zones = np.where(zones < 0, -1 - np.arange(len(zones)), zones)
    floors, levels = network.elevations[network.tank_nodes], np.zeros(len(zones))
    for zone in np.unique(zones):
        own = zones == zone
        bottom, top = (floors + low)[own].max(), (floors + high)[own].min()
        if bottom < top:
            levels[own] = bottom + random.uniform(0.05, 0.95) * (top - bottom) - floors[own]
        else:
            levels[own] = (low + random.uniform(0.05, 0.95) * (high - low))[own]
    return levels
