"""Lowering a billed peak that lasts only a short while, by cutting it into spells that straddle two intervals."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from controllers.evaluation.metering import integrals
from controllers.slp.schedule import FULL, SHUT, Schedule, Track
from controllers.slp.trial import Trial
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY

_LEAST_GAIN = 0.003  # of the day's cost
_MOST_SPELLS = 12
_ORDERS_TRIED = 6
_SHORTEST_SPELL = 300  # s
_OTHER_PEAKS = 1.01  # times another charge's peak, up to which a spell counts as leaving it alone


def spread_peak(trial: Trial, groups: list[list[int]], random: np.random.Generator) -> Schedule | None:
    """Find the demand charge that spreading would lower most, and make that pattern.

    A demand meter sees only each interval's mean. A pump that sets the peak for an hour in one piece is billed in
    full, but the same hour in four spells, each half in one interval and half in the next, is billed for half. The
    relaxation cannot see this, since it rounds to whole quarter hours. Equal pumps take turns at the spells, so that
    the starts are shared and each run stays long.

    Parameters
    ----------
    trial
        The replayed schedule.
    groups
        The actuators that interact. Pumps of one group with the same curve count as equal.
    random
        Decides which pump goes first.

    Returns
    -------
    Schedule or None
        None where no charge would fall by much within the limits on starts.
    """
    scheduling, best, most = trial.scheduling, None, _LEAST_GAIN * trial.scheduling.scale
    for number, term in enumerate(scheduling.power_costs.terms):
        for pumps in _equal_pumps(trial, groups, term.pumps) if not term.is_cap and term.price > 0 else ():
            for gain, seconds, counts in _Spreading(trial, number, pumps).choices():
                if gain > most and (tracks := _best_turns(trial, [*pumps], seconds, counts, random)):
                    best, most = replace(trial.schedule, tracks=tracks, orders=frozenset()), gain
    return best


def _equal_pumps(trial: Trial, groups: list[list[int]], metered: Bools) -> Iterator[dict[int, int]]:
    """Sets of on/off pumps behind the meter, each from its actuator's number to its place in `Network.pumps`."""
    scheduling = trial.scheduling
    places = {pump.id: place for place, pump in enumerate(scheduling.network.pumps) if metered[place]}
    for group in groups:
        by_curve: dict[tuple[float, float], dict[int, int]] = {}
        for k in group:
            free = scheduling.actuators[k].kind == "on-off" and not scheduling.holds(k) and k not in scheduling.steady
            if free and (place := places.get(scheduling.links[k])) is not None:
                by_curve.setdefault(scheduling.network.pumps[place].runout, {})[k] = place
        yield from by_curve.values()


