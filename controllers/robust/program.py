"""The search for a policy, in the sparse form of Ürkmez et al. (2025), section III-B."""

from dataclasses import replace

import numpy as np

from controllers.robust.policy import AffinePolicy, UncertainLinearModel
from controllers.solvers.errors import SolverError
from controllers.solvers.quadratic_program import Entries, IndexAllocator, Piqp, QuadraticProgram, SparsityPattern
from domain.arrays import Bools, Floats, Ints

# The cost of a metre beyond a limit for one step, in units of the cost of pumping that metre.
_NOMINAL_PENALTY, _WORST_CASE_PENALTY, _WAIVED_PENALTY = 100.0, 30.0, 0.1
_PREFERRED_END_PENALTY, _REQUIRED_END_PENALTY = 5.0, 500.0
_REGULARISATION = 1e-4  # or a slack, or both parts of a response, could grow for nothing

_MAX_ITERATIONS = 3
_COST_TOLERANCE = 1e-4  # of the cost
_LEVEL_TOLERANCE = 1e-3  # m by which the solver's levels may differ from the model's
_FLOW_TOLERANCE = 1e-3  # of a station's greatest flow, by which the worst case may pass a flow limit
_MIN_RISE = 1e-2  # m in a step at full flow; caps the cost of a metre in a tank that no station moves
_SIGNS = np.array([1.0, -1.0])  # of a positive and a negative part, or of a lower and an upper limit


# The axes of the response variables. A pair is the step of a disturbance and an age; `disturbed` is the tank it hits.
_LEVEL_AXES = "pair disturbed tank sign"
_FLOW_AXES = "pair disturbed station sign"


