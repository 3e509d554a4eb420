"""How fast the plant's clock runs, and so how long a plan may take."""

import time
from collections import deque
from dataclasses import dataclass

from domain.site.control import ControlSection
from service.control.workers.executor import LONG_DEADLINE

_SPAN = 0.4  # real seconds, at least, over which each rate is measured
_SPANS = 8
_CLOCK_JITTER = 5.0  # s that a clock may go back without having jumped
_SOLVING_SHARE = 0.4  # of a period
_MOST_SOLVING = 120.0  # real seconds, as are the next three
_LEAST_SOLVING = 0.5
_DEADLINES = 10.0, 300.0
_OVERRUN, _OVERRUN_OF_SLOWEST = 2.5, 3  # times its allowance, or the slowest recent cycle, before a solver is killed
_SPARE_SHARE, _SPARE = 1.25, 0.05  # a cycle is expected to take the slowest recent one times the first, plus the second
_FIRST_CYCLE = 2.0  # real seconds


@dataclass(frozen=True)
class TimeBudget:
    lead: int = 0  # seconds of the plant's that will pass before the plan is ready
    seconds: float | None = None  # real time to search for
    deadline: float = LONG_DEADLINE  # real time after which the solver is killed


class CycleTiming:
    def __init__(self, control: ControlSection) -> None:
        self._control = control
        self._spans: deque[tuple[float, float]] = deque(maxlen=_SPANS)
        self._mark: tuple[float, float] | None = None
        self._last: tuple[float, float] | None = None
        self._jumped_last_time = False
        self._cycle_seconds: deque[float] = deque(maxlen=3)

    @property
    def known(self) -> bool:
        return bool(self._spans)

    @property
    def rate(self) -> float:
        """The plant's seconds in a real one. A paused clock counts as real time."""
        real, plant = (sum(span[k] for span in self._spans) for k in (0, 1))
        return max(plant / real, 1.0) if real else 1.0

    def read_clock(self, now: float) -> float:
        """Take the clock's reading. Returns by how much it has jumped, which is nearly always 0."""
        reading, jump = (time.monotonic(), now), 0.0
        if self._last:
            moved, expected = now - self._last[1], self.rate * (reading[0] - self._last[0])
            if moved < -_CLOCK_JITTER or (self.known and moved > self._control.period + 3 * expected):
                jump = moved - expected * (moved > 0)
        if self._mark and reading[0] - self._mark[0] >= _SPAN and (not jump or self._jumped_last_time):
            self._spans.append((reading[0] - self._mark[0], max(now - self._mark[1], 0.0)))
            self._mark = None
        if jump or not self._mark:
            self._mark = reading
        # One leap is a jump. Two in a row are a clock that has sped up.
        self._last, self._jumped_last_time = reading, jump > 0
        return jump

    def note_cycle(self, seconds: float) -> None:
        """The real time from a cycle's scan to its plan."""
        self._cycle_seconds.append(seconds)

    def budget(self) -> TimeBudget:
        period, rate = self._control.period, self.rate
        seconds = min(max(_SOLVING_SHARE * period / rate, _LEAST_SOLVING), _MOST_SOLVING)
        # A large network on a fast clock may need more than its share, and is not killed for that for ever.
        slowest = max(self._cycle_seconds, default=0.0)
        deadline = min(max(_OVERRUN * seconds, _OVERRUN_OF_SLOWEST * slowest, _DEADLINES[0]), _DEADLINES[1])
        if self._control.solver_deadline:
            deadline = self._control.solver_deadline
            seconds = min(seconds, deadline / 2)
        expected = _SPARE_SHARE * slowest + _SPARE if self._cycle_seconds else min(seconds, _FIRST_CYCLE)
        return TimeBudget(round(min(expected * rate, period)), seconds, deadline)