class _Spreading:
    """One charge's peak, with one of some equal pumps taken out of it."""

    def __init__(self, trial: Trial, number: int, pumps: dict[int, int]) -> None:
        self.trial, self.pumps = trial, pumps
        self.term = term = trial.scheduling.power_costs.terms[number]
        self.peak = float(trial.mean_power[number][term.counted].max())
        self.seconds = np.union1d(trial.seconds, term.edges)
        steps, intervals = trial.step_at(self.seconds[:-1]), term.interval(self.seconds[:-1])
        counts = (trial.schedule.at(self.seconds[:-1])[:, [*pumps]] != SHUT).sum(axis=1)
        own = trial.replay.pump_power[steps][:, [*pumps.values()]].sum(axis=1)
        total = trial.replay.pump_power[steps] @ term.pumps + term.other_kw[intervals]
        at = np.where(term.counted[intervals], total, -np.inf).argmax()
        fewer = own[counts == counts[at] - 1]
        self.kw = own[at] - np.median(fewer) if len(fewer) else own[at] / max(counts[at], 1)  # of one pump more
        self.top = term.counted[intervals] & (total > self.peak - self.kw / 2) & (counts > 0)
        self.counts = counts - self.top
        self.means = trial.mean_power[number] - self.kw * integrals(self.seconds, self.top, term.edges) / term.lengths

    def choices(self) -> Iterator[tuple[float, Ints, Ints]]:
        """For each number of spells, the most first: the gain, and how many pumps run from each second."""
        term, duration = self.term, float(np.diff(self.seconds) @ self.top)
        for spells in range(min(_MOST_SPELLS, int(duration // _SHORTEST_SPELL)) if self.kw > 0 else 0, 0, -1):
            half = round(duration / spells / 2)
            if half >= term.lengths.max():
                return
            if len(edges := self._places(half)[:spells]) == spells:
                raised = self.means[np.concatenate([edges - 1, edges])].max() + self.kw * half / term.lengths.max()
                peak = max(raised, self.means[term.counted].max(), term.free_kw)
                middles = term.edges[edges]
                seconds = np.union1d(self.seconds[:-1], [*(middles - half), *(middles + half)])
                inside = (seconds[:, None] >= middles - half) & (seconds[:, None] < middles + half)
                counts = self.counts[np.searchsorted(self.seconds, seconds, "right") - 1] + inside.any(axis=1)
                yield term.price * (self.peak - peak), seconds, counts

    def _places(self, half: int) -> Ints:
        """The numbers of the interval edges that a spell may straddle, cheapest and nearest first, none adjacent."""
        trial, term, scheduling = self.trial, self.term, self.trial.scheduling
        place, middles = next(iter(self.pumps.values())), term.edges[1:-1]
        all_running = integrals(self.seconds, self.counts == len(self.pumps), term.edges) > 0
        usable = term.counted & ~all_running & (self.means < self.peak - self.kw / 2) & (np.diff(term.edges) > half)
        fits = usable[:-1] & usable[1:]
        for other, means in zip(scheduling.power_costs.terms, trial.mean_power, strict=True):
            if other is not term and other.pumps[place]:
                level = max(other.free_kw, 0 if other.is_cap else _OTHER_PEAKS * means[other.counted].max())
                taken: Floats = (
                    means + self.kw * (half - integrals(self.seconds, self.top, other.edges)) / other.lengths
                )
                tight = other.counted & (taken > level)
                fits &= ~tight[other.interval(middles - 1)] & ~tight[other.interval(middles)]
        distances = np.abs(middles[:, None] - self.seconds[:-1][self.top]).min(axis=1)
        chosen: list[int] = []
        for edge in np.lexsort((distances, scheduling.prices[scheduling.slot(middles), place])).tolist():
            if fits[edge] and not {edge, edge + 2} & {*chosen}:
                chosen.append(edge + 1)
        return np.array(chosen, np.int64)


def _best_turns(
    trial: Trial, pumps: list[int], seconds: Ints, counts: Ints, random: np.random.Generator
) -> tuple[Track, ...] | None:
    """Of a few orders, the one that least changes the running time of the pumps whose volume a rule limits."""
    scheduling = trial.scheduling
    ruled = [k for k in pumps if any(scheduling.links[k] in rule.links for rule in scheduling.problem.limits.volumes)]

    def running(tracks: tuple[Track, ...]) -> Floats:
        return np.array(
            [np.diff(tracks[k].seconds, append=scheduling.horizon) @ (tracks[k].values != SHUT) for k in ruled]
        )

    tried = (_in_turns(trial, random.permutation(pumps).tolist(), seconds, counts) for _ in range(_ORDERS_TRIED))
    present = running(trial.schedule.tracks)
    return min(filter(None, tried), key=lambda tracks: np.abs(running(tracks) - present).sum(), default=None)


def _in_turns(trial: Trial, pumps: list[int], seconds: Ints, counts: Ints) -> tuple[Track, ...] | None:
    """Run so many of these pumps from each second, first in and first out. None if that breaks a pump's limits."""
    scheduling, limits = trial.scheduling, trial.scheduling.problem.limits
    running, idle, on = pumps[: counts[0]], pumps[counts[0] :], []
    for count in counts.tolist():
        while len(running) < count:
            running.append(idle.pop(0))
        while len(running) > count:
            idle.append(running.pop(0))
        on.append([k in running for k in pumps])
    tracks = list(trial.schedule.tracks)
    for k, column in zip(pumps, np.transpose(on), strict=True):
        track = tracks[k] = Track.of(seconds, np.where(column, FULL, SHUT), scheduling.horizon)
        actuator, runs = scheduling.actuators[k], track.values != SHUT
        starts = track.seconds[runs & ~np.append(runs[-1 if scheduling.repeats else 0], runs[:-1])]
        if (most := limits.starts_for(actuator)) is not None and np.bincount(starts // DAY).max(initial=0) > most:
            return None
        for (first, last), run in zip(pairwise(track.seconds[1:]), runs[1:], strict=False):
            if last - first < (limits.run_for(actuator) if run else limits.rest_for(actuator)):
                return None
    return tuple(tracks)
