"""A piecewise-constant time series."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from domain.arrays import Floats


@dataclass(frozen=True, eq=False)
class Steps:
    """`values[i]` holds from `times[i]` to the next time. The first also holds before, and the last for ever."""

    times: Floats
    values: Floats

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls(np.zeros(1), np.array([value], float))

    def at(self, times: ArrayLike) -> Floats:
        return self.values[self._index(times)]

    def means(self, edges: ArrayLike) -> Floats:
        """Compute the time-weighted mean over each interval.

        Parameters
        ----------
        edges : (intervals + 1,) array
            Rising times, in s.

        Returns
        -------
        (intervals,) array
            In the unit of `values`.
        """
        edges = np.asarray(edges, float)
        first, last = self._index(edges[[0, -1]])
        knots = np.concatenate([edges[:1], self.times[first + 1 : last + 1], edges[-1:]])
        area = np.concatenate([[0.0], np.cumsum(np.diff(knots) * self.values[first : last + 1])])
        return np.diff(np.interp(edges, knots, area)) / np.diff(edges)

    def changes(self, start: float, end: float) -> Floats:
        """The times strictly between `start` and `end` at which the value changes."""
        times = self.times[1:][np.diff(self.values) != 0]
        return times[(times > start) & (times < end)]

    def _index(self, times: ArrayLike) -> np.ndarray:
        return np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)
