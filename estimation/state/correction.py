"""Correcting the prior with one set of readings: Gauss-Newton over EPANET's snapshots."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice
from typing import Self

import numpy as np

from domain.actuator import Setting
from domain.arrays import Bools, Floats
from domain.state import State
from estimation.state.late_readings import LateReadings
from estimation.state.least_squares import LeastSquaresFit, Surprises, fit_readings
from estimation.state.measurement_model import Linearised, MeasurementModel
from estimation.state.prediction import Prior
from estimation.state.sensor_weights import SensorWeights
from hydraulics.replay import CUT_OFF_PRESSURE

_MOST_PASSES, _MOST_FLIPS = 6, 10
_NEAR = 0.04  # of a tank's height: within this, slopes hold, and a noisy level may be full
_CUT_OFF_MISFIT = 20.0  # of a pressure that the model cannot give, having no source for its node
_BRISK = 0.3  # of the fastest rise that is possible at all
_BETTER = 4.0  # a misfit that is lower by this is not so by chance
_FACTOR_JUMP, _WEAR_JUMP = 0.5, 0.05


@dataclass(frozen=True, eq=False)
class Correction:
    """From `foreseen` on, arrays have an entry for each sensor, with NaN where it has none to give."""

    unknowns: Floats
    covariance: Floats
    linear: Linearised
    settings: Mapping[str, Setting]
    foreseen: Floats  # by the prior
    modelled: Floats
    residuals: Floats
    normalised: Floats
    explained: Floats  # the variance of the modelled value, for sensors that the fit relied on
    suspects: Bools


@dataclass(frozen=True, eq=False)
class _Trial:
    linear: Linearised
    settings: Mapping[str, Setting]
    fit: LeastSquaresFit
    used: Bools  # the sensors that `fit` covers
    misfit: float
    then: Floats  # what late sensors are modelled to have read

    def or_better(self, other: Self) -> Self:
        return other if other.misfit < self.misfit - _BETTER else self


def correct(
    model: MeasurementModel,
    trust: SensorWeights,
    now: State,
    prior: Prior,
    values: Floats,
    variances: Floats,
    late: LateReadings,
    seconds: Floats,
) -> Correction:
    """`seconds` is the time since each sensor's last reading."""
    levels_now = values.copy()
    carried = late.rows & trust.gauges
    levels_now[carried] += prior.unknowns[trust.tanks[carried]] - late.foreseen[carried]
    covariance, further = _with_late(model, prior, late)
    surprises = _surprises(model, trust, prior, levels_now, seconds)
    surprises = replace(surprises, jumps=np.pad(surprises.jumps, ((0, further), (0, 0))))
    usable, variances = trust.fitted & ~np.isnan(values), variances + late.variances

    def trial(point: Floats, settings: Mapping[str, Setting]) -> _Trial:
        linear = model.at(now.model_second, point, settings)
        used = usable & (late.rows | (linear.readings > CUT_OFF_PRESSURE))
        innovations = (values - np.where(late.rows, late.foreseen, linear.readings_at(prior.unknowns)))[used]
        slopes = np.pad(linear.reading_slopes, ((0, 0), (0, further)))
        slopes[late.rows] = late.slopes[late.rows, : len(covariance)]
        here = replace(surprises, sensor_odds=surprises.sensor_odds[used])
        fit = fit_readings(covariance, slopes[used], innovations, variances[used], here)
        then = late.foreseen + late.slopes[:, : len(covariance)] @ fit.shift
        fit = replace(fit, shift=fit.shift[: model.size], covariance=fit.covariance[: model.size, : model.size])
        # To take a tank as full counts against a trial by as much as its level then falls short.
        short = np.maximum(model.full - (prior.unknowns + fit.shift)[model.levels], 0) * _is_full(model, point)
        strain = (short**2 / (np.diag(fit.covariance)[model.levels] + 1e-6)).sum()
        misfit = fit.misfit + strain + _CUT_OFF_MISFIT * (usable & ~used).sum()
        return _Trial(linear, settings, fit, used, misfit, then)

    point, read = prior.unknowns.copy(), usable & trust.gauges
    point[trust.tanks[read]] = levels_now[read]
    brimming = np.flatnonzero(point[model.levels] > (1 - _NEAR) * model.full)
    foreseen_full = brimming[_is_full(model, prior.unknowns)[brimming]]
    point[foreseen_full] = model.full[foreseen_full]
    best = trial(point, {**prior.settings, **now.settings})
    # A noisy level cannot tell whether its tank has shut its inlet, or has tripped a control. The flows can.
    point = best.linear.unknowns
    flips = _MOST_FLIPS if (usable & ~late.rows).any() else 0  # late ones say nothing of that now
    for tanks in islice(chain(combinations(brimming, 1), combinations(brimming, 2)), flips):
        if best.misfit <= _BETTER or (len(tanks) > 1 and not best.fit.surprises):
            break
        flipped, which = point.copy(), list(tanks)
        flipped[which] = model.full[which] - 0.005 * _is_full(model, point)[which]
        best = best.or_better(trial(flipped, best.settings))
    for link, setting in islice(_close_calls(model, now, point), flips):
        if best.misfit > _BETTER and best.settings.get(link) != setting:
            best = best.or_better(trial(best.linear.unknowns, {**best.settings, link: setting}))
    tolerance = np.r_[_NEAR * model.full + 0.01, np.full(len(model.network.zones.names), 0.05)]
    for _ in range(_MOST_PASSES):
        point = model.clip(prior.unknowns + best.fit.shift)
        moved = np.abs(point - best.linear.unknowns)[: len(tolerance)] > tolerance
        if not moved.any():
            break
        stay = np.flatnonzero(~moved[model.levels])  # each on the side of full that has been found for it
        point[stay] = best.linear.unknowns[stay]
        best = trial(point, best.settings)
    return _conclude(model, prior, values, late.rows, best)


