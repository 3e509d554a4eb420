"""The gaps between the switches of different actuators that the operating rules ask for."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from controllers.evaluation.rule_measures import ONE_CHANGE
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import SHUT, Schedule, Switch
from domain.clock import DAY

PAST = -1  # in place of an actuator, for what happened before the plan or as it begins
_SPARE = 3  # s; more than rounding and staggering can take from a gap
_SEPARATE = 120  # s between two changes of production, so that their steps do not add up


class Spacing(NamedTuple):
    earlier: Switch
    later: Switch
    least: float  # s
    locked: bool = False  # the two must move as one


def spacings(scheduling: SchedulingProblem, schedule: Schedule) -> Iterator[Spacing]:
    """What keeps a pattern's interlocks, start gaps and steady production while its switches move."""
    problem = scheduling.problem
    for interlock in problem.limits.interlocks:
        starts, stops = (switches(scheduling, schedule, interlock.pumps, kind) for kind in ("start", "stop"))
        for start in starts:
            latest = {stop[0]: stop for stop in stops if stop[1] <= start[1] and stop[0] != start[0]}
            yield from (Spacing(stop, start, _SPARE) for stop in latest.values())
    for rule in problem.limits.start_gaps:
        starts = [(PAST, second) for second in past_starts(scheduling, rule.pumps)]
        starts += switches(scheduling, schedule, rule.pumps, "start")
        yield from (Spacing(earlier, later, rule.min_gap + _SPARE) for earlier, later in pairwise(starts))
    for works in problem.limits.production:
        least = max(works.min_gap + ONE_CHANGE, _SEPARATE) if works.min_gap or math.isfinite(works.max_step) else 0
        changes = [(PAST, second) for second in past_changes(scheduling, works.name)]
        for change in switches(scheduling, schedule, works.links, "change"):
            if changes and changes[-1][1] >= 0 and change[1] - changes[-1][1] <= ONE_CHANGE:
                yield Spacing(changes[-1], change, 0, locked=True)
            else:
                changes.append(change)
        yield from (Spacing(earlier, later, least) for earlier, later in pairwise(changes))
        if most := works.max_changes_per_day:
            yield from (Spacing(a, b, DAY + _SPARE) for a, b in zip(changes, changes[most:], strict=False))


def switches(scheduling: SchedulingProblem, schedule: Schedule, links: tuple[str, ...], kind: str) -> list[Switch]:
    """Each "start", each "stop" or each "change" of these links, in order of time."""
    found = []
    for k, track in enumerate(schedule.tracks):
        if scheduling.links[k] not in links:
            continue
        running = (track.values != SHUT).tolist()
        was = scheduling.was_running(k)
        for second, before, now in zip(track.seconds.tolist(), [was, *running], running, strict=False):
            switched = before is not None and before != now
            if (switched or second > 0) if kind == "change" else switched and now == (kind == "start"):
                found.append((k, second))
    return sorted(found, key=lambda switch: switch[1])


def past_starts(scheduling: SchedulingProblem, pumps: tuple[str, ...]) -> list[int]:
    problem = scheduling.problem
    times = [time for pump in pumps for time in problem.state.starts.get(pump, ()) if problem.closed_loop]
    return sorted(math.ceil(time - problem.start) for time in times)


def past_changes(scheduling: SchedulingProblem, rule: str) -> list[int]:
    problem = scheduling.problem
    return sorted(math.ceil(time - problem.start) for time in problem.state.production_changes.get(rule, ()))
