"""For how long a tank or a pressure has been under its limit, which a saving must be given with."""

from collections.abc import Mapping
from math import inf

from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE
from domain.limits import Limits


class ShortfallTime:
    """Waived limits count too. Each scan stands for the time since the one before."""

    def __init__(self, tanks: Mapping[str, tuple[float, float]]) -> None:
        self._tanks = tanks  # the levels at which each is empty and full, in m
        self._scanned, self._seconds = inf, 0.0
        self.exempt: frozenset[str] = frozenset()  # consumers' own tanks, which have no limit

    def note_scan(self, now: float, levels: Mapping[str, float], limits: Limits, low_pressure: bool) -> None:
        if low_pressure or any(self._is_low(tank, level, limits) for tank, level in levels.items()):
            self._seconds += max(now - self._scanned, 0.0)
        self._scanned = now

    def take_seconds(self) -> float:
        """Since the last call."""
        seconds, self._seconds = self._seconds, 0.0
        return seconds

    def _is_low(self, tank: str, level: float, limits: Limits) -> bool:
        if tank in self.exempt or tank not in self._tanks:
            return False
        empty, full = self._tanks[tank]
        return level < max(limits.level_range(tank, empty, full)[0] - LEVEL_TOLERANCE, empty + EMPTY_LEVEL)
