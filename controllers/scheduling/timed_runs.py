"""Turning a share of each step into runs that keep a pump's start, run and rest limits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.scheduling.start_limits import StartLimits
from domain.arrays import Floats
from domain.clock import DAY

Run = tuple[float, float]  # from, until

_MIN_DURATION = 60.0  # s; no run or rest is worth less
_MIN_DURATION_SHARE = 1 / 16  # of the mean time between the allowed starts: the least run or rest to spend one on
_HEADROOM_WEIGHT = 50.0  # how much worse it is to exceed the headroom than to pump at the mean price
_DEVIATION_WEIGHT = 0.2  # and to stray from the plan within it


@dataclass(frozen=True, eq=False)
class RunRequest:
    """What one pump should do in the steps between `edges`."""

    edges: Floats
    shares: Floats  # of each step that it should run
    prices: Floats
    ahead: Floats  # s of running by which it may lead the plan at each edge
    behind: Floats  # or trail it


def timed_runs(request: RunRequest, start_limits: StartLimits, within: list[Run]) -> list[Run]:
    """Round a pump's share of each step to runs that keep its start, run and rest limits.

    Each step's share is first laid against a neighbour's. Then, while a limit is broken, runs are merged, moved or
    dropped, whichever has the least penalty.

    Parameters
    ----------
    request : RunRequest
        The shares, the prices and the headroom.
    start_limits : StartLimits
        The pump's limits and its past.
    within : list of Run
        The intervals in which it may run, such as the runs of the pump beneath it.

    Returns
    -------
    list of Run
        The start and stop of each run in s, in order.
    """
    if start_limits.max_starts:
        worthwhile = round(_MIN_DURATION_SHARE * DAY / start_limits.max_starts)
        start_limits = replace(
            start_limits, min_run=max(start_limits.min_run, worthwhile), min_rest=max(start_limits.min_rest, worthwhile)
        )
    runs = _normalised(_intersection(_initial_runs(request, start_limits.running), within), request, start_limits)
    while violation := _first_violation(runs, request, start_limits):
        number, repaired = violation
        options = [_normalised(option, request, start_limits) for option in _merges(runs, number)]
        options = [option for option in options if _intersection(option, within) == _intersection(option, option)]
        options = [option for option in options if _feasible_until(option, runs[number][0], request, start_limits)]
        options.append(
            _normalised(
                [*runs[:number], *_intersection([repaired], within)[:1], *runs[number + 1 :]], request, start_limits
            )
        )
        if number or not start_limits.running:
            if options[-1] == runs:
                options.pop()
            options.append(runs[:number] + runs[number + 1 :])
        elif options[-1] == runs:  # a run under way outlasts the pump beneath it, which only a changed order can cause
            options[-1] = _normalised([repaired, *runs[1:]], request, start_limits)
        runs = min(options, key=lambda option: _penalty(option, request))
    return [run for run in runs if run[1] > run[0]]


def _initial_runs(request: RunRequest, running: bool) -> list[Run]:
    runs: list[Run] = []
    shares = [*np.clip(request.shares, 0, 1).tolist(), 0.0]
    for k, (start, end) in enumerate(pairwise(request.edges.tolist())):
        seconds = shares[k] * (end - start)
        if seconds > end - start - min(_MIN_DURATION, (end - start) / 2):
            runs.append((start, end))
        elif seconds < _MIN_DURATION:
            running = False
            continue
        else:
            runs.append((start, start + round(seconds)) if running else (end - round(seconds), end))
        running = runs[-1][1] == end
    return runs


def _normalised(runs: list[Run], request: RunRequest, start_limits: StartLimits) -> list[Run]:
    """In order, merged and cut to the plan. A pump that is running has a first run, if only of no length."""
    start, end = request.edges[[0, -1]].tolist()
    merged: list[Run] = [(start, start)] if start_limits.running else []
    for since, until in sorted(runs):
        since, until = max(since, start), min(until, end)
        if until <= since:
            continue
        if merged and since < merged[-1][1] + _MIN_DURATION:
            merged[-1] = merged[-1][0], max(until, merged[-1][1])
        else:
            merged.append((since, until))
    return merged


def _intersection(runs: list[Run], others: list[Run]) -> list[Run]:
    return [(max(a, c), min(b, d)) for a, b in runs for c, d in others if min(b, d) > max(a, c)]


def _first_violation(runs: list[Run], request: RunRequest, start_limits: StartLimits) -> tuple[int, Run] | None:
    """The first run that breaks a limit, and the nearest run that would not."""
    starts, stopped_at, end = [*start_limits.past_starts], start_limits.switched_at, float(request.edges[-1])
    for number, (since, until) in enumerate(runs):
        if number == 0 and start_limits.running:
            began = start_limits.switched_at
        elif since < (began := max(since, start_limits.next_start(starts, stopped_at))):
            return number, (began, began + until - since)
        else:
            starts.append(since)
        if until < min(began + start_limits.min_run, end):
            return number, (since, began + start_limits.min_run)
        stopped_at = until
    return None


def _feasible_until(runs: list[Run], time: float, request: RunRequest, start_limits: StartLimits) -> bool:
    violation = _first_violation(runs, request, start_limits)
    return violation is None or runs[violation[0]][0] > time


def _merges(runs: list[Run], last: int) -> Iterator[list[Run]]:
    """Each way to make one of two neighbouring runs, up to the one after `last`, with their volume kept."""
    for k, ((first_start, first_stop), (second_start, second_stop)) in enumerate(pairwise(runs[: last + 2])):
        gap = second_start - first_stop
        for shift in {0, round(gap / 4), round(gap / 2), round(3 * gap / 4), gap}:
            yield [*runs[:k], (first_start + shift, second_stop - gap + shift), *runs[k + 2 :]]


def _penalty(runs: list[Run], request: RunRequest) -> float:
    """A weighted sum, in s of running, of the excess over the headroom, the extra cost and the deviation from plan."""
    edges, spans = request.edges, np.array(runs).reshape(-1, 2)
    times = np.concatenate([edges, spans.ravel()])
    starts, stops = spans.T
    ran = np.clip(times[:, None] - starts, 0, stops - starts).sum(axis=1)  # s of running up to each time
    planned = np.append(0, np.cumsum(request.shares * np.diff(edges)))
    lead = ran - np.interp(times, edges, planned)
    outside = np.maximum(lead - np.interp(times, edges, request.ahead), -lead - np.interp(times, edges, request.behind))
    outside, lead = np.maximum(outside, 0), lead[: len(edges)]
    prices = request.prices / (np.abs(request.prices).mean() or 1.0)
    paid = prices @ np.diff(lead) - lead[-1] * (prices.max() if lead[-1] < 0 else prices.min())
    return float(_HEADROOM_WEIGHT * (outside.max() + outside.mean()) + paid + _DEVIATION_WEIGHT * np.abs(lead).mean())
