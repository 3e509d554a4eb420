"""What `robust` and `lpv` do around their optimisation: steps and bounds before it, and a verified plan after."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.scheduling.flow_setpoints import Headroom, timed_stages
from controllers.scheduling.stages import is_smooth
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.station_supervisor import end_levels, working_range
from controllers.scheduling.supervised_replay import supervised_replay
from domain.actuator import is_running
from domain.arrays import Floats
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from domain.series import Steps
from hydraulics.network import Network
from hydraulics.simulator import VERIFY_STEP

_RIPPLE = 600.0  # s of a pump's flow
_MAX_RIPPLE = 0.08  # of a tank's range
_MIN_EFFECT = 0.1  # the least share of a station's flow that is taken to reach its tank
_END_MARGIN = 0.01  # of a tank's range
# A plan has its own way to the end levels, so the safeguard steps in late at first, and sooner with each failure.
_REFILLS = (3.0, 3.0, 3.0, 2.0, 2.0, 1.5, 1.5, 1.0, 1.0, 0.7, 0.5, 0.3)


@dataclass(frozen=True, eq=False)
class FlowPlan:
    edges: Floats
    positions: Floats  # (steps, stations): the mean position among each station's stages
    levels: Floats  # (edges, tanks)


def require_stations(method: str, station_model: StationModel) -> None:
    if not station_model.tank_stations:
        raise InputError(
            f"`{method}` plans the pumping into tanks, and no actuator of {station_model.network.name} fills a tank. "
            "Use `slp`, which also sets valves and pumps that feed customers directly."
        )


def step_edges(network: Network, problem: Problem, step: float) -> Floats:
    """Divide the horizon into steps aligned with the file's patterns, so the first and last may differ in length.

    Parameters
    ----------
    network : Network
        Gives the start of the patterns.
    problem : Problem
        Gives the start and the horizon.
    step : float
        The preferred step in s, which is adjusted to divide the horizon.

    Returns
    -------
    ndarray, shape (steps + 1,)
        Times in s.
    """
    count = max(round(problem.horizon / step), 1)
    step = problem.horizon / count
    edges = problem.start - (problem.state.model_second + network.pattern_start) % step + step * np.arange(count + 1)
    if edges[1] - problem.start < step / 20:
        edges += step
    edges[0], edges[-1] = problem.start, problem.start + problem.horizon
    return np.append(edges[0], edges[0] + np.round(edges[1:] - edges[0]))


def mean_zone_demands(network: Network, model_seconds: Floats) -> Floats:
    """Average the file's demands over each step, by zone.

    Parameters
    ----------
    network : Network
        Gives the demands and their patterns.
    model_seconds : ndarray, shape (steps + 1,)
        The steps' edges on the file's clock, in s.

    Returns
    -------
    ndarray, shape (steps, zones + 1)
        In m3/s. The last column sums the fixed inflows, which are negative, and any demand outside the zones.
    """
    first, last = (network.pattern_period(second) for second in model_seconds[[0, -1]])
    seconds = np.arange(first, last + 1) * network.pattern_step - network.pattern_start
    count, zones = len(network.zones.names), network.zones.of_node
    by_period = np.array(
        [
            np.bincount(np.where((demands > 0) & (zones >= 0), zones, count), demands, count + 1)
            for demands in map(network.demands, seconds.tolist())
        ]
    )
    return np.array([Steps(seconds.astype(float), column).means(model_seconds) for column in by_period.T]).T


def position_bounds(station_model: StationModel, problem: Problem, edges: Floats) -> tuple[Floats, Floats]:
    """Bound each station's mean position among its stages, given the problem's holds.

    Parameters
    ----------
    station_model : StationModel
        The stations.
    problem : Problem
        Gives the holds. One that covers part of a step counts in proportion.
    edges : ndarray, shape (steps + 1,)
        Times in s.

    Returns
    -------
    lowest, highest : ndarray, shape (steps, stations)
        The bounds, as stage numbers.
    """
    stations = station_model.tank_stations
    lowest = np.tile([float(station.min_stage) for station in stations], (len(edges) - 1, 1))
    highest = np.tile([len(station.stages) - 1.0 for station in stations], (len(edges) - 1, 1))
    for hold in problem.limits.holds:
        held = np.diff(np.clip(edges, hold.start, hold.end)) / np.diff(edges)
        for number, station in enumerate(stations):
            settings = [stage.settings.get(hold.link) for stage in station.stages]
            fitting = [k for k, s in enumerate(settings) if s is not None and is_running(s) == is_running(hold.setting)]
            if fitting and not isinstance(hold.setting, str):
                fitting = [min(fitting, key=lambda k: abs(_number(settings[k]) - _number(hold.setting)))]
            if fitting:
                lowest[:, number] = np.maximum(lowest[:, number], held * fitting[0])
                highest[:, number] = np.minimum(
                    highest[:, number], held * fitting[-1] + (1 - held) * (len(settings) - 1)
                )
    return np.minimum(lowest, highest), highest


def planning_range(station_model: StationModel, problem: Problem) -> tuple[Floats, Floats]:
    """The working range in m, as (low, high) by tank, less a margin for the ripple of on/off pumps."""
    low, high = working_range(station_model, problem)
    ripples = np.zeros(len(low))
    for station, tank in station_model.served_tanks:
        jumps = [upper.flow - lower.flow for lower, upper in pairwise(station.stages) if not is_smooth(lower, upper)]
        flow = max(jumps, default=0.0) * abs(station.effects[tank])
        ripples[tank] = _RIPPLE * flow / station_model.network.tanks[tank].area(high[tank])
    ripples = np.minimum(ripples, _MAX_RIPPLE * (high - low))
    return low + ripples, high - ripples


def end_targets(station_model: StationModel, problem: Problem) -> Floats:
    """Each tank's required end level plus a margin, in m, or minus infinity where the problem requires none."""
    low, high = station_model.level_range(problem.limits)
    return np.minimum(end_levels(station_model.network, problem) + _END_MARGIN * (high - low), high)


