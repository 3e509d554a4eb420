"""Quadratic programs that keep their structure from one solve to the next: least x'Px / 2 + q'x, low <= Ax <= high."""

from dataclasses import dataclass
from math import prod

import numpy as np
import osqp
import piqp
from numpy.typing import ArrayLike
from scipy import sparse

from controllers.solvers.errors import SolverError
from domain.arrays import Floats, Ints

Entries = tuple[ArrayLike, ArrayLike, ArrayLike]  # rows, columns and values, which broadcast together


class IndexAllocator:
    """Allocates consecutive indices of variables, or of constraints, in arrays of any shape."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> Ints:
        self.count += prod(shape)
        return np.arange(self.count - prod(shape), self.count).reshape(shape)


class SparsityPattern:
    """A sparse matrix whose entries stay where its first `filled` put them. Entries in one place add up."""

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = rows, columns
        self._layout: tuple[Ints, Ints, Ints] | None = None

    def filled(self, *entries: Entries) -> sparse.csc_matrix:
        """Assemble the matrix. Every call must give the same rows and columns in the same order.

        Parameters
        ----------
        *entries : Entries
            Blocks of row indices, column indices and values. The three arrays of a block broadcast together.

        Returns
        -------
        scipy.sparse.csc_matrix
            The matrix, with zeros stored so that its pattern does not change.
        """
        blocks = [np.broadcast_arrays(*entry) for entry in entries]
        if self._layout is None:
            places = np.concatenate([(columns * self._shape[0] + rows).ravel() for rows, columns, _ in blocks])
            places, slots = np.unique(places, return_inverse=True)
            columns, rows = np.divmod(places, self._shape[0])
            self._layout = slots, rows, np.searchsorted(columns, np.arange(self._shape[1] + 1))
        slots, rows, column_starts = self._layout
        values = np.bincount(slots, np.concatenate([values.ravel() for *_, values in blocks]))
        return sparse.csc_matrix((values, rows, column_starts), self._shape)


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """Minimise x'Px / 2 + q'x subject to low <= Ax <= high.

    Attributes
    ----------
    hessian : csc_matrix, shape (variables, variables)
        The upper triangle of P.
    gradient : ndarray, shape (variables,)
        The vector q.
    constraints : csc_matrix, shape (rows, variables)
        The matrix A.
    low, high : ndarray, shape (rows,)
        The bounds on Ax, which may be infinite.
    """

    hessian: sparse.csc_matrix
    gradient: Floats
    constraints: sparse.csc_matrix
    low: Floats
    high: Floats


class Osqp:
    """For a sequence of like programs, each started from the answer to the last."""

    def __init__(self, tolerance: float, max_iterations: int) -> None:
        self._settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": max_iterations, "verbose": False}
        self._solver: osqp.OSQP | None = None

    def solve(self, program: QuadraticProgram, start: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """Solve by ADMM from a warm start. If the iterations run out, the last iterate is returned.

        Parameters
        ----------
        program : QuadraticProgram
            It must have the same sparsity pattern in each call.
        start : tuple of ndarray
            A guess at the variables and at the multipliers.

        Returns
        -------
        variables : ndarray, shape (variables,)
            The primal solution.
        multipliers : ndarray, shape (rows,)
            The dual solution.

        Raises
        ------
        SolverError
            If OSQP finds the program infeasible, or its solution is not finite.
        """
        if self._solver is None:
            self._solver = osqp.OSQP()
            self._solver.setup(
                *(program.hessian, program.gradient, program.constraints, program.low, program.high),
                adaptive_rho_interval=50,  # by default it follows the clock, and runs could not be repeated
                **self._settings,
            )
        else:
            self._solver.update(Px=program.hessian.data, Ax=program.constraints.data)
            self._solver.update(q=program.gradient, l=program.low, u=program.high)
        self._solver.warm_start(*start)
        result = self._solver.solve(raise_error=False)
        if "infeasible" in result.info.status or not np.isfinite(result.x).all():
            self._solver = None
            raise SolverError(f"OSQP ends with: {result.info.status}")
        return result.x.copy(), result.y.copy()


class Piqp:
    """An interior-point solver, for larger programs and a fine tolerance.

    Parameters
    ----------
    equalities : int
        How many of the first rows are equalities, with `low` as their right-hand side.
    lower_bounds : ndarray, shape (variables,)
        The lower bounds on x.
    """

    def __init__(self, equalities: int, lower_bounds: Floats) -> None:
        self._equalities, self._lower_bounds = equalities, lower_bounds
        self._solver: piqp.SparseSolver | None = None

    def solve(self, program: QuadraticProgram) -> Floats:
        """Solve the program. PIQP's status can be wrong and is ignored, so the caller must check the result.

        Parameters
        ----------
        program : QuadraticProgram
            It must have the same sparsity pattern in each call.

        Returns
        -------
        ndarray, shape (variables,)
            The last iterate.
        """
        split = self._equalities
        data = {
            "P": program.hessian,
            "c": program.gradient,
            "A": program.constraints[:split],
            "b": program.low[:split],
            "G": program.constraints[split:],
            "h_l": program.low[split:],
            "h_u": program.high[split:],
            "x_l": self._lower_bounds,
        }
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            settings = self._solver.settings
            settings.eps_abs, settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-6, 1e-4, 1e-5
            # With its defaults, rounding errors derail about one solve in fifty just short of the answer.
            settings.reg_lower_limit, settings.reg_finetune_lower_limit = 1e-9, 1e-10
            settings.iterative_refinement_always_enabled = True
            settings.max_iter = 100
            # The limits are soft, so a verdict of infeasible could only be false.
            settings.eps_primal_inf = settings.eps_dual_inf = 1e-30
            self._solver.setup(**data)
        else:
            self._solver.update(**data)
        self._solver.solve()
        return np.array(self._solver.result.x)
