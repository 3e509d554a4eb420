"""The start, run and rest limits of a station's pumps, tracked along many partial schedules at once."""

import numpy as np

from controllers.slp.actuator_groups import ActuatorGroup
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import SHUT
from domain.arrays import Bools, Ints
from domain.clock import DAY

_LONG_AGO = -(10**9)


class StartLimitTracker:
    """Each array has a row for each partial schedule and a column for each pump."""

    def __init__(self, task: SchedulingProblem, station: ActuatorGroup) -> None:
        problem = task.problem
        members = [k for k in station.actuators if task.is_pump[k]]
        pumps = [task.actuators[k] for k in members]
        self._repeats = task.repeats
        self._on: Bools = station.modes[:, task.is_pump[station.actuators]] != SHUT
        self._bits = 1 << np.arange(len(pumps))
        self._mode_bits = self._on @ self._bits
        limits = [problem.limits.starts_for(pump) for pump in pumps]
        self._limited = np.array([limit is not None for limit in limits], bool)
        self._most = np.array([limit or 0 for limit in limits], int)
        self._least = np.array(
            [[problem.limits.rest_for(p) for p in pumps], [problem.limits.run_for(p) for p in pumps]]
        )

        before = [task.was_running(k) for k in members]
        self._known = np.array([was is not None for was in before], bool)
        self._running = np.array([[bool(was) for was in before]], bool)
        self._switches = np.zeros(self._running.shape, int)
        self._since = np.full(self._running.shape, _LONG_AGO)
        self._starts = np.full((1, len(pumps), max(self._most.max(initial=0), 1)), _LONG_AGO)  # the latest first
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
            spent = self._switches >= 2 * self._most
        else:
            oldest = self._starts[:, np.arange(len(self._most)), self._most - 1]
            spent = ~self._running & ((oldest > second - DAY - 2) | (self._most == 0))
        stuck = (spent & self._limited) | (
            second - self._since < np.where(self._running, self._least[1], self._least[0])
        )
        if not second:
            stuck &= self._known
        flips = (self._running @ self._bits)[:, None] ^ self._mode_bits
        return (flips & (stuck @ self._bits)[:, None] == 0) & ~(
            self._on & self._limited & (self._most == 0) & ~self._known
        ).any(axis=1)

    def used(self, second: int, schedules: Ints, modes: Ints) -> Ints:
        """How many switches of limited pumps each would have made, on taking up its mode."""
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
