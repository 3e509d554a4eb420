"""A day of demand from the days before it: a robust daily profile, and a regression on how it has lately been wrong.

Tables have a row for each day and a column for each slot of it, with NaN for a gap. A row may begin at any time of
day, and the last is the one to forecast. Every row is forecast from the rows before it, so they all train the last.
"""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats, Ints
from estimation.forecast.calendar import SATURDAY

# How much of a day's surprise goes to the profile of all days, of Saturdays or Sundays, and of one working weekday.
_COMMON_GAIN, _WEEKEND_GAIN, _WEEKDAY_GAIN = 0.18, 0.06, 0.06
_SCALE_GAIN = 0.06
_LEAST_SCALE = 0.005  # of the mean demand
_SETTLING = 7  # days in which the profile is too young to call anything an outlier
_RIDGE = 400.0  # hours of history that weigh as much as the usual weights
_HALF_LIFE = 180  # days
_NORMAL_BAND = 1.6  # a normal error's 90th percentile, in mean absolute errors


@dataclass(frozen=True, eq=False)
class Profile:
    """What was expected of each slot, in three parts, and the usual size of the surprise."""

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
    """Each row's forecast, and the weights of the corrections. They are learned unless given."""
    profile = follow_profile(demand, weekdays)
    usual, corrections = zip(*_corrections(demand, weekdays, unusual, profile), strict=True)
    table = np.stack(np.broadcast_arrays(*corrections), axis=-1)
    if weights is None:
        weights = _learn(table / profile.scale[..., None], (demand - profile.total) / profile.scale, np.array(usual))
    return profile.total + table @ weights, weights


def follow_profile(demand: Floats, weekdays: Ints) -> Profile:
    """Exponential smoothing of each slot, with each surprise clipped so that a burst or a meter fault moves little."""
    days, slots = demand.shape
    size = max(float(np.nanmean(np.abs(demand))), 1e-12)
    first = demand[np.isfinite(demand).argmax(axis=0), np.arange(slots)]
    common, scale = np.where(np.isnan(first), np.nanmean(demand), first), np.full(slots, 0.1 * size)
    own, counts, seen = np.zeros((7, slots)), np.zeros((7, slots)), np.zeros(slots)
    parts, slot = np.zeros((4, days, slots)), np.arange(slots)
    working = weekdays < SATURDAY
    gains, head_start = np.where(working, _WEEKDAY_GAIN, _WEEKEND_GAIN), np.where(working, 6, 1)
    for day, (row, kind) in enumerate(zip(demand, weekdays, strict=True)):
        parts[:, day] = common, own[kind, slot], own[SATURDAY], scale
        known = row == row
        surprise = np.where(known, row - common - own[kind, slot], 0)
        seen += known
        counts[kind, slot] += known
        most = np.where(seen > _SETTLING, 2 * scale, np.inf)
        clipped = np.minimum(np.maximum(surprise, -most), most)
        scale += known * np.maximum(_SCALE_GAIN, 1 / (seen + 2)) * (np.minimum(np.abs(surprise), 4 * scale) - scale)
        scale = np.maximum(scale, _LEAST_SCALE * size)
        common += np.maximum(_COMMON_GAIN, 1 / np.maximum(seen, 1)) * clipped
        own[kind, slot] += np.maximum(gains[day], 1 / (counts[kind, slot] + head_start[day])) * clipped
    scales = (_blur(parts[3], 1.5) + parts[3].mean(axis=1, keepdims=True)) / 2
    return Profile(parts[0], parts[1] * ~working, parts[1] * working, parts[2], scales)


def band(errors: Floats, size: float) -> tuple[Floats, Floats]:
    """The 10th and 90th percentiles of the last row's error, from the errors of the rows before it."""
    known = np.isfinite(errors)
    sizes = np.abs(np.nan_to_num(errors))
    scales, total, weight = np.zeros(errors.shape), np.full(errors.shape[1], 0.05 * size), np.full(errors.shape[1], 0.5)
    for day in range(len(errors)):
        scales[day] = total / weight
        kept = 1 - _SCALE_GAIN * known[day]
        total, weight = kept * total + np.minimum(sizes[day], 4 * scales[day] + 0.01 * size), kept * weight + known[day]
    scales = 0.75 * _blur(scales, 1.0) + 0.25 * scales.mean(axis=1, keepdims=True) + 1e-12
    recent = np.flatnonzero(known.any(axis=1))[_SETTLING:][-_HALF_LIFE:]
    edges = np.array([-_NORMAL_BAND, _NORMAL_BAND])
    if len(recent):
        edges += len(recent) / (len(recent) + 7) * (np.nanquantile((errors / scales)[recent], [0.1, 0.9]) - edges)
    return min(edges[0], 0) * scales[-1], max(edges[1], 0) * scales[-1]


def _corrections(demand: Floats, weekdays: Ints, unusual: Bools, profile: Profile) -> list[tuple[float, Floats]]:
    """Ways in which the profile may be wrong, each with the weight that it usually deserves.

    The usual weights were fitted to five districts of the Battle of Water Demand Forecasting, up to 24 July 2022.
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
        (0.10, _blur(clip(yesterday), 2.0)),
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
        (0.07, _blur(profile.common, 1.0) - profile.common),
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


def _learn(table: Floats, targets: Floats, usual: Floats) -> Floats:
    """Least absolute deviations by reweighting, drawn towards the `usual` weights, with recent days counting most."""
    days, slots = targets.shape
    known = np.isfinite(targets)
    known[: 2 * _SETTLING] = False
    recency = np.broadcast_to(0.5 ** (np.arange(days)[::-1, None] / _HALF_LIFE), known.shape)[known]
    rows, misses = table[known], targets[known] - table[known] @ usual
    change: Floats = np.zeros(len(usual))
    ridge = _RIDGE * max(slots / 24, 0.25) * np.eye(len(usual))
    for _ in range(4):
        weighted = rows.T * (recency / np.maximum(np.abs(misses - rows @ change), 0.3))
        change = np.linalg.solve(weighted @ rows + ridge, weighted @ misses).astype(float)
    return usual + change


def _blur(table: Floats, hours: float) -> Floats:
    """Each row smoothed around the clock."""
    clock = np.arange(table.shape[1]) * 24 / table.shape[1]
    apart = np.abs(clock[:, None] - clock)
    kernel = np.exp(-((np.minimum(apart, 24 - apart) / hours) ** 2) / 2)
    return table @ (kernel / kernel.sum(axis=0))
