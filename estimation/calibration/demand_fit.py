"""A district's demand by hour and day of the week, as a Gaussian process about the file's own patterns."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from domain.arrays import Bools, Floats, Ints
from domain.clock import DAY, HOUR
from estimation.calibration.calibration import WEEK_HOURS, DemandFit
from estimation.calibration.districts import DistrictBalance, interval_demands
from estimation.calibration.record import MAD_TO_SD, Record
from hydraulics.network import Network
from hydraulics.zones import zone_demands

LEAST_HOURS = 28  # so that some hours of the day are both fitted and held out
MULTIPLIER_RANGE = 0.2, 4.0
# Standard deviations of the prior, in shares of the mean demand.
_LEVEL_SD = 0.15
_PROFILE_SD, _WIGGLE_SD = 0.5, 0.7  # of factors on the file's daily profile, and on its differences from day to day
_DAILY_SD, _HOURLY_SD, _WEEKEND_SD, _WEEKDAY_SD = 0.2, 0.04, 0.1, 0.025
_ANCHORED = 0.15  # the share of the prior's variance that is left where a shape has been learned before
_LEAST_SCATTER, _FIRST_SCATTER = 0.04, 0.08
_CORRELATION = 2.0  # the variance of an hour's error counts this many times, since neighbouring hours share it
_FIRE = 3.5  # scatters above the shape, beyond which an hour is left out
_BURST = 0.12  # a day this far above the median day, and three times as far as is usual, is left out
_LEAST_GAIN, _LEAST_ERROR = 0.05, 0.015  # by which held-out errors must fall: relatively, and of the mean demand


@dataclass(frozen=True, eq=False)
class HourlyDemand:
    """Each whole hour of a record that has a measurement. Demands are shares of the file's mean."""

    times: Floats
    slots: Ints  # the hour of the file's week
    measured: Floats
    week: Floats  # (168,): the file's own demand
    mean: float  # m3/s

    def errors(self, multipliers: Floats) -> Floats:
        return self.measured - (self.week * multipliers)[self.slots]


