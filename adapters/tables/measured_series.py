"""One tag's readings, at their own times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from domain.arrays import Floats
from domain.clock import DAY

_JITTER = 0.1  # of the usual step, by which a poll may come early or late
_MIN_REGULAR_SHARE = 0.6  # of the steps, for a series to count as polled
_POLLS_HELD = 2.5  # steps for which a polled reading holds, so that one lost poll is no gap
_LONGEST_SCAN = 60.0  # s between the first and the last reading of one scan


@dataclass(frozen=True, eq=False)
class MeasuredSeries:
    """Readings in rising order of time, each time once, in the file's own unit. NaN is a reading that is no good."""

    times: Floats  # seconds since 1970, UTC
    values: Floats
    header: str  # its whole name, which may state a unit

    @property
    def is_state(self) -> bool:
        """Whether it is only ever 0 or 1, as a pump's status is."""
        return bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    @property
    def usual_step(self) -> float:
        """The median time between readings, in s. Infinite for a single reading."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else np.inf

    @property
    def is_polled(self) -> bool:
        """Whether it was logged at a fixed interval, and not on each change."""
        if len(self.times) < 3 or (self.is_state and np.diff(self.values).all()):
            return False
        step = self.usual_step
        return bool((abs(np.diff(self.times) - step) <= _JITTER * step).mean() >= _MIN_REGULAR_SHARE)

    def held(self, times: ArrayLike) -> Floats:
        """The last reading at each of `times`. NaN before the first, after a bad one, and in a long silence."""
        times = np.asarray(times, float)
        last = np.searchsorted(self.times, times, "right") - 1
        return np.where((last >= 0) & (times < self._ends()[last]), self.values[last], np.nan)

    def means(self, edges: ArrayLike) -> Floats:
        """Compute the time-weighted mean of the held value over each interval.

        Parameters
        ----------
        edges : (intervals + 1,) array
            Rising times, in s.

        Returns
        -------
        (intervals,) array
            In the unit of `values`, with NaN where under half of the interval is known.
        """
        edges = np.asarray(edges, float)
        knots = np.unique(np.clip(np.concatenate([edges, self.times, self._ends()]), edges[0], edges[-1]))
        values = self.held(knots[:-1])
        seconds = np.diff(knots) * ~np.isnan(values)
        interval = np.searchsorted(edges, knots[:-1], "right") - 1
        known = np.bincount(interval, seconds)
        areas = np.bincount(interval, seconds * np.nan_to_num(values))
        return areas / np.where(2 * known >= np.diff(edges), known, np.nan)

    def _ends(self) -> Floats:
        """Until when each reading holds. Logged on change, a state or a zero may rightly stand for any time."""
        if self.is_polled:
            reach = np.full(len(self.times), _POLLS_HELD * self.usual_step)
        else:
            reach = np.where(self.is_state | (self.values == 0), np.inf, max(DAY, _POLLS_HELD * self.usual_step))
        return np.minimum(self.times + reach, np.append(self.times[1:], np.inf))


def on_common_times(series: Sequence[MeasuredSeries]) -> tuple[Floats, list[Floats]]:
    """The time of each scan, and every series' value then. Readings that are seconds apart belong to one scan."""
    if all(np.array_equal(one.times, series[0].times) for one in series):
        return series[0].times, [one.values for one in series]
    times = np.unique(np.concatenate([one.times for one in series]))
    scan = min(_LONGEST_SCAN, _JITTER * min(one.usual_step for one in series))
    following = np.searchsorted(times, times + scan, "right").tolist()
    firsts = [0]
    while following[firsts[-1]] < len(times):
        firsts.append(following[firsts[-1]])
    lasts = np.array([*firsts[1:], len(times)]) - 1
    return times[firsts], [one.held(times[lasts]) for one in series]
