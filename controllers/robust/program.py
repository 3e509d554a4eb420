"""The search for a policy, in the sparse form of Ürkmez et al. (2025), section III-B."""

from dataclasses import replace

import numpy as np

from controllers.robust.policy import Policy, UncertainLinearModel
from controllers.solvers.errors import SolverError
from controllers.solvers.quadratic_program import Entries, Numbering, Pattern, Piqp, Program
from domain.arrays import Bools, Floats

# The cost of a metre beyond a limit for one step, in units of the cost of pumping that metre.
_NOMINAL, _WORST_CASE, _WAIVED = 100.0, 30.0, 0.1
_WISHED_END, _DUE_END = 5.0, 500.0
_TIDY = 1e-4  # or a slack, or both parts of a response, could grow for nothing

_ROUNDS = 3
_SETTLED = 1e-4  # of the cost
_SIGNS = np.array([1.0, -1.0])


class PolicyProgram:
    """Built once for a size. `ages` is for how many steps each disturbance is answered on its own.

    With no ages there is no feedback, and the limits are tightened by `tightening` boxes: 0 is nominal MPC.
    Each response is split into a positive and a negative part, whose sum bounds its size (equation 24).
    """

    def __init__(self, steps: int, tanks: int, stations: int, ages: int, tightening: float = 0.0) -> None:
        self.size = steps, tanks, stations
        self._ages, self._tightening = ages, tightening
        pairs = [(k, age) for k in range(steps) for age in range(min(ages, steps - 1 - k))]
        self._origin, self._age = np.array(pairs, int).reshape(-1, 2).T
        self._step = self._origin + 1 + self._age

        variables = Numbering()
        self._flows, self._levels = variables.take(steps, stations), variables.take(steps, tanks)
        self._sizes = variables.take(steps, tanks)  # the box, and what is left of old disturbances
        self._level_spreads, self._flow_spreads = variables.take(steps, tanks), variables.take(steps, stations)
        unbounded = variables.count
        self._answers = variables.take(len(pairs), tanks, stations, 2)  # by pair, disturbed tank, station and sign
        self._responses = variables.take(len(pairs), tanks, tanks, 2)
        self._slack, self._worst_slack = variables.take(steps, tanks), variables.take(steps, tanks)
        self._end_slack, self._deficit = variables.take(tanks), variables.take(1)

        rows = Numbering()
        self._balance, self._response_rows = rows.take(steps, tanks), rows.take(len(pairs), tanks, tanks)
        self._size_rows, self._level_sums = rows.take(steps, tanks), rows.take(steps, tanks)
        self._flow_sums = rows.take(steps, stations)
        equalities = rows.count
        self._limits, self._worst_limits = rows.take(steps, tanks, 2), rows.take(steps, tanks, 2)
        self._flow_limits, self._end_rows, self._stored = rows.take(steps, stations, 2), rows.take(tanks), rows.take(1)

        self._counts = rows.count, variables.count
        self._rows, self._curvature = Pattern(*self._counts), Pattern(variables.count, variables.count)
        self._solver = Piqp(equalities, np.where(np.arange(variables.count) < unbounded, -np.inf, 0.0))

    def solve(self, outlook: UncertainLinearModel, guess: Floats | None = None, waived: Bools | bool = False) -> Policy:
        """The cheapest policy. Level limits are soft, and hardly count in the worst case for `waived` tanks.

        The cost need not be convex. Its concave part is linearised at `guess`, and then at each answer in turn.
        """
        units = np.maximum(outlook.most_flows.max(axis=0), 1e-9)  # flows are solved for as shares of these
        scale = np.tile(units, self.size[0])
        hessian, gradient = outlook.cost_terms()
        hessian, gradient = hessian * scale * scale[:, None], gradient * scale
        cost_unit = float(np.abs(gradient).mean()) or 1.0
        values, vectors = np.linalg.eigh(hessian / cost_unit)
        convex, concave = ((vectors * part) @ vectors.T for part in (values.clip(0), values.clip(None, 0)))

        upper = np.triu_indices(len(scale))
        gain = outlook.gain * units
        program = Program(
            self._curvature.filled((*upper, convex[upper])),
            self._slopes(outlook, gain, gradient.reshape(self._flows.shape), cost_unit, waived),
            self._rows.filled(*self._nominal_entries(outlook, gain), *self._response_entries(outlook, gain, units)),
            *self._bounds(outlook, units),
        )
        shares = np.full(len(scale), 0.5) if guess is None else guess.ravel() / scale
        for _ in range(_ROUNDS):
            slopes = program.slopes.copy()
            slopes[: len(scale)] += concave @ shares
            solution = self._solver.solve(replace(program, slopes=slopes))
            moved, shares = solution[: len(scale)] - shares, solution[: len(scale)]
            if not -moved @ concave @ moved / 2 > _SETTLED * len(scale):
                break
        return self._checked(outlook, solution, units)

    def _checked(self, outlook: UncertainLinearModel, solution: Floats, units: Floats) -> Policy:
        """The policy in the solution, if its own arithmetic bears the solver out."""
        steps, tanks, stations = self.size
        if not np.isfinite(solution).all():
            raise SolverError("PIQP gives no numbers")
        feedback = np.zeros((steps, self._ages, stations, tanks))
        sizes = np.maximum(solution[self._sizes][self._origin], 1e-9)
        answers = solution[self._answers] @ _SIGNS * units / sizes[:, :, None]
        feedback[self._origin, self._age] = answers.transpose(0, 2, 1)
        policy = Policy(solution[self._flows] * units, feedback)
        astray = np.abs(outlook.levels(policy.flows)[1:] - outlook.start_levels - solution[self._levels]).max()
        if astray > 1e-3 or policy.excess(outlook)[1] > 1e-3:
            raise SolverError("PIQP's answer does not keep to the model or the flow limits")
        return replace(policy, flows=np.clip(policy.flows, outlook.least_flows, outlook.most_flows))

    def _slopes(
        self, outlook: UncertainLinearModel, gain: Floats, gradient: Floats, cost_unit: float, waived: Bools | bool
    ) -> Floats:
        slopes = np.zeros(self._counts[1])
        slopes[self._flows] = gradient / cost_unit
        # What a metre in each tank costs at the dearest time, from the station that moves it most.
        reach = np.abs(gain).max(axis=0)
        dearest = np.abs(gradient).max(axis=0) / cost_unit
        metre = np.maximum(dearest[reach.argmax(axis=1)], 1.0) / np.maximum(reach.max(axis=1), 1e-2)
        slopes[self._slack], slopes[self._worst_slack] = (
            _NOMINAL * metre,
            np.where(waived, _WAIVED, _WORST_CASE) * metre,
        )
        slopes[self._end_slack] = (_DUE_END if outlook.end_is_due else _WISHED_END) * metre
        slopes[self._answers] = slopes[self._responses] = slopes[self._deficit] = _TIDY
        if price := outlook.storage:
            slopes[self._levels[-1]] -= price.surplus * outlook.areas / cost_unit
            slopes[self._deficit] += (price.deficit - price.surplus) * outlook.areas.sum() / cost_unit
        return slopes

    def _nominal_entries(self, outlook: UncertainLinearModel, gain: Floats) -> list[Entries]:
        """Equation 20, with levels counted from the present ones. Each pair of rows is a lower and an upper limit."""
        levels, flows = self._levels[..., None], self._flows[..., None]
        return [
            (self._balance, self._levels, 1.0),
            (self._balance[1:, :, None], self._levels[:-1, None], -outlook.carry[1:]),
            (self._balance[..., None], self._flows[:, None], -gain),
            (self._limits, levels, _SIGNS),
            (self._limits, self._slack[..., None], 1.0),
            (self._worst_limits, levels, _SIGNS),
            (self._worst_limits, self._level_spreads[..., None], -1.0),
            (self._worst_limits, self._worst_slack[..., None], 1.0),
            (self._flow_limits, flows, _SIGNS),
            (self._flow_limits, self._flow_spreads[..., None], -1.0),
            (self._end_rows, self._levels[-1], 1.0),
            (self._end_rows, self._end_slack, 1.0),
            (self._stored, self._levels[-1], outlook.areas / outlook.areas.sum()),
            (self._stored, self._deficit, 1.0),
        ]

    def _response_entries(self, outlook: UncertainLinearModel, gain: Floats, units: Floats) -> list[Entries]:
        """Equations 23 and 27: how each disturbance runs on, and the sums of their sizes."""
        step, rows = self._step, self._response_rows
        first, later = np.flatnonzero(self._age == 0), np.flatnonzero(self._age > 0)
        sums = np.where((self._age == self._ages - 1)[:, None], self._size_rows[step], self._level_sums[step])
        carry = outlook.carry[step]
        return [
            (rows[..., None], self._responses, _SIGNS),
            (rows[first], self._sizes[self._origin[first], :, None], -carry[first].transpose(0, 2, 1)),
            (
                rows[later, ..., None, None],
                self._responses[later - 1, :, None],
                -carry[later, None, ..., None] * _SIGNS,
            ),
            (rows[..., None, None], self._answers[:, :, None], -gain[step, None, ..., None] * _SIGNS),
            (self._size_rows, self._sizes, 1.0),
            (self._size_rows[..., None], self._flows[:, None], -outlook.box_by_flow * units),
            (self._size_rows[..., None], self._flow_spreads[:, None], -outlook.box_by_flow * units),
            (self._level_sums, self._level_spreads, 1.0),
            (self._level_sums, self._sizes, -1.0 if self._ages else -self._tightening),
            (sums[:, None, :, None], self._responses, -1.0),
            (self._flow_sums, self._flow_spreads, 1.0),
            (self._flow_sums[step, None, :, None], self._answers, -1.0),
        ]

    def _bounds(self, outlook: UncertainLinearModel, units: Floats) -> tuple[Floats, Floats]:
        now = outlook.start_levels
        low, high = np.zeros(self._counts[0]), np.full(self._counts[0], np.inf)
        low[self._balance] = outlook.drift + outlook.carry @ now - now
        low[self._size_rows] = outlook.box
        low[self._limits] = low[self._worst_limits] = np.stack([outlook.low - now, now - outlook.high], axis=-1)
        low[self._flow_limits] = np.stack([outlook.least_flows / units, -outlook.most_flows / units], axis=-1)
        low[self._end_rows] = np.maximum(outlook.end_levels, outlook.low[-1] - 1) - now
        low[self._stored] = outlook.storage.reference_m3 / outlook.areas.sum() if outlook.storage else -now.max()
        return low, high