class PolicyProgram:
    """The QP for an affine disturbance-feedback policy. Its structure is built once for a size.

    Each response to a disturbance is split into a positive and a negative part, whose sum bounds its absolute value
    (equation 24).

    Parameters
    ----------
    steps, tanks, stations : int
        The size of the models that it solves.
    ages : int
        For how many steps each disturbance has feedback gains of its own. With 0 there is no feedback.
    tightening : float
        With no feedback, the number of box half-widths by which the level limits are tightened. 0 is nominal MPC.
    """

    def __init__(self, steps: int, tanks: int, stations: int, ages: int, tightening: float = 0.0) -> None:
        self.size = steps, tanks, stations
        self._ages, self._tightening = ages, tightening
        pairs = [(k, age) for k in range(steps) for age in range(min(ages, steps - 1 - k))]
        self._origin, self._age = np.array(pairs, int).reshape(-1, 2).T
        self._step = self._origin + 1 + self._age

        variables = IndexAllocator()
        self._flows, self._levels = variables.take(steps, stations), variables.take(steps, tanks)
        self._half_widths = variables.take(steps, tanks)  # the box, and what is left of old disturbances
        self._level_backoffs, self._flow_backoffs = variables.take(steps, tanks), variables.take(steps, stations)
        unbounded = variables.count
        self._flow_responses = variables.take(
            len(pairs), tanks, stations, 2
        )  # by pair, disturbed tank, station and sign
        self._level_responses = variables.take(len(pairs), tanks, tanks, 2)
        self._slack, self._worst_slack = variables.take(steps, tanks), variables.take(steps, tanks)
        self._end_slack, self._deficit = variables.take(tanks), variables.take(1)

        rows = IndexAllocator()
        self._balance, self._response_rows = rows.take(steps, tanks), rows.take(len(pairs), tanks, tanks)
        self._half_width_rows, self._level_sums = rows.take(steps, tanks), rows.take(steps, tanks)
        self._flow_sums = rows.take(steps, stations)
        equalities = rows.count
        self._limits, self._worst_limits = rows.take(steps, tanks, 2), rows.take(steps, tanks, 2)
        self._flow_limits, self._end_rows, self._stored = rows.take(steps, stations, 2), rows.take(tanks), rows.take(1)

        self._counts = rows.count, variables.count
        self._rows, self._hessian = SparsityPattern(*self._counts), SparsityPattern(variables.count, variables.count)
        self._solver = Piqp(equalities, np.where(np.arange(variables.count) < unbounded, -np.inf, 0.0))

    def solve(
        self, model: UncertainLinearModel, guess: Floats | None = None, waived: Bools | bool = False
    ) -> AffinePolicy:
        """Find the policy of least nominal cost (equation 13), with soft level limits and hard flow limits.

        The cost need not be convex, so this is a convex-concave procedure: the concave part is linearised at `guess`,
        and then at each solution in turn.

        Parameters
        ----------
        model : UncertainLinearModel
            The dynamics, limits and costs.
        guess : ndarray, shape (steps, stations), optional
            Nominal flows. The default is half of each station's greatest flow.
        waived : bool, or ndarray of shape (tanks,)
            The tanks whose worst-case violations carry only a small penalty.

        Returns
        -------
        AffinePolicy
            The nominal flows and the feedback gains.

        Raises
        ------
        SolverError
            If the solution is not finite, or does not keep to the model or the flow limits.
        """
        flow_units = np.maximum(model.max_flows.max(axis=0), 1e-9)  # flows are solved for as shares of these
        scale = np.tile(flow_units, self.size[0])
        hessian, gradient = model.cost_terms()
        hessian, gradient = hessian * scale * scale[:, None], gradient * scale
        cost_unit = float(np.abs(gradient).mean()) or 1.0
        values, vectors = np.linalg.eigh(hessian / cost_unit)
        convex, concave = ((vectors * part) @ vectors.T for part in (values.clip(0), values.clip(None, 0)))

        upper = np.triu_indices(len(scale))
        input_matrix = model.input_matrix * flow_units
        program = QuadraticProgram(
            self._hessian.filled((*upper, convex[upper])),
            self._linear_costs(model, input_matrix, gradient.reshape(self._flows.shape), cost_unit, waived),
            self._rows.filled(
                *self._nominal_entries(model, input_matrix), *self._response_entries(model, input_matrix, flow_units)
            ),
            *self._bounds(model, flow_units),
        )
        shares = np.full(len(scale), 0.5) if guess is None else guess.ravel() / scale
        for _ in range(_MAX_ITERATIONS):
            costs = program.gradient.copy()
            costs[: len(scale)] += concave @ shares
            solution = self._solver.solve(replace(program, gradient=costs))
            moved, shares = solution[: len(scale)] - shares, solution[: len(scale)]
            linearisation_error = -moved @ concave @ moved / 2
            if not linearisation_error > _COST_TOLERANCE * len(scale):
                break
        return self._checked_policy(model, solution, flow_units)

    def _checked_policy(self, model: UncertainLinearModel, solution: Floats, flow_units: Floats) -> AffinePolicy:
        """Read the policy from the solution, and check it against the model without relying on the solver."""
        steps, tanks, stations = self.size
        if not np.isfinite(solution).all():
            raise SolverError("PIQP gives no numbers")
        feedback = np.zeros((steps, self._ages, stations, tanks))
        half_widths = np.maximum(solution[self._half_widths][self._origin], 1e-9)
        flow_gains = solution[self._flow_responses] @ _SIGNS * flow_units / half_widths[:, :, None]
        feedback[self._origin, self._age] = flow_gains.transpose(0, 2, 1)
        policy = AffinePolicy(solution[self._flows] * flow_units, feedback)
        model_residual = np.abs(model.levels(policy.flows)[1:] - model.start_levels - solution[self._levels]).max()
        if model_residual > _LEVEL_TOLERANCE or policy.excess(model)[1] > _FLOW_TOLERANCE:
            raise SolverError("PIQP's answer does not keep to the model or the flow limits")
        return replace(policy, flows=np.clip(policy.flows, model.min_flows, model.max_flows))

    def _linear_costs(
        self,
        model: UncertainLinearModel,
        input_matrix: Floats,
        gradient: Floats,
        cost_unit: float,
        waived: Bools | bool,
    ) -> Floats:
        """The QP's linear term, in multiples of `cost_unit`: energy, the slacks' penalties and stored water."""
        costs = np.zeros(self._counts[1])
        costs[self._flows] = gradient / cost_unit
        # What a metre in each tank costs at the dearest time, from the station that moves it most.
        largest_rise = np.abs(input_matrix).max(axis=0)
        dearest = np.abs(gradient).max(axis=0) / cost_unit
        metre_cost = np.maximum(dearest[largest_rise.argmax(axis=1)], 1.0) / np.maximum(
            largest_rise.max(axis=1), _MIN_RISE
        )
        costs[self._slack], costs[self._worst_slack] = (
            _NOMINAL_PENALTY * metre_cost,
            np.where(waived, _WAIVED_PENALTY, _WORST_CASE_PENALTY) * metre_cost,
        )
        costs[self._end_slack] = (
            _REQUIRED_END_PENALTY if model.end_is_required else _PREFERRED_END_PENALTY
        ) * metre_cost
        costs[self._flow_responses] = costs[self._level_responses] = costs[self._deficit] = _REGULARISATION
        if price := model.storage:
            costs[self._levels[-1]] -= price.surplus * model.areas / cost_unit
            costs[self._deficit] += (price.deficit - price.surplus) * model.areas.sum() / cost_unit
        return costs

    def _nominal_entries(self, model: UncertainLinearModel, input_matrix: Floats) -> list[Entries]:
        """Equation 20, with levels counted from the present ones. Each pair of rows is a lower and an upper limit."""
        levels, flows = self._levels[..., None], self._flows[..., None]
        return [
            (self._balance, self._levels, 1.0),
            (self._balance[1:, :, None], self._levels[:-1, None], -model.state_matrix[1:]),
            (self._balance[..., None], self._flows[:, None], -input_matrix),
            (self._limits, levels, _SIGNS),
            (self._limits, self._slack[..., None], 1.0),
            (self._worst_limits, levels, _SIGNS),
            (self._worst_limits, self._level_backoffs[..., None], -1.0),
            (self._worst_limits, self._worst_slack[..., None], 1.0),
            (self._flow_limits, flows, _SIGNS),
            (self._flow_limits, self._flow_backoffs[..., None], -1.0),
            (self._end_rows, self._levels[-1], 1.0),
            (self._end_rows, self._end_slack, 1.0),
            (self._stored, self._levels[-1], model.areas / model.areas.sum()),
            (self._stored, self._deficit, 1.0),
        ]

    def _response_entries(self, model: UncertainLinearModel, input_matrix: Floats, flow_units: Floats) -> list[Entries]:
        """The matrix entries that propagate each disturbance (equation 23) and sum the back-offs (equation 27).

        Parameters
        ----------
        model : UncertainLinearModel
            The dynamics and the box.
        input_matrix : ndarray, shape (steps, tanks, stations)
            The rise in m for a step at each station's greatest flow.
        flow_units : ndarray, shape (stations,)
            Each station's greatest flow.

        Returns
        -------
        list of Entries
            Blocks of rows, columns and values.
        """
        step, rows = self._step, self._response_rows
        state_matrices, input_matrices = model.state_matrix[step], input_matrix[step]  # for each pair
        first, later = np.flatnonzero(self._age == 0), np.flatnonzero(self._age > 0)

        # Equation 23c: level response - A @ (the level response a step before) - B @ (flow response) = 0.
        own_response = _align(rows, "pair disturbed tank", _LEVEL_AXES), self._level_responses, _SIGNS
        # At age 0, the response a step before is the disturbance: one half-width in the disturbed tank (23b).
        axes = "pair disturbed tank"
        from_disturbance = (
            rows[first],
            _align(self._half_widths[self._origin[first]], "pair disturbed", axes),
            -state_matrices[first].transpose(0, 2, 1),
        )
        # Pairs are in order of age within each origin, so the pair before is the same disturbance a step before.
        from_last_response = _minus_product(rows[later], state_matrices[later], self._level_responses[later - 1])
        from_feedback = _minus_product(rows, input_matrices, self._flow_responses)

        # Equation 27: each back-off is the sum of the responses' absolute values. A level response of the last age
        # counts towards its step's half-width instead.
        is_last_age = self._age == self._ages - 1
        sum_rows = np.where(is_last_age[:, None], self._half_width_rows[step], self._level_sums[step])
        level_terms = _align(sum_rows, "pair tank", _LEVEL_AXES), self._level_responses, -1.0
        flow_terms = _align(self._flow_sums[step], "pair station", _FLOW_AXES), self._flow_responses, -1.0
        return [
            own_response,
            from_disturbance,
            from_last_response,
            from_feedback,
            (self._half_width_rows, self._half_widths, 1.0),
            (self._half_width_rows[..., None], self._flows[:, None], -model.box_by_flow * flow_units),
            (self._half_width_rows[..., None], self._flow_backoffs[:, None], -model.box_by_flow * flow_units),
            (self._level_sums, self._level_backoffs, 1.0),
            (self._level_sums, self._half_widths, -1.0 if self._ages else -self._tightening),
            level_terms,
            (self._flow_sums, self._flow_backoffs, 1.0),
            flow_terms,
        ]

    def _bounds(self, model: UncertainLinearModel, flow_units: Floats) -> tuple[Floats, Floats]:
        start = model.start_levels
        low, high = np.zeros(self._counts[0]), np.full(self._counts[0], np.inf)
        low[self._balance] = model.drift + model.state_matrix @ start - start
        low[self._half_width_rows] = model.box
        low[self._limits] = low[self._worst_limits] = np.stack([model.low - start, start - model.high], axis=-1)
        low[self._flow_limits] = np.stack([model.min_flows / flow_units, -model.max_flows / flow_units], axis=-1)
        low[self._end_rows] = np.maximum(model.end_levels, model.low[-1] - 1) - start
        low[self._stored] = model.storage.reference_m3 / model.areas.sum() if model.storage else -start.max()
        return low, high


def _align(array: np.ndarray, axes: str, all_axes: str) -> np.ndarray:
    """Give `array`, whose `axes` are named in order, an axis of length 1 for each other name in `all_axes`."""
    missing = tuple(number for number, name in enumerate(all_axes.split()) if name not in axes.split())
    return np.expand_dims(array, missing)


def _minus_product(rows: Ints, matrices: Floats, parts: Ints) -> Entries:
    """The entries that subtract ``matrix @ (positive part - negative part)`` for each pair and disturbed tank.

    Parameters
    ----------
    rows : ndarray, shape (pairs, disturbed tanks, tanks)
        The indices of the constraints.
    matrices : ndarray, shape (pairs, tanks, columns)
        The matrix of each pair.
    parts : ndarray, shape (pairs, disturbed tanks, columns, 2)
        The indices of the variables for the positive and negative parts.

    Returns
    -------
    Entries
        Rows, columns and values that broadcast together.
    """
    axes = "pair disturbed tank column sign"
    return (
        _align(rows, "pair disturbed tank", axes),
        _align(parts, "pair disturbed column sign", axes),
        -_align(matrices, "pair tank column", axes) * _SIGNS,
    )