def verified_plan(
    station_model: StationModel, problem: Problem, method: str, solve: Callable[[Floats], FlowPlan]
) -> Plan:
    """Turn the flows that `solve` plans into setpoints, and verify them on the full network.

    Outside a closed loop, the plan is made again while the replay ends short of a required level.

    Parameters
    ----------
    station_model : StationModel
        The network and its stations.
    problem : Problem
        The problem to solve.
    method : str
        The name that the plan carries.
    solve : callable
        Returns a `FlowPlan`, given the m/s by which each tank is expected to fall behind the method's model, of shape
        (tanks,).

    Returns
    -------
    Plan
        The best of the attempts.
    """
    required, targets = end_levels(station_model.network, problem), end_targets(station_model, problem)
    rate_biases, plans = np.zeros(len(required)), []
    for refill in _REFILLS:
        plans.append(_replay_flow_plan(station_model, problem, method, solve(rate_biases), refill))
        if problem.closed_loop or not any(violation.kind == "end-level" for violation in plans[-1].violations):
            break
        reached = np.array([levels[-1] for levels in plans[-1].trace.tank_levels.values()])
        rate_biases = rate_biases + np.where(reached < required, targets - reached, 0) / problem.horizon
    prices = problem.prices
    unplanned = prices.peak or (prices.lost_water and station_model.network.leaks)
    note = f"`{method}` does not plan for leakage or the peak charge, though the bill includes them. `slp` does."
    return replace(min(plans, key=rank_key), notes=(note,) if unplanned else ())


def _replay_flow_plan(
    station_model: StationModel, problem: Problem, method: str, planned: FlowPlan, refill: float
) -> Plan:
    low, high = station_model.level_range(problem.limits)
    areas = np.array([tank.area(level) for tank, level in zip(station_model.network.tanks, high, strict=True)])
    lows = np.tile(low, (len(planned.edges), 1))
    lows[-1] = np.maximum(low, end_levels(station_model.network, problem))
    timed = []
    for (station, tank), positions in zip(station_model.served_tanks, planned.positions.T, strict=True):
        levels, volume = planned.levels[:, tank], areas[tank] / max(abs(station.effects[tank]), _MIN_EFFECT)
        above, below = volume * (high[tank] - levels).clip(0) / 2, volume * (levels - lows[:, tank]).clip(0) / 2
        headroom = Headroom(above, below) if station.fills else Headroom(below, above)
        timed.append(timed_stages(problem, station.stages, planned.edges, positions, headroom))
    times = {time for stages in timed for time in stages.times.tolist()}
    plan, overruled = supervised_replay(
        station_model, problem, [_TimedStagePolicy(stages) for stages in timed], method, refill, times
    )
    return replace(plan, details={"safeguard_calls": overruled})


class _TimedStagePolicy:
    """A `StagePolicy` that follows timed stages. It delays a stop to make up pumping that the safeguard cut."""

    def __init__(self, stages: Steps) -> None:
        ends = [*stages.times[1:].tolist(), np.inf]
        self._intervals = list(zip(ends, stages.values.tolist(), strict=True))
        self._intervals.reverse()  # so that the present interval is the last, and can be popped
        self._time, self._planned, self._backlog = float(stages.times[0]), 0.0, 0.0

    def __call__(self, time: float, levels: list[float], position: float) -> float:
        self._backlog += (self._planned - position) * (time - self._time)
        while self._intervals[-1][0] <= time + 0.5:
            self._intervals.pop()
        self._time, self._planned = time, self._intervals[-1][1]
        return max(position, self._planned) if self._backlog > VERIFY_STEP else self._planned


def _number(setting: object) -> float:
    return setting if isinstance(setting, float | int) else 0.0
