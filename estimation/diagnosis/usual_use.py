"""A district's usual hourly use, as a Gaussian process whose variances are fitted to its own past.

The covariance is a sum of the `_COMPONENTS`, each with a variance of its own, which is fitted by maximum a posteriori
with the average-information step (Gilmour, Thompson and Cullis 1995). The inverse of its Cholesky factor turns the
hours into independent innovations, and grows by one row an hour. Inside, use is a share of the district's mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri

from domain.arrays import Floats
from estimation.diagnosis.hourly_use import HourlyUse
from estimation.forecast.calendar import SATURDAY

HOURS_KEPT = 15 * 24
LONGEST_WINDOW = 24  # hours
LEAST_USE = 1e-3  # m3/s: a smaller mean is no fit scale for a district's errors

# The prior median of each one's standard deviation, as a share of the mean use. See `_components`.
_COMPONENTS = {
    "daily shape": 0.25,
    "shape of working days and of days off": 0.13,
    "shape of each day of the week": 0.05,
    "drift of the shape": 0.03,
    "level of the day": 0.03,
    "level of the week": 0.01,
    "surges of some hours": 0.04,
    "single hours": 0.03,
    "gauges": 0.02,
}
_PRIOR = 2 * np.log([*_COMPONENTS.values()])
# Of the log variances. They share a part, since all are small where the network file's patterns are true.
_PRIOR_PRECISION = np.linalg.inv(1.2**2 * np.eye(len(_PRIOR)) + 2.5**2)
_DAMPING, _LONGEST_STEP = 0.5, 1.5  # of a step in the log variances
_PATTERN_SD = 0.7  # of the weight of the network file's patterns, about zero
_AREA_SD = 0.1  # of a tank's drawn area
_LEAST_SD = 0.025
_OUTLIER_SDS = 3.0  # an hour further out is trusted as if it were this far
_GROSS_SDS = 10.0  # the same until the next fit, so that a surge's first hour still tells of its second
_HOUR_POOLING = 5.0  # samples' worth of the overall scatter in that of each hour of the day
_LEAST_HOURS, _HELD_OUT = 16, 4  # before the first fit; the last hours, which are under test and set no standard
_FIT_EVERY, _FIT_GROWTH = 24, 0.25  # hours, or sooner once they are this share of all that there are
_HOUR, _WEEKDAY, _USE, _MODELLED, _VARIANCE, _DISTRUST, _FILLS = range(7)  # the columns of a row

_LAGS = np.arange(2 * HOURS_KEPT)
_APART = np.minimum(_LAGS % 24, -_LAGS % 24)  # hours between two times of day
_NEAR_IN_DAY = np.exp(-_APART / 2.5)
_DRIFT, _DAY, _WEEK, _SURGE = np.exp(-_APART - _LAGS / 120), *(np.exp(-_LAGS / hours) for hours in (24, 150, 2.5))
_GAUGES = 2.0 * (_LAGS == 0) - (_LAGS == 1)  # a level's error is gained in one hour and lost in the next


@dataclass(frozen=True, eq=False)
class Innovation:
    """What is new in one hour's use, given all the hours before it."""

    surprise: float  # in its standard deviations
    responses: Floats  # (LONGEST_WINDOW,): what 1 m3/s adds to `surprise`, if it began 0, 1, ... hours before this one


def hour_row(hour: int, weekday: int, found: HourlyUse, modelled: float) -> Floats:
    """`hour` is local, since 1970, and `modelled` is the use by the network file's patterns."""
    return np.array([hour, weekday, found.use, modelled, found.variance, 0.0, *found.fills])


