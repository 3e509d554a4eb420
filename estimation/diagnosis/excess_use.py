"""The test for a step in a district's use, against the scatter of its own past. Arrays are hourly, and in m3/s."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.special import stdtrit

from domain.arrays import Bools, Floats, Ints

_HELD_OUT = 6  # the last hours, which are under test and so set no standard
_MAIN_WINDOW, _STRICTER = 6, 1.3  # hours; on the threshold of the others, where real demand has heavier tails
_LEAST_HOURS = 10  # of residuals, before anything is tested
_DAY_MEMORY = 10.0  # days in which a day's weight in the usual profile falls to 1/e
_OTHER_KIND = 0.1  # the weight of a working day in the profile of a day off, and the other way round
_FIRST_OF_KIND = 2.0  # on the standard deviation, on the first day of its kind
_STEEPNESS, _LEAST_SHARE = 2, 0.1  # a predictor's weight: the power of its squared error, and the least that counts
_AREA_SD, _MOST_AREA_ERROR = 0.1, 0.2  # of a tank's drawn area
_LEVEL_MEMORY = 10.0  # hours over which the recent level of demand is averaged
_PRIOR_PERSISTENCE, _PRIOR_HOURS = 0.7, 48  # how much of that level carries on, and the weight of this guess
_HOUR_POOLING = 6.0  # samples' worth of the overall variance in that of each hour of the day
_LEAST_SD = 0.015  # of the mean use
_LEAST_SD_FLOW = 1e-4  # m3/s
_OUTLIER_SDS = 4.0
_LEAST_CORRELATION, _MOST_SHARED = 0.3, 1.5  # with the other districts, and the slope on their residual


@dataclass(frozen=True, eq=False)
class UseHistory:
    """Each has shape (days * 24,), from a local midnight on. An hour with no balance has NaN for its `use`."""

    use: Floats
    inflow: Floats
    variance: Floats
    modelled: Floats
    days_off: Bools  # (days,)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Arrays run from a local midnight to the hour under test."""

    usual: float  # the district's mean use
    first_of_kind: bool  # whether the last day is predicted from days of the other kind alone
    errors: Floats  # the use less what was expected, or NaN
    expected: Floats
    variance: Floats
    reference: Bools  # the hours that set the standard

    @property
    def shares(self) -> Floats:
        return self.errors / np.maximum(self.expected, _least_sd(self.usual))


@dataclass(frozen=True)
class Excess:
    hours: int  # that it has lasted
    flow: float  # m3/s
    scatter: float  # m3/s: the standard deviation of the same figure in the past
    usual: float  # m3/s: the district's mean use
    strength: float  # 1 at the threshold

    @property
    def share(self) -> float:
        return self.flow / max(self.usual, _LEAST_SD_FLOW)


