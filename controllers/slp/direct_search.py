"""A search with no derivatives: stop a pump in dear hours, or move its running to cheap ones, and replay.

A pump of constant power gives any head at a low enough flow, and stalls once it has none. Snapshots of a network of
such pumps therefore predict little, and the relaxation with them.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from controllers.slp.problem import SchedulingProblem, Trial
from controllers.slp.schedule import FULL, SHUT, Track
from domain.actuator import Actuator
from domain.arrays import Floats, Ints
from domain.clock import HOUR
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

_WIDTHS = (24 * HOUR, 8 * HOUR, 3 * HOUR, HOUR, HOUR // 3)  # s; the longest stop of each pass
_MIN_GAIN = 2e-4  # of the day's cost
_STOPS_TRIED = 3  # for one pump and width, before the search goes on to the next pump
_SAME_PRICE = 1e-9  # of the price

Window = tuple[int, int]  # its first second, and the second after its last


def mostly_constant_power(network: Network, actuators: Iterable[Actuator]) -> bool:
    links = {actuator.link for actuator in actuators}
    commanded = [pump for pump in network.pumps if pump.id in links]
    return 2 * sum(bool(pump.water_power) for pump in commanded) > len(commanded)


def direct_search(trial: Trial, stop: Callable[[], bool]) -> Iterator[Trial]:
    """Lower the cost one pump at a time, by ever shorter stops, and never break a limit.

    Parameters
    ----------
    trial
        A replayed schedule that keeps the limits. Every candidate is replayed at its time step.
    stop
        Says whether time is up.

    Returns
    -------
    iterator of Trial
        Each trial that is cheaper than the last, and that keeps the limits.
    """
    scheduling = trial.scheduling
    pumps = {
        number: scheduling.links.index(pump.id)
        for number, pump in enumerate(scheduling.network.pumps)
        if pump.id in scheduling.links
    }
    tried: set[tuple[int, bytes, bytes]] = set()
    for width in _WIDTHS:
        spent = trial.replay.durations @ (trial.power * scheduling.prices[scheduling.slot(trial.seconds[:-1])])
        waiting = sorted(pumps, key=lambda number: -spent[number])
        while waiting:
            number = waiting.pop(0)
            k = pumps[number]
            for track in _moves(scheduling, k, trial.schedule.tracks[k], scheduling.prices[:, number], width):
                if stop():
                    return
                if (key := (k, track.seconds.tobytes(), track.values.tobytes())) in tried:
                    continue
                tried.add(key)
                if better := _if_better(trial, k, track):
                    yield (trial := better)
                    waiting.append(number)
                    break


def _if_better(trial: Trial, k: int, track: Track) -> Trial | None:
    scheduling, tracks = trial.scheduling, trial.schedule.tracks
    with suppress(HydraulicsError):
        other = scheduling.run(replace(trial.schedule, tracks=(*tracks[:k], track, *tracks[k + 1 :])), trial.step)
        if other.cost < trial.cost - _MIN_GAIN * scheduling.scale and is_feasible(other):
            return other
    return None


def is_feasible(trial: Trial) -> bool:
    if trial.step == VERIFY_STEP:
        return not trial.plan.violations
    cut_off = any(violation.kind in ("cut-off", "hydraulics") for violation in trial.plan.violations)
    return trial.keeps_limits and not (cut_off or trial.switching_violations)


def _moves(scheduling: SchedulingProblem, k: int, track: Track, prices: Floats, width: int) -> Iterator[Track]:
    """The track with a stop in its dearest running, and then with that running moved to its cheapest rest."""
    actuator, horizon = scheduling.actuators[k], scheduling.horizon
    running = FULL if actuator.kind == "on-off" else actuator.high
    stops = _windows(scheduling.edges, prices, track, width, running=True)[:_STOPS_TRIED]
    for _, window in stops:
        yield track.overwritten(*window, SHUT, horizon)
    runs = _windows(scheduling.edges, prices, track, width, running=False)[:1]
    for (dear, (first, last)), (cheap, (start, end)) in product(stops, runs):
        if cheap < dear:
            last = min(last, first + end - start)
            yield track.overwritten(first, last, SHUT, horizon).overwritten(start, end, running, horizon)


def _windows(edges: Ints, prices: Floats, track: Track, width: int, running: bool) -> list[tuple[float, Window]]:
    """Up to `width` seconds at each end of each spell of one price in which the pump runs, or rests, with that price.

    The dearest come first among runs, and the cheapest among rests. Then come those that add no start.
    """
    steps = edges[1:-1][np.abs(np.diff(prices)) > _SAME_PRICE * np.abs(prices[1:])]
    cuts = np.unique([*steps, *track.seconds, edges[-1]]).tolist()
    switches, found = {*track.seconds[1:].tolist()}, set()
    for first, last in pairwise(cuts):
        if (track.at(first) != SHUT) == running:
            price = float(prices[np.searchsorted(edges, first, "right") - 1])
            found |= {(price, (first, min(first + width, last))), (price, (max(last - width, first), last))}
    sign = -1 if running else 1
    return sorted(found, key=lambda one: (sign * one[0], switches.isdisjoint(one[1]), one[1][0] - one[1][1], one[1]))
