"""A linear program that grows and is solved again from its last basis."""

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.solvers.errors import SolverError
from domain.arrays import Floats, Ints

_MAX_ITERATIONS = 200_000
_NEGLIGIBLE = 1e-7  # a coefficient no larger is left out of a dense row


class LinearProgram:
    """Minimises c @ x subject to lower <= A @ x <= upper and to bounds on x, with HiGHS.

    Parameters
    ----------
    cost_scale
        Costs are divided by this on the way in, and the objective and duals multiplied by it on the way out.
    """

    def __init__(self, cost_scale: float) -> None:
        self._highs = highspy.Highs()
        self._scale = cost_scale
        for option, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
            self._highs.setOptionValue(option, value)
        self._highs.setOptionValue("simplex_iteration_limit", _MAX_ITERATIONS)
        self.variables = 0
        self.rows = 0

    def add_variables(self, costs: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> Ints:
        """Add a variable for each cost.

        Parameters
        ----------
        costs
            The objective's coefficients, in any shape.
        lower, upper
            The bounds, which are broadcast to that shape.

        Returns
        -------
        ndarray
            The variables' numbers, in the shape of `costs`.
        """
        costs = np.asarray(costs, float)
        lower, upper = _broadcast_flat(lower, costs.shape), _broadcast_flat(upper, costs.shape)
        nothing = np.zeros(0, np.int32)
        self._highs.addCols(costs.size, costs.ravel() / self._scale, lower, upper, 0, nothing, nothing, np.zeros(0))
        self.variables += costs.size
        return np.arange(self.variables - costs.size, self.variables).reshape(costs.shape)

    def add_rows(self, columns: Ints, coefficients: Floats, lower: ArrayLike, upper: ArrayLike = np.inf) -> Ints:
        """Add the constraints lower <= sum(coefficients * x[columns]) <= upper.

        Parameters
        ----------
        columns : ndarray, shape (terms,) or (rows, terms)
            The variables' numbers: the same for all rows, or their own for each.
        coefficients : ndarray, shape (rows, terms)
            The coefficients.
        lower, upper
            The bounds, which are broadcast to (rows,).

        Returns
        -------
        ndarray, shape (rows,)
            The rows' numbers.
        """
        count = len(coefficients)
        kept = np.abs(coefficients) > _NEGLIGIBLE
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        numbers = np.broadcast_to(columns, coefficients.shape)[kept]
        return self._add(count, starts, numbers, coefficients[kept], lower, upper)

    def add_sparse_rows(self, matrix: sparse.csr_array, lower: ArrayLike, upper: ArrayLike = np.inf) -> Ints:
        """Add lower <= matrix @ x <= upper, with `matrix` of shape (rows, variables), and return the rows' numbers."""
        return self._add(matrix.shape[0], matrix.indptr, matrix.indices, matrix.data, lower, upper)

    def set_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = _broadcast_flat(lower, columns.shape), _broadcast_flat(upper, columns.shape)
        self._highs.changeColsBounds(columns.size, columns.ravel().astype(np.int32), lower, upper)

    def solve(self) -> Floats:
        """Return the optimal x, (variables,), or raise `SolverError` if a second try from no basis fails too."""
        self._highs.run()
        if not self._solved():  # a stale basis can be to blame
            self._highs.clearSolver()
            self._highs.setOptionValue("presolve", "on")
            self._highs.run()
        if not self._solved():
            raise SolverError(self._highs.modelStatusToString(self._highs.getModelStatus()))
        return np.array(self._highs.getSolution().col_value)

    @property
    def cost(self) -> float:
        return self._highs.getObjectiveValue() * self._scale

    def duals(self) -> tuple[Floats, Floats]:
        """Each variable's reduced cost, and each row's price."""
        solution = self._highs.getSolution()
        return np.array(solution.col_dual) * self._scale, np.array(solution.row_dual) * self._scale

    def _solved(self) -> bool:
        status = highspy.HighsModelStatus
        return self._highs.getModelStatus() in (status.kOptimal, status.kModelEmpty)

    def _add(self, count: int, starts: Ints, numbers: Ints, values: Floats, lower: ArrayLike, upper: ArrayLike) -> Ints:
        lower, upper = _broadcast_flat(lower, (count,)), _broadcast_flat(upper, (count,))
        status = self._highs.addRows(
            count, lower, upper, len(values), starts[:-1].astype(np.int32), numbers.astype(np.int32), values
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("a row is not finite")
        self.rows += count
        return np.arange(self.rows - count, self.rows)


def _broadcast_flat(bound: ArrayLike, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(np.asarray(bound, float), shape).flatten()
