"""A day of demand from the days before it: a robust daily profile, and a regression on how it has lately been wrong.

Tables have a row for each day and a column for each slot of it, with NaN for a gap. A row may begin at any time of
day, and the last is the one to forecast. Every row is forecast from the rows before it, so they all train the last.
"""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats, Ints
from estimation.forecast.calendar import SATURDAY

# How much of a day's innovation goes to the profile of all days, of Saturdays or Sundays, and of one working weekday.
_COMMON_GAIN, _WEEKEND_GAIN, _WEEKDAY_GAIN = 0.18, 0.06, 0.06
_SCALE_GAIN = 0.06
_LEAST_SCALE = 0.005  # of the mean demand
_WARM_UP_DAYS = 7  # days in which the profile is too young to call anything an outlier
_RIDGE = 400.0  # hours of history that weigh as much as the prior coefficients
_HALF_LIFE = 180  # days
_NORMAL_QUANTILE = 1.6  # a normal error's 90th percentile, in mean absolute errors
_INITIAL_SCALE = 0.1  # of the mean demand
_HUBER_LIMIT = 2  # scales, at which an innovation is clipped for the profile
_SCALE_LIMIT = 4  # the same for the scale itself
_REWEIGHTINGS = 4  # iterations of the regression
_LEAST_RESIDUAL = 0.3  # scales; a smaller residual gains no more weight
_SCALE_SMOOTHING = 1.5  # hours
_WEEKDAY_PRIOR_DAYS = 6  # days of zero offset with which a working weekday starts


@dataclass(frozen=True, eq=False)
class DailyProfile:
    """What was expected of each slot, in three parts, and the mean absolute innovation."""

    common: Floats
    weekend: Floats
    weekday: Floats
    saturday: Floats  # what `weekend` would be on a Saturday
    scale: Floats

    @property
    def total(self) -> Floats:
        return self.common + self.weekend + self.weekday


