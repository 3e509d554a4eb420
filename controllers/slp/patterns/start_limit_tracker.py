"""The start, run and rest limits of a group's pumps, tracked along many partial schedules at once."""

import numpy as np

from controllers.slp.actuator_groups import ActuatorGroup
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import SHUT
from domain.arrays import Bools, Ints
from domain.clock import DAY

_LONG_AGO = -(10**9)


class StartLimitTracker:
    """Tracks the limits of each pump in a group along all the partial schedules of a beam search at once.

    Each array has a row for each partial schedule and a column for each pump.
    `controllers.scheduling.start_limits.StartLimits` applies the same kinds of limit to one schedule of links that
    switch together.
    """

    def __init__(self, scheduling: SchedulingProblem, group: ActuatorGroup) -> None:
        problem = scheduling.problem
        members = [k for k in group.actuators if scheduling.is_pump[k]]
        pumps = [scheduling.actuators[k] for k in members]
        self._repeats = scheduling.repeats
        self._on: Bools = group.modes[:, scheduling.is_pump[group.actuators]] != SHUT
        self._bits = 1 << np.arange(len(pumps))
        self._mode_bits = self._on @ self._bits
        limits = [problem.limits.starts_for(pump) for pump in pumps]
        self._limited = np.array([limit is not None for limit in limits], bool)
        self._max_starts = np.array([limit or 0 for limit in limits], int)
        self._min_durations = np.array(
            [[problem.limits.rest_for(p) for p in pumps], [problem.limits.run_for(p) for p in pumps]]
        )

        before = [scheduling.was_running(k) for k in members]
        self._known = np.array([was is not None for was in before], bool)
        self._running = np.array([[bool(was) for was in before]], bool)
        self._switches = np.zeros(self._running.shape, int)
        self._since = np.full(self._running.shape, _LONG_AGO)
        self._starts = np.full((1, len(pumps), max(self._max_starts.max(initial=0), 1)), _LONG_AGO)  # the latest first
        if problem.closed_loop:
            for column, pump in enumerate(pumps):
                self._since[0, column] = (
                    problem.state.switched_at.get(pump.link, problem.start + _LONG_AGO) - problem.start
                )
                past = sorted(problem.state.starts.get(pump.link, ()), reverse=True)[: self._starts.shape[2]]
                self._starts[0, column, : len(past)] = np.ceil(np.array(past) - problem.start)

    def allowed(self, second: int) -> Bools:
        """Which modes each schedule may take up at this second: (schedules, modes)."""
        if self._repeats:
            # On a day that repeats, starts are half the switches, rounded up.
            exhausted = self._switches >= 2 * self._max_starts
        else:
            oldest = self._starts[:, np.arange(len(self._max_starts)), self._max_starts - 1]
            exhausted = ~self._running & ((oldest > second - DAY - 2) | (self._max_starts == 0))
        min_rest, min_run = self._min_durations
        too_soon = second - self._since < np.where(self._running, min_run, min_rest)
        locked = (exhausted & self._limited) | too_soon
        if not second:
            locked &= self._known
        flips = (self._running @ self._bits)[:, None] ^ self._mode_bits
        locked_bits = (locked @ self._bits)[:, None]
        return (flips & locked_bits) == 0

    def used(self, second: int, schedules: Ints, modes: Ints) -> Ints:
        """Count the switches of limited pumps that each candidate would have made, on taking up its mode.

        Parameters
        ----------
        second
            The time, in s from the start of the plan.
        schedules, modes : ndarray, shape (candidates,)
            The partial schedule that each candidate extends, and the mode that it takes up.

        Returns
        -------
        ndarray, shape (candidates,)
            The counts.
        """
        flips = (self._running[:, None] != self._on) & (self._limited & (self._known | bool(second)))
        return (self._switches @ self._limited)[schedules] + flips.sum(axis=2)[schedules, modes]

    def unevenness(self) -> Ints:
        """Grows when one pump spends its starts while another's lie unused."""
        return (self._switches**2) @ self._limited

    def advance(self, second: int, schedules: Ints, modes: Ints) -> None:
        """Keep only these schedules, each having taken up its mode."""
        running = self._on[modes]
        flips = (self._running[schedules] != running) & (self._known | bool(second))
        self._running, self._switches = running, self._switches[schedules] + flips
        self._since = np.where(flips, second, self._since[schedules])
        if not self._repeats:
            self._starts = self._starts[schedules]
            started = flips & running
            self._starts[started] = np.column_stack([np.full(started.sum(), second), self._starts[started][:, :-1]])
