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


class Numbering:
    """Hands out the numbers of variables, or of rows, in arrays of any shape."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> Ints:
        self.count += prod(shape)
        return np.arange(self.count - prod(shape), self.count).reshape(shape)


class Pattern:
    """A sparse matrix whose entries stay where its first `filled` put them. Entries in one place add up."""

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = rows, columns
        self._layout: tuple[Ints, Ints, Ints] | None = None

    def filled(self, *entries: Entries) -> sparse.csc_matrix:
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
class Program:
    curvature: sparse.csc_matrix  # the upper triangle of P
    slopes: Floats
    rows: sparse.csc_matrix
    low: Floats
    high: Floats


class Osqp:
    """For a sequence of like programs, each started from the answer to the last."""

    def __init__(self, tolerance: float, most_iterations: int) -> None:
        self._settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": most_iterations, "verbose": False}
        self._solver: osqp.OSQP | None = None

    def solve(self, program: Program, start: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """The variables and the rows' multipliers, from a guess at each. Out of iterations, the last iterate."""
        if self._solver is None:
            self._solver = osqp.OSQP()
            self._solver.setup(
                *(program.curvature, program.slopes, program.rows, program.low, program.high),
                adaptive_rho_interval=50,  # by default it follows the clock, and runs could not be repeated
                **self._settings,
            )
        else:
            self._solver.update(Px=program.curvature.data, Ax=program.rows.data)
            self._solver.update(q=program.slopes, l=program.low, u=program.high)
        self._solver.warm_start(*start)
        result = self._solver.solve(raise_error=False)
        if "infeasible" in result.info.status or not np.isfinite(result.x).all():
            self._solver = None
            raise SolverError(f"OSQP ends with: {result.info.status}")
        return result.x.copy(), result.y.copy()


class Piqp:
    """For larger programs, to a fine tolerance. The first `equalities` rows hold exactly, and `least` bounds x."""

    def __init__(self, equalities: int, least: Floats) -> None:
        self._equalities, self._least = equalities, least
        self._solver: piqp.SparseSolver | None = None

    def solve(self, program: Program) -> Floats:
        """The last iterate, whatever the solver says of it: its verdicts can be wrong, so the caller must check."""
        split = self._equalities
        data = {
            "P": program.curvature,
            "c": program.slopes,
            "A": program.rows[:split],
            "b": program.low[:split],
            "G": program.rows[split:],
            "h_l": program.low[split:],
            "h_u": program.high[split:],
            "x_l": self._least,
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