def residuals(history: UseHistory, reference: Bools) -> tuple[Floats, Floats, bool]:
    """Compare each hour's use with what the other days, or the model's patterns, give for that hour.

    Three predictors are combined: the model's patterns scaled to the mean use, the mean of the other days at the
    same hour, and the patterns corrected by that mean. Their weights fall steeply with their squared errors in
    `reference`. A tank whose area is wrong makes the balance err in proportion to the net inflow, which is
    regressed out.

    Parameters
    ----------
    history : UseHistory
        The hourly balances.
    reference : (hours,) bool array
        The hours that are taken as normal.

    Returns
    -------
    residuals, expected : (hours,) arrays
        The use less what was expected, with NaN where either is unknown, and what was expected.
    first_of_kind : bool
        Whether the last day is predicted from days of the other kind alone.
    """
    use, days = history.use, len(history.days_off)
    same_kind = history.days_off[:, None] == history.days_off
    apart = np.abs(np.subtract.outer(np.arange(days), np.arange(days)))
    day_weights = np.where(same_kind, 1.0, _OTHER_KIND) * np.exp(-apart / _DAY_MEMORY) * (apart > 0)
    mean_use, mean_modelled = use[reference].mean(), history.modelled[reference].mean()
    trust = np.where(reference, 1 / (1 + history.variance / _least_sd(mean_use) ** 2 / 25), 0.0).reshape(days, 24)
    totals = day_weights @ trust
    totals[totals <= 0] = np.nan

    def on_other_days(series: Floats) -> Floats:
        return (day_weights @ (trust * np.nan_to_num(series).reshape(days, 24)) / totals).ravel()

    patterns = history.modelled * (mean_use / mean_modelled if mean_modelled > 0 else 0.0)
    inflow, usual = history.inflow, on_other_days(use)
    unusual_inflow = inflow - on_other_days(inflow)
    candidates = (
        (patterns, inflow - patterns if inflow.any() else inflow),
        (usual, unusual_inflow),
        (usual + patterns - on_other_days(patterns), unusual_inflow),
    )
    fits = []
    for number, (expected, regressor) in enumerate(candidates):
        errors = use - expected
        known = reference & ~np.isnan(errors)
        if known.sum() < _LEAST_HOURS:
            continue
        e, x, w = errors[known], regressor[known], trust.ravel()[known]
        slope = (w * x) @ e / ((w * x) @ x + np.average(e**2, weights=w) / _AREA_SD**2 + 1e-18)
        errors = errors - np.clip(slope, -_MOST_AREA_ERROR, _MOST_AREA_ERROR) * regressor
        fits.append((float(np.average(errors[known] ** 2, weights=w)), number, errors, expected))
    if not fits:
        return np.full(len(use), np.nan), patterns, False
    squares, numbers, all_errors, all_expected = map(np.array, zip(*fits, strict=True))
    shares = ((squares.min() + 1e-18) / (squares + 1e-18)) ** _STEEPNESS
    used = shares > _LEAST_SHARE
    errors, expected = (np.average(each[used], axis=0, weights=shares[used]) for each in (all_errors, all_expected))
    seen = (reference.reshape(days, 24).sum(axis=1)[:-1] > 0) & same_kind[-1, :-1]
    return errors, expected, bool(numbers[used].any() and not seen.any())


def compare(history: UseHistory, now: int) -> Comparison | None:
    """Give the residuals up to the hour with the index `now`. None while there is too little to compare with."""
    reference = ~np.isnan(history.use) & (np.arange(len(history.use)) <= now - _HELD_OUT)
    if reference.sum() < _LEAST_HOURS:
        return None
    errors, expected, first_of_kind = residuals(history, reference)
    if np.isnan(errors[now]) or (reference := reference & ~np.isnan(errors)).sum() < _LEAST_HOURS:
        return None
    usual, past = float(history.use[reference].mean()), slice(now + 1)
    return Comparison(usual, first_of_kind, errors[past], abs(expected[past]), history.variance[past], reference[past])