def forecast_rows(
    demand: Floats, weekdays: Ints, unusual: Bools, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Forecast each day from those before it, as a smoothed profile plus a regression on its recent errors.

    Parameters
    ----------
    demand : (days, slots) array
        In any unit, with NaN for a gap.
    weekdays, unusual : (days, slots) arrays
        The day of the week from Monday as 0, and whether it is a holiday or a bridge day.
    weights : (regressors,) array, optional
        The regression coefficients. They are fitted unless given.

    Returns
    -------
    forecasts : (days, slots) array
        In the unit of `demand`.
    weights : (regressors,) array
        The coefficients that were used.
    """
    profile = smooth_profile(demand, weekdays)
    prior_weights, regressors = zip(*_regressors(demand, weekdays, unusual, profile), strict=True)
    table = np.stack(np.broadcast_arrays(*regressors), axis=-1)
    if weights is None:
        weights = _fit_regression(
            table / profile.scale[..., None], (demand - profile.total) / profile.scale, np.array(prior_weights)
        )
    return profile.total + table @ weights, weights


def smooth_profile(demand: Floats, weekdays: Ints) -> DailyProfile:
    """Smooth each slot exponentially, with Huber's clipping of the innovations so that an outlier moves it little.

    Parameters
    ----------
    demand, weekdays : (days, slots) arrays
        As in `forecast_rows`.

    Returns
    -------
    DailyProfile
        Arrays of shape (days, slots) in the unit of `demand`, each row as it stood before that day.
    """
    days, slots = demand.shape
    size = max(float(np.nanmean(np.abs(demand))), 1e-12)
    first = demand[np.isfinite(demand).argmax(axis=0), np.arange(slots)]
    common, scale = np.where(np.isnan(first), np.nanmean(demand), first), np.full(slots, _INITIAL_SCALE * size)
    own, counts, seen = np.zeros((7, slots)), np.zeros((7, slots)), np.zeros(slots)
    parts, slot = np.zeros((4, days, slots)), np.arange(slots)
    working = weekdays < SATURDAY
    gains, prior_days = np.where(working, _WEEKDAY_GAIN, _WEEKEND_GAIN), np.where(working, _WEEKDAY_PRIOR_DAYS, 1)
    for day, (row, kind) in enumerate(zip(demand, weekdays, strict=True)):
        parts[:, day] = common, own[kind, slot], own[SATURDAY], scale
        known = ~np.isnan(row)
        innovation = np.where(known, row - common - own[kind, slot], 0)
        seen += known
        counts[kind, slot] += known
        most = np.where(seen > _WARM_UP_DAYS, _HUBER_LIMIT * scale, np.inf)
        clipped = np.minimum(np.maximum(innovation, -most), most)
        scale_gain = np.where(known, np.maximum(_SCALE_GAIN, 1 / (seen + 2)), 0.0)
        scale += scale_gain * (np.minimum(np.abs(innovation), _SCALE_LIMIT * scale) - scale)
        scale = np.maximum(scale, _LEAST_SCALE * size)
        common += np.maximum(_COMMON_GAIN, 1 / np.maximum(seen, 1)) * clipped
        own[kind, slot] += np.maximum(gains[day], 1 / (counts[kind, slot] + prior_days[day])) * clipped
    commons, by_weekday, saturdays, raw_scales = parts
    scales = (_smooth(raw_scales, _SCALE_SMOOTHING) + raw_scales.mean(axis=1, keepdims=True)) / 2
    return DailyProfile(
        commons, np.where(working, 0.0, by_weekday), np.where(working, by_weekday, 0.0), saturdays, scales
    )


def error_quantiles(errors: Floats, size: float) -> tuple[Floats, Floats]:
    """Estimate the 10th and 90th percentiles of the last row's error, from the scaled errors of the rows before it.

    Parameters
    ----------
    errors : (days, slots) array
        Demand less its forecast, with NaN for a gap.
    size : float
        The mean absolute demand, in the same unit. It sets the first scale.

    Returns
    -------
    below, above : (slots,) arrays
        Offsets from the forecast. `below` is at most 0, and `above` at least 0.
    """
    known = np.isfinite(errors)
    sizes = np.abs(np.nan_to_num(errors))
    scales, total, weight = np.zeros(errors.shape), np.full(errors.shape[1], 0.05 * size), np.full(errors.shape[1], 0.5)
    for day in range(len(errors)):
        scales[day] = total / weight
        kept = np.where(known[day], 1 - _SCALE_GAIN, 1.0)
        total, weight = (
            kept * total + np.minimum(sizes[day], _SCALE_LIMIT * scales[day] + 0.01 * size),
            kept * weight + known[day],
        )
    scales = 0.75 * _smooth(scales, 1.0) + 0.25 * scales.mean(axis=1, keepdims=True) + 1e-12
    recent = np.flatnonzero(known.any(axis=1))[_WARM_UP_DAYS:][-_HALF_LIFE:]
    edges = np.array([-_NORMAL_QUANTILE, _NORMAL_QUANTILE])
    if len(recent):
        edges += len(recent) / (len(recent) + 7) * (np.nanquantile((errors / scales)[recent], [0.1, 0.9]) - edges)
    return min(edges[0], 0) * scales[-1], max(edges[1], 0) * scales[-1]


def _regressors(demand: Floats, weekdays: Ints, unusual: Bools, profile: DailyProfile) -> list[tuple[float, Floats]]:
    """The regressors for the profile's error, each with its prior coefficient. Each broadcasts to (days, slots).

    The prior coefficients were fitted to five districts of the Battle of Water Demand Forecasting, up to 24 July
    2022.
    """
    slots = demand.shape[1]
    lead, hour = np.arange(slots) * 24 / slots, max(slots // 24, 1)
    shape, expected = profile.weekend + profile.weekday, profile.total

    def clip(values: Floats, scales: float = 5.0) -> Floats:
        return np.clip(values, -scales * profile.scale, scales * profile.scale)

    def departure(days_ago: int) -> Floats:
        """Of an earlier day from today's profile. A gap takes the day's mean."""
        values = np.full(demand.shape, np.nan)
        values[days_ago:] = (demand - shape)[:-days_ago] - profile.common[days_ago:]
        mean = np.nansum(values, axis=1, keepdims=True) / np.maximum(np.isfinite(values).sum(axis=1, keepdims=True), 1)
        return np.where(np.isnan(values), mean, values)

    yesterday = departure(1)
    last_hour = clip(yesterday, 15)[:, -hour:].mean(axis=1, keepdims=True)
    evening = clip(yesterday)[:, -max(slots // 3, 1) :].mean(axis=1, keepdims=True)
    classes = np.maximum(weekdays, SATURDAY - 1)
    return [
        (0.10, _smooth(clip(yesterday), 2.0)),
        (0.22, np.median(yesterday, axis=1, keepdims=True)),
        (0.06, clip(departure(2)).mean(axis=1, keepdims=True)),
        (0.31, last_hour * np.exp(-lead / 1.5)),
        (0.21, last_hour * np.exp(-lead / 6)),
        (-0.32, evening * np.exp(-lead / 1.5)),
        (0.27, evening),
        (0.04, clip(_median_of_like(demand, classes, 1, expected) - expected)),
        (0.12, clip(_median_of_like(demand, classes, 4, expected) - expected)),
        (0.04, clip(_median_of_like(demand, weekdays, 8, expected) - expected)),
        (0.18, clip(_median_of_like(demand - profile.common, weekdays, 8, shape) - shape)),
        (0.08, profile.weekday),
        (0.07, _smooth(profile.common, 1.0) - profile.common),
        (0.22, unusual * (profile.saturday - profile.weekend)),
        (0.00, clip(yesterday)),
        (0.00, np.median([departure(days) for days in range(1, 8)], axis=0)),
    ]


def _median_of_like(values: Floats, kinds: Ints, count: int, fallback: Floats) -> Floats:
    """For each slot, the median of the same slot on the last `count` days of its kind. Gaps take `fallback`."""
    order = np.argsort(kinds, axis=0, kind="stable")
    values, fallback = np.take_along_axis(values, order, axis=0), np.take_along_axis(fallback, order, axis=0)
    kinds = np.take_along_axis(kinds, order, axis=0)
    earlier = np.full((count, *values.shape), np.nan)
    for back in range(1, count + 1):
        earlier[back - 1, back:] = np.where(kinds[back:] == kinds[:-back], values[:-back], np.nan)
    medians = np.empty(values.shape)
    np.put_along_axis(medians, order, np.median(np.where(np.isnan(earlier), fallback, earlier), axis=0), axis=0)
    return medians


def _fit_regression(table: Floats, targets: Floats, prior_weights: Floats) -> Floats:
    """Fit a least-absolute-deviations regression with a ridge penalty, by iteratively reweighted least squares.

    Parameters
    ----------
    table : (days, slots, regressors) array
        The regressors, in units of the profile's scale.
    targets : (days, slots) array
        The profile's errors in the same units, with NaN for a gap. Recent days weigh most.
    prior_weights : (regressors,) array
        The coefficients towards which the penalty shrinks the fit.

    Returns
    -------
    (regressors,) array
        The coefficients.
    """
    days, slots = targets.shape
    known = np.isfinite(targets)
    known[: 2 * _WARM_UP_DAYS] = False
    recency = np.broadcast_to(0.5 ** (np.arange(days)[::-1, None] / _HALF_LIFE), known.shape)[known]
    rows, prior_residuals = table[known], targets[known] - table[known] @ prior_weights
    change: Floats = np.zeros(len(prior_weights))
    ridge = _RIDGE * max(slots / 24, 0.25) * np.eye(len(prior_weights))
    for _ in range(_REWEIGHTINGS):
        weighted = rows.T * (recency / np.maximum(np.abs(prior_residuals - rows @ change), _LEAST_RESIDUAL))
        change = np.linalg.solve(weighted @ rows + ridge, weighted @ prior_residuals).astype(float)
    return prior_weights + change


def _smooth(table: Floats, hours: float) -> Floats:
    """Smooth each row around the clock, with a Gaussian kernel whose standard deviation is `hours`."""
    clock = np.arange(table.shape[1]) * 24 / table.shape[1]
    apart = np.abs(clock[:, None] - clock)
    kernel = np.exp(-((np.minimum(apart, 24 - apart) / hours) ** 2) / 2)
    return table @ (kernel / kernel.sum(axis=0))
