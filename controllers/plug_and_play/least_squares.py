"""Recursive least squares, fed a batch at a time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from domain.arrays import Floats


@dataclass(frozen=True, eq=False)
class RecursiveLeastSquares:
    """A linear regression in information form. Each update returns a new fit."""

    parameters: Floats
    information: Floats  # the inverse of their covariance, but for the noise's variance

    @classmethod
    def initial(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros((size, size)))

    def forgetting(self, forgetting_factor: float, part: slice = slice(None)) -> Self:
        """Apply exponential forgetting to some parameters, without losing the marginal information on the others.

        Parameters
        ----------
        forgetting_factor : float
            The share of the information on those parameters that is kept, from 0 to 1.
        part : slice
            The parameters to forget; by default, all of them.

        Returns
        -------
        RecursiveLeastSquares
            The same parameters, with less information.
        """
        cross = self.information[:, part]
        through_part = cross @ np.linalg.pinv(cross[part], rcond=1e-10, hermitian=True) @ cross.T
        information = self.information - (1 - forgetting_factor) * through_part
        return type(self)(self.parameters, (information + information.T) / 2)

    def updated(self, terms: Floats, values: Floats, penalty: Floats) -> Self:
        """Update the regularised least-squares estimate with a batch of observations.

        Parameters
        ----------
        terms : ndarray, shape (observations, parameters)
            The regressors.
        values : ndarray, shape (observations,)
            The observed values.
        penalty : ndarray, shape (parameters, parameters)
            A Tikhonov matrix, which settles what the data leave open. It is not added to the stored information.

        Returns
        -------
        RecursiveLeastSquares
            The new fit.
        """
        information = self.information + terms.T @ terms
        gradient = terms.T @ (values - terms @ self.parameters) - penalty @ self.parameters
        scale = np.sqrt(np.maximum(np.diag(information + penalty), 1e-30))
        step = np.linalg.lstsq((information + penalty) / np.outer(scale, scale), gradient / scale, rcond=1e-10)[0]
        return type(self)(self.parameters + step / scale, information)
