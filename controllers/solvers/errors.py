"""The one error of all the solvers."""


class SolverError(RuntimeError):
    """A linear or quadratic program has no solution, or its solver did not find one in time."""
