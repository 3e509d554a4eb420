"""What `robust` and `lpv` do around their optimisation: steps and bounds before it, and a verified plan after."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.flow_setpoints import Room, timed_stages
from controllers.safeguard import Wish, carry_out, end_levels
from controllers.stations import Station
from controllers.survey import Survey
from domain.actuator import is_running
from domain.arrays import Floats
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from domain.series import Steps
from hydraulics.network import Network

_CORRECTIONS = 6
_END_MARGIN = 0.01  # m
_LAST_MINUTE = 2.0  # the plan has its own way to the end levels, so the safeguard steps in only when it must


@dataclass(frozen=True, eq=False)
class FlowPlan:
    edges: Floats
    positions: Floats  # (steps, stations): the mean position among each station's stages
    levels: Floats  # (edges, tanks)


def require_network(method: str, network: Network | None) -> Network:
    if network is None:
        raise InputError(f'`{method}` needs a network file: name one, or use method = "plug-and-play"')
    return network


def require_stations(method: str, survey: Survey) -> None:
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


def zone_demands(network: Network, model_seconds: Floats) -> Floats:
    """The file's mean m3/s between `model_seconds`, for each zone and, last, of all the fixed inflows."""
    first, last = (network.pattern_period(second) for second in model_seconds[[0, -1]])
    seconds = np.arange(first, last + 1) * network.pattern_step - network.pattern_start
    count, zones = len(network.zones.names), network.zones.of_node
    by_period = np.array(
        [
            np.bincount(np.where((demands > 0) & (zones >= 0), zones, count), demands, count + 1)
            for demands in map(network.demands, seconds)
        ]
    )
    return np.array([Steps(seconds.astype(float), column).means(model_seconds) for column in by_period.T]).T


def position_bounds(survey: Survey, problem: Problem, edges: Floats) -> tuple[Floats, Floats]:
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


def stage_flows(station: Station) -> Floats:
    return np.array([stage.flow for stage in station.stages])


def verified_plan(survey: Survey, problem: Problem, method: str, solve: Callable[[Floats], FlowPlan]) -> Plan:
    """Turn what `solve` plans for given end levels into setpoints, and prove them on the full network.

    Where the replay ends short of a level that the problem asks for, it is solved again for that much more.
    """
    targets = end_levels(survey.network, problem)
    aims, plans = targets + _END_MARGIN, []
    for _ in range(_CORRECTIONS):
        plans.append(_carried_out(survey, problem, method, solve(aims)))
        short = targets - np.array([levels[-1] for levels in plans[-1].trace.tank_levels.values()])
        if problem.closed_loop or not any(violation.kind == "end-level" for violation in plans[-1].violations):
            break
        aims = aims + np.where(short > 0, short + _END_MARGIN, 0)
    return min(plans, key=lambda plan: (len(plan.violations), plan.bill.cost))


def _carried_out(survey: Survey, problem: Problem, method: str, planned: FlowPlan) -> Plan:
    low, high = survey.level_range(problem.limits)
    areas = np.array([tank.area(level) for tank, level in zip(survey.network.tanks, high, strict=True)])
    lows = np.tile(low, (len(planned.edges), 1))
    lows[-1] = np.maximum(low, end_levels(survey.network, problem))
    timed = []
    for (station, tank), positions in zip(survey.served_tanks, planned.positions.T, strict=True):
        levels, volume = planned.levels[:, tank], areas[tank] / max(abs(station.effects[tank]), 0.1)
        above, below = volume * (high[tank] - levels).clip(0) / 2, volume * (levels - lows[:, tank]).clip(0) / 2
        room = Room(above, below) if station.fills else Room(below, above)
        timed.append(timed_stages(problem, station.stages, planned.edges, positions, room))
    times = {time for stages in timed for time in stages.times.tolist()}
    plan, overruled = carry_out(survey, problem, [_follow(stages) for stages in timed], method, _LAST_MINUTE, times)
    return replace(plan, details={"safeguard_calls": overruled})


def _follow(stages: Steps) -> Wish:
    """A wish for these stages at their times, which it must be asked for in order."""
    spells = [
        (end, value) for (_, end), value in zip(pairwise([*stages.times, np.inf]), stages.values.tolist(), strict=True)
    ]
    spells.reverse()

    def wish(time: float, levels: list[float], position: float) -> float:
        while spells[-1][0] <= time + 0.5:
            spells.pop()
        return spells[-1][1]

    return wish


def _number(setting: object) -> float:
    return setting if isinstance(setting, float | int) else 0.0
