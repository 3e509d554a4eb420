"""The Kalman measurement update, iterated by Gauss-Newton over EPANET's snapshots."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice
from typing import Self

import numpy as np

from domain.actuator import Setting
from domain.arrays import Bools, Floats
from domain.state import State
from estimation.state.late_readings import LateReadings
from estimation.state.least_squares import LeastSquaresFit, OutlierHypotheses, fit_readings
from estimation.state.measurement_model import AT_FULL, LinearisedMeasurements, MeasurementModel
from estimation.state.prediction import Prior
from estimation.state.sensor_weights import SensorWeights
from hydraulics.replay import CUT_OFF_PRESSURE

_MAX_ITERATIONS, _MAX_MODE_TRIALS = 6, 10
_NEAR_LEVEL = 0.04  # of a tank's height: within this the Jacobian holds, and a noisy level may be full
_CUT_OFF_COST = 20.0  # of a pressure that the model cannot give, having no source for its node
_LIKELY_RISE = 0.3  # of the fastest rise that is possible at all
_SIGNIFICANT_COST = 4.0  # a cost that is lower by this is not so by chance
_FACTOR_JUMP, _WEAR_JUMP = 0.5, 0.05  # the standard deviations of sudden changes
_JUST_BELOW_FULL = 0.005  # m
_LEVEL_TOLERANCE = 0.01  # m, added to the share of the height in the test of convergence
_FACTOR_TOLERANCE = 0.05  # a factor that moves by less has converged
_GATE_MARGIN = 0.06  # of a tank's height, added to the gate on a gauge's innovation
_GATE_SDS = 3  # the gate, in standard deviations of the prior level
_READS_FULL = 0.97  # of a tank's height
_LIKELY_RISE_TO_FULL = 0.15  # of a tank's height: the most, for a gauge that reads full
_GAUGE_LOG_ODDS = 3.0  # for or against the failure of a gauge outside the gate


@dataclass(frozen=True, eq=False)
class Correction:
    """The posterior. From `predicted` on, arrays have an entry for each sensor, with NaN where it has none to give."""

    unknowns: Floats
    covariance: Floats
    linear: LinearisedMeasurements
    settings: Mapping[str, Setting]
    predicted: Floats  # by the prior
    modelled: Floats
    residuals: Floats
    normalised: Floats
    fitted_variances: Floats  # the variance of the modelled value, for sensors that the fit relied on
    suspects: Bools


@dataclass(frozen=True, eq=False)
class _CandidateFit:
    linear: LinearisedMeasurements
    settings: Mapping[str, Setting]
    fit: LeastSquaresFit
    used: Bools  # the sensors that `fit` covers
    cost: float
    late_fitted: Floats  # what late sensors are modelled to have read

    def or_better(self, other: Self) -> Self:
        return other if other.cost < self.cost - _SIGNIFICANT_COST else self


def correct(
    model: MeasurementModel,
    weights: SensorWeights,
    now: State,
    prior: Prior,
    values: Floats,
    variances: Floats,
    late: LateReadings,
    seconds: Floats,
) -> Correction:
    """Correct the prior with one set of readings, by nonlinear weighted least squares (Sankar et al. 2015, section
    4).

    The model is not smooth where a tank fills or trips a control. So both sides of each nearby threshold are
    tried, and the best fit is linearised again until its levels and factors stay near the point of linearisation.

    Parameters
    ----------
    model, weights : MeasurementModel, SensorWeights
        The measurement function, and which sensors are fitted.
    now : State
        The time, and the settings that links are known to have.
    prior : Prior
        The result of the time update.
    values, variances : (sensors,) arrays
        The readings in SI units, with NaN for none, and the variances of their noise.
    late : LateReadings
        The measurement equations of the readings that were taken earlier.
    seconds : (sensors,) array
        The time since each sensor's last reading, in s.

    Returns
    -------
    Correction
        The posterior mean and covariance, and each sensor's residual.
    """
    levels_now = values.copy()
    late_gauges = late.rows & weights.gauges
    levels_now[late_gauges] += prior.unknowns[weights.tanks[late_gauges]] - late.predicted[late_gauges]
    covariance, added = _augmented_covariance(model, prior, late)
    hypotheses = _outlier_hypotheses(model, weights, prior, values, levels_now, seconds)
    hypotheses = replace(hypotheses, jumps=np.pad(hypotheses.jumps, ((0, added), (0, 0))))
    usable, variances = weights.fitted & ~np.isnan(values), variances + late.variances

    def trial(point: Floats, settings: Mapping[str, Setting]) -> _CandidateFit:
        linear = model.at(now.model_second, point, settings)
        used = usable & (late.rows | (linear.readings > CUT_OFF_PRESSURE))
        innovations = (values - np.where(late.rows, late.predicted, linear.readings_at(prior.unknowns)))[used]
        jacobian = np.pad(linear.reading_jacobian, ((0, 0), (0, added)))
        jacobian[late.rows] = late.jacobian[late.rows, : len(covariance)]
        here = replace(hypotheses, sensor_log_odds=hypotheses.sensor_log_odds[used])
        fit = fit_readings(covariance, jacobian[used], innovations, variances[used], here)
        late_fitted = late.predicted + late.jacobian[:, : len(covariance)] @ fit.shift
        fit = replace(fit, shift=fit.shift[: model.size], covariance=fit.covariance[: model.size, : model.size])
        # To take a tank as full counts against a trial by as much as its level then falls short.
        fitted_levels = (prior.unknowns + fit.shift)[model.levels]
        short = np.where(_is_full(model, point), np.maximum(model.full - fitted_levels, 0), 0.0)
        shortfall_cost = (short**2 / (np.diag(fit.covariance)[model.levels] + 1e-6)).sum()
        cost = fit.cost + shortfall_cost + _CUT_OFF_COST * (usable & ~used).sum()
        return _CandidateFit(linear, settings, fit, used, cost, late_fitted)

    point, read = prior.unknowns.copy(), usable & weights.gauges
    point[weights.tanks[read]] = levels_now[read]
    near_full = np.flatnonzero(point[model.levels] > (1 - _NEAR_LEVEL) * model.full)
    predicted_full = near_full[_is_full(model, prior.unknowns)[near_full]]
    point[predicted_full] = model.full[predicted_full]
    best = trial(point, {**prior.settings, **now.settings})
    # A noisy level cannot tell whether its tank has shut its inlet, or has tripped a control. The flows can.
    point = best.linear.unknowns
    flips = _MAX_MODE_TRIALS if (usable & ~late.rows).any() else 0  # late ones say nothing of that now
    for tanks in islice(chain(combinations(near_full, 1), combinations(near_full, 2)), flips):
        if best.cost <= _SIGNIFICANT_COST or (len(tanks) > 1 and not best.fit.outliers):
            break
        flipped, which = point.copy(), list(tanks)
        flipped[which] = model.full[which] - np.where(_is_full(model, point)[which], _JUST_BELOW_FULL, 0.0)
        best = best.or_better(trial(flipped, best.settings))
    for link, setting in islice(_nearby_switches(model, now, point), flips):
        if best.cost > _SIGNIFICANT_COST and best.settings.get(link) != setting:
            best = best.or_better(trial(best.linear.unknowns, {**best.settings, link: setting}))
    tolerance = np.r_[
        _NEAR_LEVEL * model.full + _LEVEL_TOLERANCE, np.full(len(model.network.zones.names), _FACTOR_TOLERANCE)
    ]
    for _ in range(_MAX_ITERATIONS):
        point = model.clip(prior.unknowns + best.fit.shift)
        moved = np.abs(point - best.linear.unknowns)[: len(tolerance)] > tolerance
        if not moved.any():
            break
        stay = np.flatnonzero(~moved[model.levels])  # each on the side of full that has been found for it
        point[stay] = best.linear.unknowns[stay]
        best = trial(point, best.settings)
    return _posterior(model, prior, values, late.rows, best)


def _augmented_covariance(model: MeasurementModel, prior: Prior, late: LateReadings) -> tuple[Floats, int]:
    """The prior covariance of the state augmented for late readings, and the number of unknowns added."""
    if not late.rows.any():
        return prior.covariance, 0
    tanks = np.arange(len(model.full))
    covariance, added = np.pad(prior.covariance, (0, len(tanks))), model.size + tanks
    covariance[tanks, tanks] += late.unmodelled_variances
    covariance[added, added] = covariance[tanks, added] = covariance[added, tanks] = late.noise_since_read
    return covariance, len(tanks)


def _is_full(model: MeasurementModel, point: Floats) -> Bools:
    return point[model.levels] > model.full - AT_FULL


def _nearby_switches(model: MeasurementModel, now: State, point: Floats) -> Iterator[tuple[str, Setting]]:
    """Each setting of each unseen link that is controlled by a tank near its switching level."""
    tanks = {tank.id: number for number, tank in enumerate(model.network.tanks)}
    unseen = [switch for switch in model.network.switches if switch.link not in now.settings]
    close = {
        switch.link
        for switch in unseen
        if switch.tank and switch.level is not None
        if abs(point[tanks[switch.tank]] - switch.level) < _NEAR_LEVEL * model.full[tanks[switch.tank]]
    }
    return ((switch.link, switch.setting) for switch in unseen if switch.link in close)


def _outlier_hypotheses(
    model: MeasurementModel, weights: SensorWeights, prior: Prior, values: Floats, levels_now: Floats, seconds: Floats
) -> OutlierHypotheses:
    """A level, a zone's demand or a pump may have changed suddenly, or a sensor may have failed."""
    jumps = prior.transition.copy()
    jumps[:, model.levels] = np.eye(model.size)[:, model.levels] * (model.full - model.empty)
    jumps[:, model.factors] *= _FACTOR_JUMP
    jumps[:, model.wear] *= _WEAR_JUMP
    # Pressures share the model's errors, so they may overrule only a gauge that has left the predicted level.
    # If nothing contradicts it, even that is believed, but for an unlikely rise: trusting that could drain the tank.
    tanks = weights.tanks[weights.gauges]
    read, full = values[weights.gauges], model.full[tanks]
    innovations = levels_now[weights.gauges] - prior.unknowns[tanks]  # a late reading is carried forward to now
    gate = _GATE_SDS * np.sqrt(np.diag(prior.covariance)[tanks])
    odds = np.where(np.abs(innovations) > gate + _GATE_MARGIN * full, -_GAUGE_LOG_ODDS, -np.inf)
    likely = _GATE_MARGIN * full + _LIKELY_RISE * model.fastest_rises[tanks] * np.maximum(seconds[weights.gauges], 1)
    likely = np.where(read > _READS_FULL * full, np.minimum(likely, _LIKELY_RISE_TO_FULL * full), likely)
    odds[innovations > gate + likely] = _GAUGE_LOG_ODDS
    redundant = np.bincount(tanks[~np.isnan(read)], minlength=len(model.full))[tanks] > 1
    sensor_log_odds = np.zeros(len(values))
    sensor_log_odds[weights.gauges] = np.where(redundant, np.maximum(odds, -_GAUGE_LOG_ODDS), odds)
    return OutlierHypotheses(jumps, sensor_log_odds)


def _posterior(model: MeasurementModel, prior: Prior, values: Floats, late: Bools, trial: _CandidateFit) -> Correction:
    linear, fit, used = trial.linear, trial.fit, trial.used
    unknowns = model.clip(prior.unknowns + fit.shift)
    modelled = linear.readings_at(unknowns)
    normalised, fitted_variances = np.full((2, len(values)), np.nan)
    suspects = np.zeros(len(values), bool)
    normalised[used], suspects[used] = fit.normalised, fit.suspects
    fitted_variances[used] = np.where(fit.suspects, np.nan, fit.fitted_variances)
    supplied = linear.readings > CUT_OFF_PRESSURE
    predicted = np.where(supplied, linear.readings_at(prior.unknowns), 0.0)
    residuals = np.where(late, values - trial.late_fitted, np.where(supplied, values - modelled, np.nan))
    modelled = np.where(supplied, modelled, 0.0)
    return Correction(
        unknowns,
        fit.covariance,
        linear,
        trial.settings,
        predicted,
        modelled,
        residuals,
        normalised,
        fitted_variances,
        suspects,
    )
