"""The operating rules and the demand charges of one group, tracked along many partial schedules at once."""

import math
from dataclasses import dataclass

import numpy as np

from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.schedule import SHUT, Schedule
from controllers.slp.switch_spacing import past_changes, past_starts, switches
from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY
from domain.rules import StartGap, SteadyProduction

_LONG_AGO = -(10**9)
_SPARE = 15  # s on each least gap, for the seconds by which starts are staggered
_USABLE_STEP = 0.98  # of the largest step


@dataclass(eq=False)
class _Events:
    """Starts, or changes of production, that must be few and far apart."""

    counts: Ints  # (modes + 1, modes): on going from each mode, or in the last row from what runs now, to each
    others: Ints  # the seconds of those that are past, or that belong to other actuators
    least_gap: float
    most_a_day: int | None
    latest: Ints  # (schedules, kept): the seconds of each schedule's own, the latest first
    too_steep: Bools | None = None  # (slots, modes + 1, modes)

    def allowed(self, second: int, slot: int, modes: Ints) -> Bools:
        free = second - self.latest[:, 0] >= self.least_gap
        free &= not (np.abs(self.others - second) < self.least_gap).any()
        if self.most_a_day is not None:
            others = np.count_nonzero(np.abs(self.others - second) <= DAY)
            free &= (self.latest >= second - DAY).sum(axis=1) + others < self.most_a_day
        allowed = self.counts[modes] <= free[:, None]
        return allowed if self.too_steep is None else allowed & ~self.too_steep[slot, modes]


class RuleTracker:
    """For a beam search over one group's modes: what each may do next, and what that costs.

    Parameters
    ----------
    model
        The linearised network.
    excesses
        The group's `SharedLimits.excesses`.
    number
        The group's number in the model.
    settled
        The schedule so far, and the links in it that are not to be rounded any more.
    """

    def __init__(
        self, model: LinearisedModel, excesses: tuple[Floats, Floats], number: int, settled: tuple[Schedule, set[str]]
    ) -> None:
        self._model, self._number, self._settled = model, number, settled
        self._scheduling = scheduling = model.trial.scheduling
        self._each_tick, self._once = excesses
        self._paid = np.zeros((1, self._once.shape[-1]))
        self._links = [scheduling.links[k] for k in model.groups[number].actuators]
        limits = scheduling.problem.limits
        self._events = [self._starts(rule) for rule in limits.start_gaps if {*rule.pumps} & {*self._links}]
        self._events += [self._changes(rule) for rule in limits.production if {*rule.links} & {*self._links}]

    def allowed(self, second: int, slot: int, modes: Ints, otherwise: Bools) -> Bools:
        """Which modes schedules that are in `modes` may take up, of those `otherwise` allowed: (schedules, modes)."""
        for events in self._events:
            if (both := otherwise & events.allowed(second, slot, modes)).any():
                otherwise = both
        return otherwise

    def cost(self, tick: int, schedules: Ints, modes: Ints) -> Floats:
        """What extending each of `schedules` by each of `modes`, pair by pair, adds to the charges and penalties."""
        return self._each_tick[tick, modes] + np.maximum(self._once[tick, modes] - self._paid[schedules], 0).sum(axis=1)

    def used(self, schedules: Ints, before: Ints, modes: Ints) -> Ints | int:
        """How many of its limited changes each candidate would have made, which sets it apart from the others."""
        limited = (events for events in self._events if events.most_a_day is not None)
        return sum((e.latest > _LONG_AGO).sum(axis=1)[schedules] + e.counts[before, modes] for e in limited)

    def advance(self, tick: int, second: int, schedules: Ints, before: Ints, modes: Ints) -> None:
        """Keep only these schedules, each having gone from its mode `before` to its new one."""
        self._paid = np.maximum(self._paid[schedules], self._once[tick, modes])
        for events in self._events:
            events.latest, happened = events.latest[schedules], events.counts[before, modes] > 0
            events.latest[happened] = np.column_stack([np.full(happened.sum(), second), events.latest[happened, :-1]])

    def _running(self, links: tuple[str, ...]) -> tuple[Floats, Bools, Bools]:
        """These links' values in each mode, which run in each mode and now, and of which that is known."""
        group = self._model.groups[self._number]
        own = [link in links for link in self._links]
        now = [self._scheduling.was_running(k) for k, mine in zip(group.actuators, own, strict=True) if mine]
        running = np.vstack([group.modes[:, own] != SHUT, [bool(was) for was in now]])
        return group.modes[:, own], running, np.array([was is not None for was in now])

    def _others(self, links: tuple[str, ...], kind: str, past: list[int]) -> Ints:
        schedule, settled = self._settled
        planned = switches(self._scheduling, schedule, tuple(link for link in links if link in settled), kind)
        return np.unique(np.array([*past, *(second for _, second in planned)], np.int64))

    def _starts(self, rule: StartGap) -> _Events:
        _, running, known = self._running(rule.pumps)
        started = ~running[:, None] & running[:-1]
        started[-1] &= known
        others = self._others(rule.pumps, "start", past_starts(self._scheduling, rule.pumps))
        return _Events(started.sum(axis=2), others, rule.min_gap + _SPARE, None, np.full((1, 1), _LONG_AGO))

    def _changes(self, rule: SteadyProduction) -> _Events:
        values, running, known = self._running(rule.links)
        at_first = ((running[:-1] != running[-1]) & known).any(axis=1)
        changed = np.vstack([(values[:, None] != values).any(axis=2), at_first])
        others = self._others(rule.links, "change", past_changes(self._scheduling, rule.name))
        latest = np.full((1, rule.max_changes_per_day or 1), _LONG_AGO)
        events = _Events(changed.astype(np.int64), others, rule.min_gap + _SPARE, rule.max_changes_per_day, latest)
        if math.isfinite(rule.max_step):
            storage = self._scheduling.storage
            store = storage.store_of(rule.name)
            flows = self._model.modes[self._number].rates[:, :, store] * storage.areas[store]
            flows = np.column_stack([flows, flows[:, at_first.argmin()]])
            events.too_steep = changed & (
                np.abs(flows[:, :, None] - flows[:, None, :-1]) > _USABLE_STEP * rule.max_step
            )
        return events
