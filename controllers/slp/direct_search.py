"""A search with no derivatives: stop a pump in dear hours, or move its running to cheap ones, and replay.

A pump of constant power gives any head at a low enough flow, and stalls once it has none. Snapshots of a network of
such pumps therefore predict little, and the relaxation with them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from controllers.slp.schedule import FULL, SHUT, Track
from controllers.slp.trial import Trial, run_trial
from domain.actuator import Actuator
from domain.arrays import Floats, Ints
from domain.clock import HOUR
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

# For each pass, its longest stop in s, and whether it tries stops that nothing makes up for.
_PASSES = ((24 * HOUR, True), (8 * HOUR, True), (3 * HOUR, True), (HOUR, True), (HOUR // 3, True))
_CAUTIOUS_PASSES = ((8 * HOUR, False), (3 * HOUR, False), (HOUR, False), *_PASSES[2:])
_MIN_GAIN = 2e-4  # of the day's cost
_STOPS_TRIED = 3  # for one pump and width, before the search goes on to the next pump
_SAME_PRICE = 1e-9  # of the price

Window = tuple[int, int]  # its first second, and the second after its last
Move = dict[int, Track]  # the new track of each actuator that it changes


def mostly_constant_power(network: Network, actuators: Iterable[Actuator]) -> bool:
    links = {actuator.link for actuator in actuators}
    commanded = [pump for pump in network.pumps if pump.id in links]
    return 2 * sum(bool(pump.water_power) for pump in commanded) > len(commanded)


def direct_search(
    trial: Trial, stop: Callable[[], bool], groups: Sequence[Sequence[int]] = (), cautious: bool = False
) -> Iterator[Trial]:
    """Lower the cost one pump at a time, by ever shorter stops, and never break a limit.

    Parameters
    ----------
    trial
        A replayed schedule that keeps the limits. Every candidate is replayed at its time step.
    stop
        Says whether time is up.
    groups
        The numbers of actuators that may stand in for one another.
    cautious
        Where there is time for only a few replays: begin with the moves that lose no water.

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
    partners = {k: [j for j in group if j != k and scheduling.is_pump[j]] for group in groups for k in group}
    passes = _CAUTIOUS_PASSES if cautious else _PASSES
    tried: set[tuple[tuple[int, bytes, bytes], ...]] = set()
    for width, may_lose_water in passes:
        spent = trial.replay.durations @ (trial.power * scheduling.prices[scheduling.slot(trial.seconds[:-1])])
        waiting = sorted(pumps, key=lambda number: -spent[number])
        while waiting:
            number = waiting.pop(0)
            k = pumps[number]
            for move in _moves(trial, k, partners.get(k, []), scheduling.prices[:, number], width, may_lose_water):
                if stop():
                    return
                if (key := tuple((j, one.seconds.tobytes(), one.values.tobytes()) for j, one in move.items())) in tried:
                    continue
                tried.add(key)
                if better := _if_better(trial, move):
                    yield (trial := better)
                    waiting.append(number)
                    break


def _if_better(trial: Trial, move: Move) -> Trial | None:
    scheduling = trial.scheduling
    tracks = tuple(move.get(k, track) for k, track in enumerate(trial.schedule.tracks))
    with suppress(HydraulicsError):
        other = run_trial(scheduling, replace(trial.schedule, tracks=tracks), trial.step)
        if other.cost < trial.cost - _MIN_GAIN * scheduling.scale and is_feasible(other):
            return other
    return None


def is_feasible(trial: Trial) -> bool:
    if trial.step == VERIFY_STEP:
        return not trial.plan.violations
    cut_off = any(violation.kind in ("cut-off", "hydraulics") for violation in trial.plan.violations)
    return trial.keeps_limits and not (cut_off or trial.switching_violations)


def _moves(
    trial: Trial, k: int, partners: list[int], prices: Floats, width: int, may_lose_water: bool
) -> Iterator[Move]:
    """A stop in the pump's dearest running; that running moved to its cheapest rest; or a partner run in its place."""
    scheduling, tracks = trial.scheduling, trial.schedule.tracks
    track, horizon = tracks[k], scheduling.horizon

    def started(j: int, track: Track, window: Window) -> Track:
        actuator = scheduling.actuators[j]
        return track.overwritten(*window, FULL if actuator.kind == "on-off" else actuator.high, horizon)

    stops = _windows(scheduling.edges, prices, track, width, running=True)[:_STOPS_TRIED]
    for _, window in stops if may_lose_water else ():
        yield {k: track.overwritten(*window, SHUT, horizon)}
    runs = _windows(scheduling.edges, prices, track, width, running=False)[:1]
    for (dear, (first, last)), (cheap, (start, end)) in product(stops, runs):
        if cheap < dear:
            last = min(last, first + end - start)
            yield {k: started(k, track.overwritten(first, last, SHUT, horizon), (start, end))}
    for (_, window), j in product(stops[:1], partners):
        if (tracks[j].at(np.arange(*window, VERIFY_STEP)) == SHUT).all():
            yield {k: track.overwritten(*window, SHUT, horizon), j: started(j, tracks[j], window)}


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