def hourly_demand(drawn: Network, record: Record, balance: DistrictBalance) -> HourlyDemand | None:
    """None where the file has no demand in the district."""
    quarters = zone_demands(drawn, range(HOUR // 8, WEEK_HOURS * HOUR, HOUR // 4))[:, balance.zones].sum(axis=1)
    week = quarters.reshape(WEEK_HOURS, 4).mean(axis=1)
    if (mean := float(week.mean())) <= 0:
        return None
    known, seconds = np.isfinite(balance.demand) & ~balance.disturbed, record.seconds
    middles = record.model_seconds + seconds / 2
    hours, place = np.unique(np.round(record.times + seconds / 2 - middles % HOUR, -2), return_inverse=True)
    slots = np.zeros(len(hours), int)
    slots[place] = middles // HOUR % WEEK_HOURS
    covered = np.bincount(place, seconds * known)
    # What is measured beyond the file's demand of the moment, which need not repeat by the week.
    beyond = np.where(known, balance.demand - interval_demands(drawn, record)[:, balance.zones].sum(axis=1), 0.0)
    whole = covered >= 0.7 * HOUR
    measured = week[slots[whole]] + np.bincount(place, beyond * seconds)[whole] / covered[whole]
    return HourlyDemand(hours[whole], slots[whole], measured / mean, week / mean, mean)


def usual_hours(demand: HourlyDemand, expected: Floats) -> Bools:
    """Which hours are not in a day or more of excess demand, as from a burst. `expected` holds 168 multipliers."""
    place = np.round((demand.times - demand.times[0]) / HOUR).astype(int)
    errors, known = np.zeros((2, place[-1] + 1))
    errors[place], known[place] = demand.errors(expected), 1
    coverage = uniform_filter1d(known, 24, mode="constant")
    if (days := coverage > 0.75).sum() < 48:
        return np.ones(len(place), bool)
    excess = uniform_filter1d(errors, 24, mode="constant") / np.maximum(coverage, 0.75)
    excess -= np.median(excess[days])
    usual = -MAD_TO_SD * np.median(excess[days & (excess <= 0)])  # from the low days, which no burst inflates
    return ~maximum_filter1d(days & (excess > max(_BURST, 3 * usual)), 25)[place]


def fit_shape(drawn: Network, demand: HourlyDemand, hours: Bools, anchor: DemandFit | None) -> DemandFit:
    """Fit the multipliers on the file's demand, by Gaussian process regression with the outliers left out.

    Parameters
    ----------
    drawn : Network
        The network as its file has it.
    demand : HourlyDemand
        The measurements.
    hours : ndarray of bool, shape (hours,)
        Which of them to use.
    anchor : DemandFit or None
        What was learned before the record began, which is then the prior's mean.

    Returns
    -------
    DemandFit
        The multipliers, within `MULTIPLIER_RANGE`.
    """
    before = np.array(anchor.multipliers) if anchor else np.ones(WEEK_HOURS)
    prior = _prior_covariance(drawn, demand.week) * (_ANCHORED if anchor else 1.0)
    slots, errors = demand.slots[hours], demand.errors(before)[hours]
    residuals, change, gain = errors - np.median(errors), np.zeros(WEEK_HOURS), np.zeros_like(prior)
    for turn in range(4):
        scatter = max(MAD_TO_SD * float(np.median(np.abs(residuals))), _LEAST_SCATTER)
        weights = (residuals < _FIRE * scatter) / (1 + (residuals / (_FIRE * scatter)) ** 2)
        # At first the residuals hold the whole shape, and taken for noise they would keep it from being learned.
        weights /= _CORRELATION * (scatter if turn else min(scatter, _FIRST_SCATTER)) ** 2
        precision, score = (np.bincount(slots, each, WEEK_HOURS) for each in (weights, weights * errors))
        gain = np.linalg.solve(np.eye(WEEK_HOURS) + prior * precision, prior).astype(float)
        change = gain @ score
        residuals = errors - change[slots]
    multipliers = np.clip(before + change / np.maximum(demand.week, 0.01), *MULTIPLIER_RANGE)
    # Hours that share a period of the file's patterns can have only one multiplier.
    _, period = np.unique([drawn.pattern_period(HOUR * k + HOUR // 2) for k in range(WEEK_HOURS)], return_inverse=True)
    multipliers = (np.bincount(period, multipliers) / np.bincount(period))[period]
    return DemandFit(tuple(np.round(multipliers, 4).tolist()), float(np.sqrt(np.abs(np.diag(gain)).mean())))


def predicts_better(demand: HourlyDemand, hours: Bools, new: DemandFit, old: DemandFit | None, marked: bool) -> bool:
    """Whether the mean absolute error in these hours is less with `new`, and markedly so if that is asked."""
    before = np.abs(demand.errors(np.array(old.multipliers) if old else np.ones(WEEK_HOURS))[hours]).mean()
    after = np.abs(demand.errors(np.array(new.multipliers))[hours]).mean()
    return bool(before - after > marked * max(_LEAST_GAIN * before, _LEAST_ERROR))


def _prior_covariance(network: Network, week: Floats) -> Floats:
    """Of the real less the file's demand, with shape (168, 168). The file's run begins on a Monday."""
    days, seconds = np.divmod(np.arange(WEEK_HOURS) * HOUR + network.start_clock, DAY)
    apart = np.abs(seconds[:, None] - seconds) / HOUR
    apart = np.minimum(apart, 24 - apart)
    weekend, same_day = days % 7 >= 5, days[:, None] % 7 == days % 7
    profile = np.tile(week.reshape(7, 24).mean(axis=0), 7)
    shapes = np.column_stack([_LEVEL_SD * week, _PROFILE_SD * (profile - 1), _WIGGLE_SD * (week - profile)])
    near = np.exp(-((apart / 1.5) ** 2) / 2)
    return (
        shapes @ shapes.T
        + _DAILY_SD**2 * near
        + _HOURLY_SD**2 * (apart == 0)
        + _WEEKEND_SD**2 * near * np.outer(weekend, weekend)
        + _WEEKDAY_SD**2 * same_day * (1 + near)
    )
