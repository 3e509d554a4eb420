"""One Gauss-Newton step of the hydraulic fit, by iteratively reweighted least squares with Cauchy's loss."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from domain.arrays import Bools, Floats
from estimation.calibration.record import MAD_TO_SD

_REWEIGHTINGS = 6
_OUTLIER = 2.5  # standard deviations, at which Cauchy's weight is a half
_WEIGHT = 0.25  # of each row, since the model's own errors are alike from one row to the next
_WIDE = 10.0  # times its prior's scale, at which a pressure's offset starts


@dataclass(frozen=True, eq=False)
class Linearised:
    """Measurements and their derivatives. The nuisance unknowns are each row's own: its levels and demand factors."""

    residuals: Floats  # (rows, measurements): measured less modelled
    valid: Bools  # (rows, measurements)
    least_sd: Floats  # (rows, measurements)
    slopes: Floats  # (rows, measurements, unknowns)
    offset_slopes: Floats  # (rows, sensors); the sensors are the first measurements
    nuisance_slopes: Floats  # (rows, measurements, nuisance)
    nuisance_means: Floats  # (rows, nuisance), from the point of linearisation
    nuisance_sd: Floats  # (rows, nuisance)


@dataclass(frozen=True, eq=False)
class RobustStep:
    change: Floats  # (unknowns,)
    covariance: Floats  # (unknowns, unknowns)
    offsets: Floats  # (sensors,)
    noise: Floats  # (measurements,): standard deviations
    nuisance: Floats  # (rows, nuisance), from the point of linearisation


def robust_step(
    linear: Linearised, mean: Floats, information: Floats, offset_sd: Floats, wide: Bools, last: RobustStep | None
) -> RobustStep:
    """Solve the linearised problem, and learn each measurement's noise from its residuals on the way.

    Parameters
    ----------
    linear : Linearised
        The problem.
    mean, information : ndarray, shapes (unknowns,) and (unknowns, unknowns)
        The prior's mean, from the point of linearisation, and its inverse covariance.
    offset_sd : ndarray, shape (sensors,)
        The scale of each offset's Cauchy prior.
    wide : ndarray of bool, shape (sensors,)
        Which offsets start free. The others must earn their freedom, since they can mimic a pump's wear.
    last : RobustStep or None
        The step before, for its noise and offsets.
    """
    size, sensors = len(mean), len(offset_sd)
    offsets = np.zeros((*linear.residuals.shape, sensors))
    offsets[:, np.arange(sensors), np.arange(sensors)] = linear.offset_slopes
    slopes, local = np.concatenate([linear.slopes, offsets], axis=2), linear.nuisance_slopes
    targets = linear.residuals - np.einsum("nmz,nz->nm", local, linear.nuisance_means)
    noise = last.noise if last else _scatter(targets, linear.valid)
    variances = (offset_sd**2 + last.offsets**2) / 2 if last else (np.where(wide, _WIDE, 1.0) * offset_sd) ** 2
    weights = linear.valid / np.maximum(noise, linear.least_sd) ** 2
    flat = slopes.reshape(-1, size + sensors)
    for _ in range(_REWEIGHTINGS):
        weighted, inverse = _eliminate(linear, weights)
        # Each row's slopes, less what its own nuisance unknowns could do instead.
        unshared = weights[:, :, None] * slopes - weighted @ (inverse @ (weighted.transpose(0, 2, 1) @ slopes))
        unshared = _WEIGHT * unshared.reshape(flat.shape)
        covariance = np.linalg.inv(unshared.T @ flat + block_diag(information, np.diag(1 / variances)))
        change = covariance @ (unshared.T @ targets.ravel() + np.r_[information @ mean, np.zeros(sensors)])
        nuisance, residuals = _fit_nuisance(linear, weighted, inverse, targets - slopes @ change)
        leverage = np.clip(((weighted @ inverse) * local).sum(axis=2), 0, 0.95)
        noise = _scatter(residuals / np.sqrt(1 - leverage), linear.valid)
        weights = linear.valid / (np.maximum(noise, linear.least_sd) ** 2 + (residuals / _OUTLIER) ** 2)
        variances = (offset_sd**2 + change[size:] ** 2 + np.diag(covariance)[size:]) / 2
    return RobustStep(change[:size], covariance[:size, :size], change[size:], noise, nuisance + linear.nuisance_means)


def held_out_losses(linear: Linearised, step: RobustStep) -> Floats:
    """Each row's negative log likelihood, up to a constant, with only its own nuisance unknowns fitted."""
    targets = linear.residuals.copy()
    targets[:, : len(step.offsets)] -= linear.offset_slopes * step.offsets
    sd = np.maximum(step.noise, linear.least_sd)
    weights = linear.valid / sd**2
    for _ in range(_REWEIGHTINGS):
        nuisance, residuals = _fit_nuisance(linear, *_eliminate(linear, weights), targets)
        weights = linear.valid / (sd**2 + (residuals / _OUTLIER) ** 2)
    misfit = _OUTLIER**2 * np.log1p((residuals / sd / _OUTLIER) ** 2) * linear.valid
    return (misfit.sum(axis=1) + ((nuisance / linear.nuisance_sd) ** 2).sum(axis=1)) / 2


def _eliminate(linear: Linearised, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted nuisance slopes, and the covariance of each row's nuisance unknowns."""
    local = linear.nuisance_slopes
    weighted = local * weights[:, :, None]
    prior = np.eye(local.shape[2]) / linear.nuisance_sd[:, None, :] ** 2
    return weighted, np.linalg.inv(weighted.transpose(0, 2, 1) @ local + prior).astype(float)


def _fit_nuisance(linear: Linearised, weighted: Floats, inverse: Floats, targets: Floats) -> tuple[Floats, Floats]:
    nuisance = np.einsum("nyz,nz->ny", inverse, np.einsum("nmz,nm->nz", weighted, targets))
    return nuisance, targets - np.einsum("nmz,nz->nm", linear.nuisance_slopes, nuisance)


def _scatter(residuals: Floats, valid: Bools) -> Floats:
    """A robust standard deviation for each column, which is 0 where it has no valid entry."""
    columns = (np.abs(column[own]) for column, own in zip(residuals.T, valid.T, strict=True))
    return MAD_TO_SD * np.array([np.median(column) if len(column) else 0.0 for column in columns])
