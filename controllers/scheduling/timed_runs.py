"""Turning a share of each step into runs that keep a pump's start, run and rest limits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controllers.scheduling.start_limits import StartLimits
from domain.arrays import Floats
from domain.clock import DAY

Run = tuple[float, float]  # from, until

_SHORTEST = 60.0  # s; no run or rest is worth less
_WORTH_A_START = 1 / 16  # of the mean time between the allowed starts: the least run or rest to spend one on
_OVERSTEP = 50.0  # how much worse it is to leave the room than to pump at the mean price
_DRIFT = 0.2  # and to stray from the plan within it


@dataclass(frozen=True, eq=False)
class Wanted:
    """What one pump should do in the steps between `edges`."""

    edges: Floats
    shares: Floats  # of each step that it should run
    prices: Floats
    ahead: Floats  # s of running by which it may lead the plan at each edge
    behind: Floats  # or trail it


def timed_runs(wanted: Wanted, duty: StartLimits, within: list[Run]) -> list[Run]:
    """Runs that lie `within` the given ones, and keep to `duty`.

    Each step's share is first laid against a neighbour's. Then, while a limit is broken, runs are joined, moved or
    dropped, whichever does least harm: leaving the room is worst, then paying more, then straying from the plan.
    """
    if duty.most_starts:
        worthwhile = round(_WORTH_A_START * DAY / duty.most_starts)
        duty = replace(duty, min_run=max(duty.min_run, worthwhile), min_rest=max(duty.min_rest, worthwhile))
    runs = _tidy(_overlap(_laid_out(wanted, duty.running), within), wanted, duty)
    while fault := _first_fault(runs, wanted, duty):
        number, mended = fault
        options = [_tidy(option, wanted, duty) for option in _joins(runs, number)]
        options = [option for option in options if _overlap(option, within) == _overlap(option, option)]
        options = [option for option in options if _clears(option, runs[number][0], wanted, duty)]
        options.append(_tidy([*runs[:number], *_overlap([mended], within)[:1], *runs[number + 1 :]], wanted, duty))
        if number or not duty.running:
            if options[-1] == runs:
                options.pop()
            options.append(runs[:number] + runs[number + 1 :])
        elif options[-1] == runs:  # a run under way outlasts the pump beneath it, which only a changed order can cause
            options[-1] = _tidy([mended, *runs[1:]], wanted, duty)
        runs = min(options, key=lambda option: _harm(option, wanted))
    return [run for run in runs if run[1] > run[0]]


def _laid_out(wanted: Wanted, running: bool) -> list[Run]:
    runs: list[Run] = []
    shares = [*np.clip(wanted.shares, 0, 1).tolist(), 0.0]
    for k, (start, end) in enumerate(pairwise(wanted.edges.tolist())):
        seconds = shares[k] * (end - start)
        if seconds > end - start - min(_SHORTEST, (end - start) / 2):
            runs.append((start, end))
        elif seconds < _SHORTEST:
            running = False
            continue
        else:
            runs.append((start, start + round(seconds)) if running else (end - round(seconds), end))
        running = runs[-1][1] == end
    return runs


def _tidy(runs: list[Run], wanted: Wanted, duty: StartLimits) -> list[Run]:
    """In order, merged and cut to the plan. A pump that is running has a first run, if only of no length."""
    start, end = wanted.edges[[0, -1]].tolist()
    merged: list[Run] = [(start, start)] if duty.running else []
    for since, until in sorted(runs):
        since, until = max(since, start), min(until, end)
        if until <= since:
            continue
        if merged and since < merged[-1][1] + _SHORTEST:
            merged[-1] = merged[-1][0], max(until, merged[-1][1])
        else:
            merged.append((since, until))
    return merged


def _overlap(runs: list[Run], others: list[Run]) -> list[Run]:
    return [(max(a, c), min(b, d)) for a, b in runs for c, d in others if min(b, d) > max(a, c)]


def _first_fault(runs: list[Run], wanted: Wanted, duty: StartLimits) -> tuple[int, Run] | None:
    """The first run that breaks a limit, and the nearest run that would not."""
    starts, stopped_at, end = [*duty.past_starts], duty.switched_at, float(wanted.edges[-1])
    for number, (since, until) in enumerate(runs):
        if number == 0 and duty.running:
            began = duty.switched_at
        elif since < (began := max(since, duty.next_start(starts, stopped_at))):
            return number, (began, began + until - since)
        else:
            starts.append(since)
        if until < min(began + duty.min_run, end):
            return number, (since, began + duty.min_run)
        stopped_at = until
    return None


def _clears(runs: list[Run], time: float, wanted: Wanted, duty: StartLimits) -> bool:
    fault = _first_fault(runs, wanted, duty)
    return fault is None or runs[fault[0]][0] > time


def _joins(runs: list[Run], last: int) -> Iterator[list[Run]]:
    """Each way to make one of two neighbouring runs, up to the one after `last`, with their volume kept."""
    for k, ((a, b), (c, d)) in enumerate(pairwise(runs[: last + 2])):
        for shift in {0, round((c - b) / 4), round((c - b) / 2), round(3 * (c - b) / 4), c - b}:
            yield [*runs[:k], (a + shift, d - (c - b) + shift), *runs[k + 2 :]]


def _harm(runs: list[Run], wanted: Wanted) -> float:
    edges, spans = wanted.edges, np.array(runs).reshape(-1, 2)
    times = np.concatenate([edges, spans.ravel()])
    ran = np.clip(times[:, None] - spans[:, 0], 0, spans[:, 1] - spans[:, 0]).sum(axis=1)
    lead = ran - np.interp(times, edges, np.append(0, np.cumsum(wanted.shares * np.diff(edges))))
    outside = np.maximum(lead - np.interp(times, edges, wanted.ahead), -lead - np.interp(times, edges, wanted.behind))
    outside, lead = np.maximum(outside, 0), lead[: len(edges)]
    prices = wanted.prices / (np.abs(wanted.prices).mean() or 1.0)
    paid = prices @ np.diff(lead) - lead[-1] * (prices.max() if lead[-1] < 0 else prices.min())
    return float(_OVERSTEP * (outside.max() + outside.mean()) + paid + _DRIFT * np.abs(lead).mean())
