"""What `robust` and `lpv` do around their optimisation: steps and bounds before it, and a verified plan after."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.evaluation.ranking import rank_key
from controllers.scheduling.flow_setpoints import Headroom, timed_stages
from controllers.scheduling.stages import is_smooth
from controllers.scheduling.station_model import StationModel
from controllers.scheduling.supervised_replay import end_levels, supervised_replay, working_range
from domain.actuator import is_running
from domain.arrays import Floats
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from domain.series import Steps
from hydraulics.network import Network
from hydraulics.simulator import VERIFY_STEP

_RIPPLE = 600.0  # s of a pump's flow
_MOST_RIPPLE = 0.08  # of a tank's range
_END_MARGIN = 0.01  # of a tank's range
# A plan has its own way to the end levels, so the safeguard steps in late at first, and sooner with each failure.
_REFILLS = (3.0, 3.0, 3.0, 2.0, 2.0, 1.5, 1.5, 1.0, 1.0, 0.7, 0.5, 0.3)


@dataclass(frozen=True, eq=False)
class FlowPlan:
    edges: Floats
    positions: Floats  # (steps, stations): the mean position among each station's stages
    levels: Floats  # (edges, tanks)


def require_stations(method: str, survey: StationModel) -> None:
    if not survey.tank_stations:
        raise InputError(
            f"`{method}` plans the pumping into tanks, and no actuator of {survey.network.name} fills a tank. "
            "Use `slp`, which also sets valves and pumps that feed customers directly."
        )


def step_edges(network: Network, problem: Problem, step: float) -> Floats:
    """Steps that change when the file's patterns do, so the first may be short and the last long."""
    count = max(round(problem.horizon / step), 1)
    step = problem.horizon / count
    edges = problem.start - (problem.state.model_second + network.pattern_start) % step + step * np.arange(count + 1)
    if edges[1] - problem.start < step / 20:
        edges += step
    edges[0], edges[-1] = problem.start, problem.start + problem.horizon
    return np.append(edges[0], edges[0] + np.round(edges[1:] - edges[0]))


def mean_zone_demands(network: Network, model_seconds: Floats) -> Floats:
    """The file's mean m3/s between `model_seconds`, for each zone and, last, of all the fixed inflows."""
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


def position_bounds(survey: StationModel, problem: Problem, edges: Floats) -> tuple[Floats, Floats]:
    """The least and greatest position of each station in each step, given the holds."""
    stations = survey.tank_stations
    least = np.tile([float(station.least) for station in stations], (len(edges) - 1, 1))
    most = np.tile([len(station.stages) - 1.0 for station in stations], (len(edges) - 1, 1))
    for hold in problem.limits.holds:
        held = np.diff(np.clip(edges, hold.start, hold.end)) / np.diff(edges)
        for number, station in enumerate(stations):
            settings = [stage.settings.get(hold.link) for stage in station.stages]
            fitting = [k for k, s in enumerate(settings) if s is not None and is_running(s) == is_running(hold.setting)]
            if fitting and not isinstance(hold.setting, str):
                fitting = [min(fitting, key=lambda k: abs(_number(settings[k]) - _number(hold.setting)))]
            if fitting:
                least[:, number] = np.maximum(least[:, number], held * fitting[0])
                most[:, number] = np.minimum(most[:, number], held * fitting[-1] + (1 - held) * (len(settings) - 1))
    return np.minimum(least, most), most


def planning_range(survey: StationModel, problem: Problem) -> tuple[Floats, Floats]:
    """The working range, less room for the ripple of pumps that can only start and stop."""
    low, high = working_range(survey, problem)
    ripples = np.zeros(len(low))
    for station, tank in survey.served_tanks:
        jumps = [upper.flow - lower.flow for lower, upper in pairwise(station.stages) if not is_smooth(lower, upper)]
        flow = max(jumps, default=0.0) * abs(station.effects[tank])
        ripples[tank] = _RIPPLE * flow / survey.network.tanks[tank].area(high[tank])
    ripples = np.minimum(ripples, _MOST_RIPPLE * (high - low))
    return low + ripples, high - ripples


def end_aims(survey: StationModel, problem: Problem) -> Floats:
    """The levels that the problem asks for at the end, and a little more; minus infinity where it asks for none."""
    low, high = survey.level_range(problem.limits)
    return np.minimum(end_levels(survey.network, problem) + _END_MARGIN * (high - low), high)


def verified_plan(survey: StationModel, problem: Problem, method: str, solve: Callable[[Floats], FlowPlan]) -> Plan:
    """Turn what `solve` plans into setpoints, and prove them on the full network.

    Where the replay ends short of a level that the problem asks for, the plan is made again. `solve` is told by how
    many m/s to expect each tank to fall behind its model.
    """
    targets, aims = end_levels(survey.network, problem), end_aims(survey, problem)
    lags, plans = np.zeros(len(targets)), []
    for refill in _REFILLS:
        plans.append(_carried_out(survey, problem, method, solve(lags), refill))
        if problem.closed_loop or not any(violation.kind == "end-level" for violation in plans[-1].violations):
            break
        reached = np.array([levels[-1] for levels in plans[-1].trace.tank_levels.values()])
        lags = lags + np.where(reached < targets, aims - reached, 0) / problem.horizon
    prices = problem.prices
    unplanned = prices.peak or (prices.lost_water and survey.network.leaks)
    note = f"`{method}` does not plan for leakage or the peak charge, though the bill includes them. `slp` does."
    return replace(min(plans, key=rank_key), notes=(note,) if unplanned else ())


def _carried_out(survey: StationModel, problem: Problem, method: str, planned: FlowPlan, refill: float) -> Plan:
    low, high = survey.level_range(problem.limits)
    areas = np.array([tank.area(level) for tank, level in zip(survey.network.tanks, high, strict=True)])
    lows = np.tile(low, (len(planned.edges), 1))
    lows[-1] = np.maximum(low, end_levels(survey.network, problem))
    timed = []
    for (station, tank), positions in zip(survey.served_tanks, planned.positions.T, strict=True):
        levels, volume = planned.levels[:, tank], areas[tank] / max(abs(station.effects[tank]), 0.1)
        above, below = volume * (high[tank] - levels).clip(0) / 2, volume * (levels - lows[:, tank]).clip(0) / 2
        room = Headroom(above, below) if station.fills else Headroom(below, above)
        timed.append(timed_stages(problem, station.stages, planned.edges, positions, room))
    times = {time for stages in timed for time in stages.times.tolist()}
    plan, overruled = supervised_replay(survey, problem, [_Follower(stages) for stages in timed], method, refill, times)
    return replace(plan, details={"safeguard_calls": overruled})


class _Follower:
    """A wish for timed stages. Pumping that the safeguard took away is made up by putting off the next stop."""

    def __init__(self, stages: Steps) -> None:
        self._spells = [*zip([*stages.times[1:].tolist(), np.inf], stages.values.tolist(), strict=True)][::-1]
        self._time, self._planned, self._owed = float(stages.times[0]), 0.0, 0.0

    def __call__(self, time: float, levels: list[float], position: float) -> float:
        self._owed += (self._planned - position) * (time - self._time)
        while self._spells[-1][0] <= time + 0.5:
            self._spells.pop()
        self._time, self._planned = time, self._spells[-1][1]
        return max(position, self._planned) if self._owed > VERIFY_STEP else self._planned


def _number(setting: object) -> float:
    return setting if isinstance(setting, float | int) else 0.0
