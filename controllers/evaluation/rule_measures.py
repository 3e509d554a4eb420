"""The quantities that the operating rules limit, as a replay shows them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from domain.actuator import Setpoint, Setting, is_running
from domain.arrays import Floats
from domain.clock import DAY
from domain.problem import Problem
from domain.rules import LevelWindow, SteadyProduction, Turnover, VolumeRule
from hydraulics.network import Network
from hydraulics.replay import Replay

ONE_CHANGE = 10  # s; commands this close together are one change of production


@dataclass(frozen=True)
class DailyVolume:
    """The part of one day that a run covers, and the least and most m3 that the whole day may have."""

    rule: VolumeRule | Turnover
    start: float
    end: float
    least: float
    most: float
    before: float = 0.0  # m3 that the day had before the run


def daily_volumes(network: Network, problem: Problem) -> list[DailyVolume]:
    """Cut the volume and turnover rules into the calendar days of a run.

    A day that goes on after the run is held only to its most. So is one that began before it, unless a closed loop
    knows its volume so far, or else takes the limits pro rata. An open-loop plan of 24 hours counts as one day.
    """
    limits, start, end = problem.limits, problem.start, problem.start + problem.horizon
    bounds: dict[VolumeRule | Turnover, tuple[float, float]] = {r: (r.least, r.most_per_day) for r in limits.volumes}
    tanks = {tank.id: tank for tank in network.tanks}
    for turnover in limits.turnovers:
        tank = tanks[turnover.tank]
        bounds[turnover] = turnover.share * float(tank.volume(tank.max_level)), math.inf
    if not bounds:
        return []
    days = [(start, end)] if problem.horizon == DAY and not problem.closed_loop else _days(start, end, problem.timezone)
    found = []
    for rule, (least, most) in bounds.items():
        if isinstance(rule, Turnover) and not rule.by_day:
            found.append(DailyVolume(rule, start, end, least * problem.horizon / DAY, most))
            continue
        for first, last in days:
            low, high, before = least * (last <= end), most, 0.0
            if first < start and rule.name in problem.state.volumes_today:
                before = problem.state.volumes_today[rule.name]
            elif first < start:
                share = (last - start) / (last - first)
                low, high = (low * share, high * share) if problem.closed_loop else (0.0, high)
            found.append(DailyVolume(rule, max(first, start), min(last, end), low, high, before))
    return found


def counted_flow(network: Network, replay: Replay, rule: VolumeRule | Turnover) -> Floats:
    """The m3/s that count towards a rule in each step, (steps,). The replay must hold the flows of its links."""
    if isinstance(rule, Turnover):
        return (-replay.tank_inflows[:, [tank.id for tank in network.tanks].index(rule.tank)]).clip(0)
    drawn = [network.node_ids[node] in rule.sources for node in network.source_nodes]
    return total_flow(replay, rule.links) + replay.source_flows[:, np.array(drawn, bool)].clip(0).sum(axis=1)


def total_flow(replay: Replay, links: Iterable[str]) -> Floats:
    return sum((np.nan_to_num(replay.link_flows[link]) for link in links), np.zeros(len(replay.durations)))


def level_band(rule: LevelWindow, empty: float, full: float) -> tuple[float, float]:
    """A rule's least and greatest level in m, in a tank of this range. One that it does not set is infinite."""
    low, high = (empty + share * (full - empty) for share in (rule.low, rule.high))
    return low if rule.low > 0 else -math.inf, high if rule.high < 1 else math.inf


def production_changes(
    rule: SteadyProduction, setpoints: Iterable[Setpoint], replay: Replay, before: Mapping[str, Setting]
) -> list[tuple[float, float]]:
    """Find when a works' links were given other settings, and what that did to its flow.

    Parameters
    ----------
    rule : SteadyProduction
        It names the links.
    setpoints : iterable of Setpoint
        The commands. What the file's own controls did is taken from the replay.
    replay : Replay
        Their run, with the flows of the links.
    before : mapping of str to Setting
        The settings before the run. A link that it leaves out has not changed as the run begins.

    Returns
    -------
    list of (float, float)
        The time of each change, and the step in the total flow in m3/s. That is 0 at the start of the run, since the
        flow before it is not in the replay.
    """
    times, flow = replay.times, total_flow(replay, rule.links)
    points = sorted((p for p in (*setpoints, *replay.file_setpoints) if p.link in rule.links), key=lambda p: p.time)
    due = {(max(point.time, times[0]), point.link): point.setting for point in points if point.time < times[-1]}
    now, spells = dict(before), list[list[float]]()
    for (when, link), setting in due.items():
        if _differs(now.get(link, setting), setting):
            if spells and when - spells[-1][0] <= ONE_CHANGE:
                spells[-1][1] = when
            else:
                spells.append([when, when])
        now[link] = setting
    steps = np.searchsorted(times[1:-1], np.reshape(spells, (-1, 2)) + np.array([-0.5, 0.5]), "right")
    return [(float(first), float(flow[b] - flow[a])) for (first, _), (a, b) in zip(spells, steps, strict=True)]


def _differs(one: Setting, other: Setting) -> bool:
    """A plant reports a setpoint a little off, and a pump that is `open` at speed 1."""
    if isinstance(one, str) or isinstance(other, str):
        return is_running(one) != is_running(other)
    return not math.isclose(one, other, rel_tol=1e-3)


def _days(start: float, end: float, timezone: str) -> list[tuple[float, float]]:
    zone = ZoneInfo(timezone)
    first = datetime.fromtimestamp(start, zone).date()
    dates = (first + timedelta(days) for days in range(int((end - start) // DAY) + 4))
    midnights = [datetime.combine(date, time(), zone).timestamp() for date in dates]
    return [(since, until) for since, until in pairwise(midnights) if since < end]
