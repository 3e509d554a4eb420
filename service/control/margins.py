"""How far above its limit each tank is planned, so that what the model gets wrong does not empty it."""

from collections.abc import Mapping
from dataclasses import replace
from math import exp, inf

import numpy as np

from domain.clock import DAY
from domain.limits import Limits
from domain.plan import Plan
from domain.state import State
from service.control.guard import Band
from service.control.layout import Layout

_LEAST, _MOST = 0.015, 0.25  # of a tank's range
_MISSES = 2.5  # a pump that has no start left cannot answer a miss at once, so several add up
_MEMORY = DAY


class Margins:
    """A margin grows with the doubt about a level, and with how far that level has lately fallen short of a plan."""

    def __init__(self, layout: Layout) -> None:
        self._tanks = layout.tanks
        self._misses = dict.fromkeys(layout.tanks, 0.0)
        self._doubts: Mapping[str, float] = {}
        self._time = -inf
        self.excused: frozenset[str] = frozenset()  # tanks that may run empty, such as consumers' own

    def learn(self, state: State, level_sd: Mapping[str, float], followed: Plan | None) -> None:
        """`followed` is the plan that has been carried out to the letter since the last call, if one has."""
        kept = exp(-abs(state.time - self._time) / _MEMORY)
        self._time, self._doubts = state.time, level_sd
        for tank, miss in self._misses.items():
            self._misses[tank] = miss * kept
            if (
                followed
                and followed.start <= state.time
                and tank in state.tank_levels.keys() & followed.trace.tank_levels
            ):
                foreseen = np.interp(state.time, followed.trace.times, followed.trace.tank_levels[tank])
                self._misses[tank] = max(miss * kept, float(foreseen) - state.tank_levels[tank])

    def tighten(self, limits: Limits, levels: Mapping[str, float]) -> Limits:
        """A tank that has dipped a little into its margin is no reason to pump at any price."""
        floors = {
            tank: min(low + margin, max(levels.get(tank, inf), low + 0.75 * margin))
            for tank, (low, margin, _) in self._ranges(limits).items()
        }
        return replace(limits, min_level={**limits.min_level, **floors})

    def bands(self, limits: Limits) -> dict[str, Band]:
        """For the guard: half way from a plan's floor to empty, and from an upper limit to full."""
        bands = {}
        for tank, (low, margin, high) in self._ranges(limits).items():
            empty, full = self._tanks[tank]
            top = (high + full) / 2 + _LEAST * (full - empty) if high < full else inf
            bands[tank] = Band((empty + low + margin) / 2, low + margin, high, top)
        return bands

    def _ranges(self, limits: Limits) -> dict[str, tuple[float, float, float]]:
        ranges = {}
        for tank, (empty, full) in self._tanks.items():
            low, high = limits.level_range(tank, empty, full)
            if tank not in self.excused and low < high < inf:
                margin = max(_LEAST * (full - empty), 2 * self._doubts.get(tank, 0.0)) + _MISSES * self._misses[tank]
                ranges[tank] = low, min(margin, _MOST * (high - low)), high
        return ranges
