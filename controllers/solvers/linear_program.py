"""A linear program that grows and is solved again from its last basis."""

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.solvers.errors import SolverError
from domain.arrays import Floats, Ints


class LinearProgram:
    """Minimises with HiGHS. Costs are divided by `cost_scale` on the way in, and duals multiplied on the way out."""

    def __init__(self, cost_scale: float) -> None:
        self._highs = highspy.Highs()
        self._scale = cost_scale
        for option, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
            self._highs.setOptionValue(option, value)
        self._highs.setOptionValue("simplex_iteration_limit", 200_000)
        self.variables = 0
        self.rows = 0

    def add_variables(self, costs: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> Ints:
        """Returns their numbers, in the shape of `costs`."""
        costs = np.asarray(costs, float)
        lower, upper = _spread(lower, costs.shape), _spread(upper, costs.shape)
        nothing = np.zeros(0, np.int32)
        self._highs.addCols(costs.size, costs.ravel() / self._scale, lower, upper, 0, nothing, nothing, np.zeros(0))
        self.variables += costs.size
        return np.arange(self.variables - costs.size, self.variables).reshape(costs.shape)

    def add_rows(self, columns: Ints, coefficients: Floats, lower: ArrayLike, upper: ArrayLike = np.inf) -> Ints:
        """A row for each row of `coefficients`, over `columns`: the same for all rows, or a row of them for each."""
        count = len(coefficients)
        kept = np.abs(coefficients) > 1e-7
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        numbers = np.broadcast_to(columns, coefficients.shape)[kept]
        return self._add(count, starts, numbers, coefficients[kept], lower, upper)

    def add_sparse_rows(self, matrix: sparse.csr_array, lower: ArrayLike, upper: ArrayLike = np.inf) -> Ints:
        return self._add(matrix.shape[0], matrix.indptr, matrix.indices, matrix.data, lower, upper)

    def set_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = _spread(lower, columns.shape), _spread(upper, columns.shape)
        self._highs.changeColsBounds(columns.size, columns.ravel().astype(np.int32), lower, upper)

    def solve(self) -> Floats:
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
        lower, upper = _spread(lower, (count,)), _spread(upper, (count,))
        status = self._highs.addRows(
            count, lower, upper, len(values), starts[:-1].astype(np.int32), numbers.astype(np.int32), values
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("a row is not finite")
        self.rows += count
        return np.arange(self.rows - count, self.rows)


def _spread(bound: ArrayLike, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(np.asarray(bound, float), shape).flatten()
