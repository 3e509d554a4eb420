"""Weighted least squares with a prior, which looks for the likeliest cause when the readings do not fit."""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats

_EVIDENCE = 6.0  # the log of the odds at which a surprise is believed: about four standard deviations
_MOST_SURPRISES = 40


@dataclass(frozen=True, eq=False)
class Surprises:
    """What may have happened that the prior does not allow for."""

    jumps: Floats  # (unknowns, causes): one standard deviation of each sudden change
    sensor_odds: Floats  # the log of the odds that each has failed, against any other cause


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    shift: Floats  # of the unknowns, from the prior
    covariance: Floats
    residuals: Floats
    explained: Floats  # the variance of each fitted value
    normalised: Floats  # each residual in its own standard deviations; a suspect's, as if it had been left out
    suspects: Bools
    surprises: int  # sudden changes and suspects
    misfit: float  # for comparing fits of the same readings


def fit_readings(
    prior: Floats, slopes: Floats, innovations: Floats, variances: Floats, surprises: Surprises
) -> LeastSquaresFit:
    """`prior` is the unknowns' covariance, and `innovations` are the readings less what the prior predicts.

    While a sudden change or a failed sensor explains the residuals much better than chance, the best such cause has
    its variance widened and the fit is repeated. For sensors alone this is the largest normalised residual test.
    """
    widened = variances.copy()
    suspects = np.zeros(len(variances), bool)
    signatures = slopes @ surprises.jumps
    causes = surprises.jumps.shape[1]
    tried = np.zeros(causes + len(variances), bool)
    while True:
        weighted = slopes / widened[:, None]
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ (slopes.T @ weighted), prior)
        covariance = (covariance + covariance.T) / 2
        shift = covariance @ (weighted.T @ innovations)
        residuals = innovations - slopes @ shift
        explained = np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0)
        spare = np.maximum(widened - explained, 1e-9 * widened)

        # For each cause: how hard the residuals pull towards it, and how well they could tell its size.
        absorbed = weighted.T @ signatures
        pull = np.r_[signatures.T @ (residuals / widened), residuals / widened]
        known = (signatures**2).T @ (1 / widened) - (absorbed * (covariance @ absorbed)).sum(axis=0)
        precision = np.maximum(np.r_[known, spare / widened**2], 1e-12)
        # A sensor can fail by any amount, but a jump must be of a likely size.
        sizes = np.r_[np.ones(causes), np.maximum(100 * variances, (pull / precision)[causes:] ** 2)]
        evidence = (pull**2 * sizes / (1 + precision * sizes) - np.log1p(precision * sizes)) / 2
        evidence[tried | (evidence < _EVIDENCE)] = -np.inf
        evidence[causes:] += surprises.sensor_odds
        if not np.isfinite(evidence).any() or tried.sum() >= _MOST_SURPRISES:
            break
        best = int(np.argmax(evidence))
        tried[best] = True
        if best < causes:
            prior = prior + np.outer(surprises.jumps[:, best], surprises.jumps[:, best])
        else:
            suspects[best - causes] = True
            widened[best - causes] += 1e4 * sizes[best]
    normalised = residuals / np.sqrt(np.where(suspects, variances + explained, spare))
    misfit = float(innovations @ (residuals / widened)) + 2 * _EVIDENCE * tried.sum()
    return LeastSquaresFit(shift, covariance, residuals, explained, normalised, suspects, int(tried.sum()), misfit)