def _with_late(model: MeasurementModel, prior: Prior, late: LateReadings) -> tuple[Floats, int]:
    """The prior's covariance with the further unknowns that late readings need, and how many those are."""
    if not late.rows.any():
        return prior.covariance, 0
    tanks = np.arange(len(model.full))
    covariance, further = np.pad(prior.covariance, (0, len(tanks))), model.size + tanks
    covariance[tanks, tanks] += late.unforeseen
    covariance[further, further] = covariance[tanks, further] = covariance[further, tanks] = late.since_read
    return covariance, len(tanks)


def _is_full(model: MeasurementModel, point: Floats) -> Bools:
    return point[model.levels] > model.full - 1e-6


def _close_calls(model: MeasurementModel, now: State, point: Floats) -> Iterator[tuple[str, Setting]]:
    """Each setting of each unseen link that a tank near its switching level controls."""
    tanks = {tank.id: number for number, tank in enumerate(model.network.tanks)}
    unseen = [switch for switch in model.network.switches if switch.link not in now.settings]
    close = {
        switch.link
        for switch in unseen
        if switch.tank and switch.level is not None
        if abs(point[tanks[switch.tank]] - switch.level) < _NEAR * model.full[tanks[switch.tank]]
    }
    return ((switch.link, switch.setting) for switch in unseen if switch.link in close)


def _surprises(
    model: MeasurementModel, trust: SensorWeights, prior: Prior, values: Floats, seconds: Floats
) -> Surprises:
    """A level, a zone's demand or a pump may have changed suddenly, or a sensor may have failed."""
    jumps = prior.effects.copy()
    jumps[:, model.levels] = np.eye(model.size)[:, model.levels] * (model.full - model.empty)
    jumps[:, model.factors] *= _FACTOR_JUMP
    jumps[:, model.wear] *= _WEAR_JUMP
    # Pressures share the model's errors, so they may overrule only a gauge that has left the level's known course.
    # If nothing contradicts it, even that is believed, but for an unlikely rise: trusting that could drain the tank.
    tanks = trust.tanks[trust.gauges]
    read, full = values[trust.gauges], model.full[tanks]
    leap, doubt = read - prior.unknowns[tanks], 3 * np.sqrt(np.diag(prior.covariance)[tanks])
    odds = np.where(np.abs(leap) > doubt + 0.06 * full, -3.0, -np.inf)
    likely = 0.06 * full + _BRISK * model.fastest_rises[tanks] * np.maximum(seconds[trust.gauges], 1)
    odds[leap > doubt + np.where(read > 0.97 * full, np.minimum(likely, 0.15 * full), likely)] = 3.0
    twinned = np.bincount(tanks[~np.isnan(read)], minlength=len(model.full))[tanks] > 1
    sensor_odds = np.zeros(len(values))
    sensor_odds[trust.gauges] = np.where(twinned, np.maximum(odds, -3.0), odds)
    return Surprises(jumps, sensor_odds)


def _conclude(model: MeasurementModel, prior: Prior, values: Floats, late: Bools, trial: _Trial) -> Correction:
    linear, fit, used = trial.linear, trial.fit, trial.used
    unknowns = model.clip(prior.unknowns + fit.shift)
    modelled = linear.readings_at(unknowns)
    normalised, explained = np.full((2, len(values)), np.nan)
    suspects = np.zeros(len(values), bool)
    normalised[used], suspects[used] = fit.normalised, fit.suspects
    explained[used] = np.where(fit.suspects, np.nan, fit.explained)
    supplied = linear.readings > CUT_OFF_PRESSURE
    foreseen = np.where(supplied, linear.readings_at(prior.unknowns), 0.0)
    residuals = np.where(late, values - trial.then, np.where(supplied, values - modelled, np.nan))
    modelled = np.where(supplied, modelled, 0.0)
    return Correction(
        unknowns, fit.covariance, linear, trial.settings, foreseen, modelled, residuals, normalised, explained, suspects
    )
