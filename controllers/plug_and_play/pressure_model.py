"""The head across the main, from the station's flow and the zone's demand (Kallesøe et al., equation 6)."""

import numpy as np
from numpy.typing import ArrayLike

from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from domain.arrays import Floats

TERMS = 5
_RIDGE = 1e-5  # of the friction terms' weight: on/off data cannot tell the third from the fourth


def pressure_terms(flow: ArrayLike, demand: ArrayLike) -> Floats:
    """Evaluate the regressors of the pressure model (Kallesøe et al., equation 6).

    Parameters
    ----------
    flow, demand : array_like
        The station's flow q and the first zone's demand d, in m3/s. They are broadcast together.

    Returns
    -------
    ndarray, shape (..., 5)
        With n = q - d, the terms ``|q| q``, ``|n| n``, ``|q| n``, ``|n| q`` and 1.
    """
    supply, net_flow = np.broadcast_arrays(flow, np.subtract(flow, demand))
    terms = abs(supply) * supply, abs(net_flow) * net_flow, abs(supply) * net_flow, abs(net_flow) * supply
    return np.stack([*terms, np.ones(supply.shape)], axis=-1)


def fit_pressure(fit: RecursiveLeastSquares, flows: Floats, demands: Floats, heads: Floats) -> RecursiveLeastSquares:
    """Update the pressure model by ridge regression (Kallesøe et al., equation 13).

    Parameters
    ----------
    fit : RecursiveLeastSquares
        The fit so far, of `TERMS` parameters.
    flows, demands : ndarray, shape (n,)
        The station's flow and the first zone's demand, in m3/s.
    heads : ndarray, shape (n,)
        The head that the station adds, less the tank's level, in m.

    Returns
    -------
    RecursiveLeastSquares
        The new fit.
    """
    terms = pressure_terms(flows, demands)
    weight = np.trace(fit.information[:-1, :-1]) + np.sum(terms[:, :-1] ** 2)
    return fit.updated(terms, heads, np.diag([_RIDGE * weight / (TERMS - 1)] * (TERMS - 1) + [0.0]))