def strongest_excess(compared: Comparison, elsewhere: Floats, windows: Sequence[int], chance: float) -> Excess | None:
    """Test whether the use has stepped up, in each of several windows that end at the last hour.

    A window's statistic is the weighted mean of its residuals, less what the other districts' residuals explain, and
    less the part of the level before it that usually carries on. Its largest residual counts as its second largest,
    since one odd hour is no burst. The same statistic is computed at every past hour, and their root mean square is
    the scale of Student's t.

    Parameters
    ----------
    compared : Comparison
        The district's residuals.
    elsewhere : (hours,) array
        The other districts' typical residual, as a share of their use, or NaN. Weather moves them all, and a leak
        only one.
    windows : sequence of int
        Their lengths, in hours, from 2 on.
    chance : float
        The nominal probability that the six-hour window passes its threshold with nothing wrong.

    Returns
    -------
    Excess or None
        Of the window that is furthest over its threshold, if any can be tested.
    """
    known, reference, usual = ~np.isnan(compared.errors), compared.reference, compared.usual
    hours, now, least = np.arange(len(known)), len(known) - 1, _least_sd(usual)
    errors, expected = (np.where(known, each, 0.0) for each in (compared.errors, compared.expected))
    shared = np.nan_to_num(elsewhere) * expected
    x, y = shared[reference], errors[reference]
    if x.any() and x @ y > _LEAST_CORRELATION * np.sqrt((x @ x) * (y @ y)):
        shared *= min(float(x @ y / (x @ x)), _MOST_SHARED)
        errors, known = errors - shared, known & ~np.isnan(elsewhere)
    timing = compared.variance
    weights = known / (_variances(errors, timing, reference, hours % 24) + timing + least**2)
    fading = [1.0], [1.0, -np.exp(-1 / _LEVEL_MEMORY)]
    level = lfilter(*fading, weights * expected * errors) / (lfilter(*fading, weights * expected**2) + 1e-9)
    found = []
    for width in (width for width in windows if width <= now):
        rows = hours[width:, None] - np.arange(width)  # (ends, width)
        w, carried = weights[rows], level[:-width, None] * expected[rows]
        total = w.sum(axis=1)
        usable = (known[rows].sum(axis=1) > width / 2) & known[width:]
        past = usable & reference[width:] & (hours[width:] <= now - width)
        if not usable[-1] or past.sum() < _LEAST_HOURS / 2:
            continue
        x, y = ((w * each).sum(axis=1)[past] / np.sqrt(total[past]) for each in (carried, errors[rows]))
        fitted = np.clip(x @ y / (x @ x + 1e-12), 0, 1)
        persistence = np.average([fitted, _PRIOR_PERSISTENCE], weights=[past.sum(), _PRIOR_HOURS])
        steps = errors[rows] - persistence * carried
        steps = np.minimum(steps, np.sort(np.where(w > 0, steps, -np.inf), axis=1)[:, -2, None].clip(-1e9))
        flows = (w * steps).sum(axis=1) / np.maximum(total, 1e-12)
        scores = (flows * np.sqrt(total))[past]
        centre = float(np.median(scores))
        scatter = max(_clipped_rms(scores - centre) / np.sqrt(total[-1]), least / np.sqrt(width))
        scatter *= _FIRST_OF_KIND if compared.first_of_kind else 1.0
        flow = float(flows[-1] - centre / np.sqrt(total[-1]))
        threshold = -stdtrit(past.sum() / np.sqrt(width), chance) * scatter
        threshold *= 1.0 if width == _MAIN_WINDOW else _STRICTER
        found.append(Excess(width, flow, float(scatter), usual, float(flow / threshold)))
    return max(found, key=lambda excess: excess.strength, default=None)


def _variances(errors: Floats, timing: Floats, reference: Bools, hour_of_day: Ints) -> Floats:
    """Each hour's variance of demand: that of its hour of the day and the two beside it, shrunk towards the mean."""
    clean = reference & (timing <= np.median(timing[reference]))
    overall = _clipped_rms(errors[clean]) ** 2
    squares = np.minimum(errors[clean] ** 2, _OUTLIER_SDS**2 * overall)
    sums, counts = (np.bincount(hour_of_day[clean], each, 24) for each in (squares, None))
    sums, counts = (each + (np.roll(each, 1) + np.roll(each, -1)) / 2 for each in (sums, counts))
    return ((sums + _HOUR_POOLING * overall) / (counts + _HOUR_POOLING))[hour_of_day]


def _clipped_rms(values: Floats) -> float:
    """One past burst must not hide the next."""
    squares = values**2
    for _ in range(3):
        squares = np.minimum(squares, _OUTLIER_SDS**2 * squares.mean())
    return float(np.sqrt(squares.mean()))


def _least_sd(mean_use: float) -> float:
    return _LEAST_SD * abs(mean_use) + _LEAST_SD_FLOW
