"""Weighted least squares with a Gaussian prior, and likelihood-ratio tests for outliers and sudden changes."""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Bools, Floats

_LOG_RATIO_THRESHOLD = 6.0  # the log likelihood ratio that accepts a hypothesis: about four standard deviations
_MAX_OUTLIERS = 40
_LEAST_REDUNDANCY = 1e-9  # the least variance of a residual, as a share of that of its reading
_LEAST_FAILURE_VARIANCE = 100  # of a failed sensor, in its own noise variances
_OUTLIER_INFLATION = 1e4  # on the variance of a failure, so that the reading has next to no weight


@dataclass(frozen=True, eq=False)
class OutlierHypotheses:
    """The alternatives to the prior that are tested: a jump in the unknowns, or the failure of a sensor."""

    jumps: Floats  # (unknowns, causes): one standard deviation of each sudden change
    sensor_log_odds: Floats  # (readings,): the prior log odds that each has failed, against any other cause


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    shift: Floats  # of the unknowns, from the prior
    covariance: Floats
    residuals: Floats
    fitted_variances: Floats  # the variance of each fitted value
    normalised: Floats  # each residual in its own standard deviations; a suspect's, as if it had been left out
    suspects: Bools
    outliers: int  # how many jumps and failed sensors were accepted
    cost: float  # the weighted sum of squares, plus a penalty for each of `outliers`


def fit_readings(
    prior: Floats, jacobian: Floats, innovations: Floats, variances: Floats, hypotheses: OutlierHypotheses
) -> LeastSquaresFit:
    """Solve the linear weighted least-squares problem with a prior, which is the Kalman measurement update.

    With prior covariance P, Jacobian H, innovations v and diagonal measurement covariance R, the shift d is

        argmin  d' inv(P) d + (v - H d)' inv(R) (v - H d)

    While a jump or a failed sensor passes the likelihood-ratio test, the likeliest has its variance inflated and
    the fit is repeated. For sensors alone this is the largest normalised residual test.

    Parameters
    ----------
    prior : (unknowns, unknowns) array
        P, in the unknowns' units squared. It may be singular.
    jacobian : (readings, unknowns) array
        H, the derivative of each reading by each unknown.
    innovations : (readings,) array
        v, the readings less what the prior predicts, in SI units.
    variances : (readings,) array
        The diagonal of R.
    hypotheses : OutlierHypotheses
        The jumps and sensor failures to test.

    Returns
    -------
    LeastSquaresFit
        The shift d, the posterior covariance, and the residual of each reading.
    """
    inflated = variances.copy()
    suspects = np.zeros(len(variances), bool)
    signatures = jacobian @ hypotheses.jumps
    jump_count = hypotheses.jumps.shape[1]
    accepted = np.zeros(jump_count + len(variances), bool)
    while True:
        weighted = jacobian / inflated[:, None]
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ (jacobian.T @ weighted), prior)
        covariance = (covariance + covariance.T) / 2
        shift = covariance @ (weighted.T @ innovations)
        residuals = innovations - jacobian @ shift
        fitted_variances = np.maximum(((jacobian @ covariance) * jacobian).sum(axis=1), 0)
        residual_variances = np.maximum(inflated - fitted_variances, _LEAST_REDUNDANCY * inflated)

        # For each jump and then each sensor: the score, and the Fisher information on its size.
        absorbed = weighted.T @ signatures
        score = np.r_[signatures.T @ (residuals / inflated), residuals / inflated]
        jump_information = (signatures**2).T @ (1 / inflated) - (absorbed * (covariance @ absorbed)).sum(axis=0)
        information = np.maximum(np.r_[jump_information, residual_variances / inflated**2], 1e-12)
        # A sensor can fail by any amount, but a jump must be of a likely size.
        failure_sizes = (score / information)[jump_count:]
        size_variances = np.r_[np.ones(jump_count), np.maximum(_LEAST_FAILURE_VARIANCE * variances, failure_sizes**2)]
        log_ratio = (
            score**2 * size_variances / (1 + information * size_variances) - np.log1p(information * size_variances)
        ) / 2
        log_ratio[accepted | (log_ratio < _LOG_RATIO_THRESHOLD)] = -np.inf
        log_ratio[jump_count:] += hypotheses.sensor_log_odds
        if not np.isfinite(log_ratio).any() or accepted.sum() >= _MAX_OUTLIERS:
            break
        best = int(np.argmax(log_ratio))
        accepted[best] = True
        if best < jump_count:
            prior = prior + np.outer(hypotheses.jumps[:, best], hypotheses.jumps[:, best])
        else:
            suspects[best - jump_count] = True
            inflated[best - jump_count] += _OUTLIER_INFLATION * size_variances[best]
    normalised = residuals / np.sqrt(np.where(suspects, variances + fitted_variances, residual_variances))
    cost = float(innovations @ (residuals / inflated)) + 2 * _LOG_RATIO_THRESHOLD * accepted.sum()
    return LeastSquaresFit(
        shift, covariance, residuals, fitted_variances, normalised, suspects, int(accepted.sum()), cost
    )