class UsualUse:
    """Give `add` each hour that is taken as normal, in order, and call `fit` when it is `overdue`."""

    def __init__(self, rows: Sequence[Floats] = ()) -> None:
        self.mean = 0.0  # m3/s
        self._rows = np.array(rows, float)  # (hours, columns)
        self._whitener: Floats | None = None  # (hours, hours), lower triangular
        self._log_variances = _PRIOR.copy()
        self._shape, self._log_scatter = np.ones(24), np.zeros(24)  # by hour of the day
        self._scale, self._mean_modelled = LEAST_USE, LEAST_USE
        self._unfitted = len(rows)

    @property
    def overdue(self) -> float:
        """1 or more once a fit is due."""
        if len(self._rows) < _LEAST_HOURS:
            return 0.0
        return np.inf if self._whitener is None else self._unfitted / min(_FIT_EVERY, _FIT_GROWTH * len(self._rows))

    def to_json(self) -> list[list[float]]:
        return self._rows.round(9).tolist()

    def add(self, row: Floats) -> Innovation | None:
        """None until the first fit."""
        self.forget_from(int(row[_HOUR]))
        if len(self._rows) and row[_HOUR] - self._rows[0, _HOUR] >= len(_LAGS):
            self._rows, self._whitener = self._rows[self._rows[:, _HOUR] > row[_HOUR] - HOURS_KEPT], None
        rows, self._unfitted = np.vstack([*([self._rows] if len(self._rows) else []), row]), self._unfitted + 1
        if self._whitener is None:
            self._rows = rows
            return None
        weights, variance = self._predictor(row)
        last = np.r_[-weights, 1.0]
        error, ages = float(last @ self._shares(rows)), (row[_HOUR] - rows[:, _HOUR]).astype(int)
        responses = np.cumsum(np.bincount(ages, last, LONGEST_WINDOW)[:LONGEST_WINDOW]) / self._scale
        rows[-1, _DISTRUST] = max((error / _GROSS_SDS) ** 2 - variance, 0.0)
        whitener = np.zeros((len(rows), len(rows)))
        whitener[:-1, :-1], whitener[-1] = self._whitener, last / np.sqrt(variance + rows[-1, _DISTRUST])
        self._rows, self._whitener = rows, whitener
        return Innovation(error / np.sqrt(variance), responses / np.sqrt(variance))

    def excess(self, row: Floats) -> float | None:
        """The m3/s by which a later hour's use is above what the hours so far give. It is not kept."""
        if self._whitener is None or not self._rows[-1, _HOUR] < row[_HOUR] < self._rows[0, _HOUR] + len(_LAGS):
            return None
        return float(row[_USE] - self.mean - self._scale * self._predictor(row)[0] @ self._shares(self._rows))

    def forget_from(self, hour: int) -> dict[int, Floats]:
        """Returns the rows that are dropped, by hour."""
        if not len(self._rows) or self._rows[-1, _HOUR] < hour:
            return {}
        count = int(np.searchsorted(self._rows[:, _HOUR], hour))
        self._rows, dropped = self._rows[:count], {int(row[_HOUR]): row for row in self._rows[count:]}
        self._whitener = self._whitener[:count, :count] if self._whitener is not None and count else None
        return dropped

    def fit(self) -> None:
        """Move the variances towards their best values, from where the last fit left them."""
        self._rows = self._rows[self._rows[:, _HOUR] > self._rows[-1, _HOUR] - HOURS_KEPT]
        if len(self._rows) < _LEAST_HOURS:  # after a long gap
            self._whitener = None
            return
        rows = self._rows[:-_HELD_OUT]  # a view, so that `_improve` sets their distrust
        self.mean = float(rows[:, _USE].mean())
        self._scale, self._mean_modelled = max(abs(self.mean), LEAST_USE), max(rows[:, _MODELLED].mean(), 1e-9)
        sums, counts = (_around_each_hour(rows, each) for each in (self._shares(rows), np.ones(len(rows))))
        self._shape = np.maximum(1 + sums / (counts + 0.6), 0.2)
        for _ in range(4 if self._whitener is None else 2 if len(rows) < 72 else 1):
            self._improve(rows)
        self._whitener, self._unfitted = self._whiten(self._rows, self._components(self._rows, self._rows)), 0

    def _improve(self, rows: Floats) -> None:
        components, shares = self._components(rows, rows), self._shares(rows)
        whitener, variances = self._whiten(rows, components), np.exp(self._log_variances)
        precision = dlauum(whitener, lower=1)[0]
        precision = precision + np.tril(precision, -1).T
        solved = precision @ shares
        pulls = variances[:, None] * [each @ solved for each in components]  # (components, hours)
        gradient = (pulls @ solved - variances * [np.vdot(precision, each) for each in components]) / 2
        gradient -= _PRIOR_PRECISION @ (self._log_variances - _PRIOR)
        information = pulls @ precision @ pulls.T / 2 + _PRIOR_PRECISION + _DAMPING * np.eye(len(_PRIOR))
        self._log_variances += np.clip(np.linalg.solve(information, gradient), -_LONGEST_STEP, _LONGEST_STEP)
        later = rows[:, _HOUR] >= rows[0, _HOUR] + 24  # the first day's errors are those of its shape
        squares = np.minimum((whitener @ shares)[later] ** 2, _OUTLIER_SDS**2)
        if squares.any():
            sums, counts = (_around_each_hour(rows[later], e) for e in (squares / squares.mean() - 1, squares >= 0))
            self._log_scatter += (sums - _HOUR_POOLING * self._log_scatter) / (counts + _HOUR_POOLING)
        # Each hour's error and variance, as predicted from all the others.
        errors, spreads = solved / np.diag(precision), 1 / np.diag(precision) - rows[:, _DISTRUST]
        rows[:, _DISTRUST] = np.maximum((errors / _OUTLIER_SDS) ** 2 - np.maximum(spreads, 0), 0)

    def _predictor(self, row: Floats) -> tuple[Floats, float]:
        """The weight of each hour so far in the prediction of this one, and the variance of its error."""
        assert self._whitener is not None
        rows = np.vstack([self._rows, row])
        (covariances,) = self._covariance(rows[-1:], rows, self._components(rows[-1:], rows))
        whitened = self._whitener @ covariances[:-1]
        unexplained = max(covariances[-1] - whitened @ whitened, 0.0)
        return whitened @ self._whitener, float(unexplained + _LEAST_SD**2 + row[_VARIANCE] / self._scale**2)

    def _whiten(self, rows: Floats, components: Sequence[Floats]) -> Floats:
        covariance = self._covariance(rows, rows, components)
        own = _LEAST_SD**2 + rows[:, _VARIANCE] / self._scale**2 + rows[:, _DISTRUST]
        covariance[np.diag_indices(len(rows))] += own + 1e-9 * covariance.max()  # so that rounding leaves it definite
        return dtrtri(dpotrf(covariance.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]

    def _covariance(self, these: Floats, those: Floats, components: Sequence[Floats]) -> Floats:
        """With the linear terms: the mean, the file's patterns, and the error in each tank's area."""

        def terms(rows: Floats) -> Floats:
            patterns = _PATTERN_SD * (rows[:, _MODELLED] / self._mean_modelled - 1)
            return np.column_stack([np.ones(len(rows)), patterns, _AREA_SD / self._scale * rows[:, _FILLS:]])

        covariance = terms(these) @ terms(those).T
        for variance, component in zip(np.exp(self._log_variances), components, strict=True):
            covariance += variance * component
        return covariance

    def _components(self, these: Floats, those: Floats) -> list[Floats]:
        """Each has shape (these, those). Demand strays in proportion to its usual size at that time of day."""
        left, right = these[:, _HOUR].astype(int), those[:, _HOUR].astype(int)
        lags, scatter = np.abs(left[:, None] - right), self._shape * np.exp(self._log_scatter / 2)
        by_size, by_scatter = (np.outer(each[left % 24], each[right % 24]) for each in (self._shape, scatter))
        days, other_days, near = these[:, _WEEKDAY, None], those[:, _WEEKDAY], _NEAR_IN_DAY[lags]
        shaped = near * by_size
        return [
            near,
            shaped * ((days >= SATURDAY) == (other_days >= SATURDAY)),
            shaped * (days == other_days),
            _DRIFT[lags] * by_scatter,
            _DAY[lags] * by_size,
            _WEEK[lags],
            _SURGE[lags] * by_scatter,
            (lags == 0) * by_scatter,
            _GAUGES[lags],
        ]

    def _shares(self, rows: Floats) -> Floats:
        return (rows[:, _USE] - self.mean) / self._scale


def _around_each_hour(rows: Floats, values: Floats) -> Floats:
    """(24,): the sum of the values at each hour of the day, and half of those at the hours beside it."""
    sums = np.bincount(rows[:, _HOUR].astype(int) % 24, values, 24).astype(float)
    return sums + (np.roll(sums, 1) + np.roll(sums, -1)) / 2
