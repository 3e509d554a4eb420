"""The head across the main, from the station's flow and the zone's demand (equation 6)."""

import numpy as np
from numpy.typing import ArrayLike

from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from domain.arrays import Floats

TERMS = 5
_RIDGE = 1e-5  # of the friction terms' weight: on/off data cannot tell the third from the fourth


def pressure_terms(flow: ArrayLike, demand: ArrayLike) -> Floats:
    """The five terms, along a new last axis."""
    supply, onward = np.broadcast_arrays(flow, np.subtract(flow, demand))
    terms = abs(supply) * supply, abs(onward) * onward, abs(supply) * onward, abs(onward) * supply
    return np.stack([*terms, np.ones(supply.shape)], axis=-1)


def fit_pressure(fit: RecursiveLeastSquares, flows: Floats, demands: Floats, heads: Floats) -> RecursiveLeastSquares:
    """`heads` are the station's, less the tank's level."""
    terms = pressure_terms(flows, demands)
    weight = np.trace(fit.information[:-1, :-1]) + np.sum(terms[:, :-1] ** 2)
    return fit.adding(terms, heads, np.diag([_RIDGE * weight / (TERMS - 1)] * (TERMS - 1) + [0.0]))
