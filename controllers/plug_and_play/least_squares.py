"""Recursive least squares, fed a batch at a time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from domain.arrays import Floats


@dataclass(frozen=True, eq=False)
class RecursiveLeastSquares:
    parameters: Floats
    information: Floats  # the inverse of their covariance, but for the noise's variance

    @classmethod
    def blank(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros((size, size)))

    def forgetting(self, keep: float, part: slice = slice(None)) -> Self:
        """Trust `part` of the parameters less, and lose nothing of what is known of the others."""
        cross = self.information[:, part]
        through_part = cross @ np.linalg.pinv(cross[part], rcond=1e-10, hermitian=True) @ cross.T
        information = self.information - (1 - keep) * through_part
        return type(self)(self.parameters, (information + information.T) / 2)

    def adding(self, terms: Floats, values: Floats, penalty: Floats) -> Self:
        """Fit `values` too. The quadratic form `penalty` settles what the data leave open."""
        information = self.information + terms.T @ terms
        pull = terms.T @ (values - terms @ self.parameters) - penalty @ self.parameters
        scale = np.sqrt(np.maximum(np.diag(information + penalty), 1e-30))
        step = np.linalg.lstsq((information + penalty) / np.outer(scale, scale), pull / scale, rcond=1e-10)[0]
        return type(self)(self.parameters + step / scale, information)
