"""How fast the plant's clock runs, and so how long a plan may take."""

import time
from collections import deque
from dataclasses import dataclass

from domain.site.control import ControlSection

_SPAN = 0.4  # real seconds, at least, over which each rate is measured
_SPANS = 8
_SLIP = 5.0  # s that a clock may go back without having jumped
_SOLVING_SHARE = 0.4  # of a period
_MOST_SOLVING = 120.0  # real seconds, as are the next three
_LEAST_SOLVING = 0.5
_DEADLINES = 10.0, 300.0
NO_HURRY = 600.0  # for work that no clock waits on


@dataclass(frozen=True)
class TimeBudget:
    lead: int = 0  # seconds of the plant's that will pass before the plan is ready
    seconds: float | None = None  # real time to search for
    deadline: float = NO_HURRY  # real time after which the solver is killed


class CycleTiming:
    def __init__(self, control: ControlSection) -> None:
        self._control = control
        self._spans: deque[tuple[float, float]] = deque(maxlen=_SPANS)
        self._mark: tuple[float, float] | None = None
        self._last: tuple[float, float] | None = None
        self._leapt = False
        self._took: deque[float] = deque(maxlen=3)

    @property
    def known(self) -> bool:
        return bool(self._spans)

    @property
    def rate(self) -> float:
        """The plant's seconds in a real one. A paused clock counts as real time."""
        real, plant = (sum(span[k] for span in self._spans) for k in (0, 1))
        return max(plant / real, 1.0) if real else 1.0

    def note(self, now: float) -> float:
        """Take the clock's reading. Returns by how much it has jumped, which is nearly always 0."""
        reading, jump = (time.monotonic(), now), 0.0
        if self._last:
            moved, expected = now - self._last[1], self.rate * (reading[0] - self._last[0])
            if moved < -_SLIP or (self.known and moved > self._control.period + 3 * expected):
                jump = moved - expected * (moved > 0)
        if self._mark and reading[0] - self._mark[0] >= _SPAN and (not jump or self._leapt):
            self._spans.append((reading[0] - self._mark[0], max(now - self._mark[1], 0.0)))
            self._mark = None
        if jump or not self._mark:
            self._mark = reading
        # One leap is a jump. Two in a row are a clock that has sped up.
        self._last, self._leapt = reading, jump > 0
        return jump

    def took(self, seconds: float) -> None:
        """The real time from a cycle's scan to its plan."""
        self._took.append(seconds)

    def budget(self) -> TimeBudget:
        period, rate = self._control.period, self.rate
        seconds = min(max(_SOLVING_SHARE * period / rate, _LEAST_SOLVING), _MOST_SOLVING)
        # A large network on a fast clock may need more than its share, and is not killed for that for ever.
        slowest = max(self._took, default=0.0)
        deadline = min(max(2.5 * seconds, 3 * slowest, _DEADLINES[0]), _DEADLINES[1])
        if self._control.solver_deadline:
            deadline = self._control.solver_deadline
            seconds = min(seconds, deadline / 2)
        expected = 1.25 * slowest + 0.05 if self._took else min(seconds, 2.0)
        return TimeBudget(round(min(expected * rate, period)), seconds, deadline)
