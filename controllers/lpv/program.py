"""The QP of Karimi Pour et al. (2019), equation 22. Its structure is built once, and only its values change."""

from dataclasses import dataclass

import numpy as np

from controllers.lpv.model import LpvModel, Trajectory
from controllers.solvers.quadratic_program import Entries, IndexAllocator, Osqp, QuadraticProgram, SparsityPattern
from domain.arrays import Floats, Ints
from domain.problem import StoragePrice

# Weights of squared shares of a tank's range, in units of the cost of filling that tank at the dearest time.
_LIMIT_WEIGHT = 100.0
_END_WEIGHT = 300.0
# Weight of a squared change from the last plan, in units of the layer's mean cost for a step.
_PROXIMAL_WEIGHT = 0.02
_MIN_RELATIVE_WEIGHT = (
    0.05  # of the largest weight of a kind, so that the solver's tolerance does not swallow a small tank
)
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 4000


@dataclass(frozen=True, eq=False)
class Targets:
    """The bounds, references and weights of one QP.

    Attributes
    ----------
    low, high : ndarray, shape (tanks,)
        The soft limits on the levels, in m.
    safety_levels : ndarray, shape (tanks,)
        The levels under which a shortfall is penalised, in m (x_s in equation 22e).
    end_levels : ndarray, shape (tanks,)
        The least final levels in m, or minus infinity.
    min_shares, max_shares : ndarray, shape (steps, layers)
        The hard bounds on the shares.
    present_shares : ndarray of shape (layers,), or None
        The shares in force, from which the first move is counted.
    """

    low: Floats
    high: Floats
    safety_levels: Floats
    end_levels: Floats
    rate_biases: Floats  # m/s by which each tank is expected to fall behind the model
    areas: Floats  # m2 at the trajectory's levels, by step and tank
    min_shares: Floats
    max_shares: Floats
    present_shares: Floats | None
    storage: StoragePrice | None
    safety_weight: float
    smoothing: float


class LpvProgram:
    """The QP of equation 22. Its variables are the layers' shares, the levels over each tank's range, and slacks.

    Parameters
    ----------
    steps : int
        The number of steps in the horizon.
    spans : ndarray, shape (tanks,)
        Each tank's range, in m.
    first_layers : ndarray, shape (stations + 1,)
        As in `LpvEmbedding`.
    """

    def __init__(self, steps: int, spans: Floats, first_layers: Ints) -> None:
        tanks, layers = len(spans), int(first_layers[-1])
        self.steps, self._spans = steps, spans
        self._upper_layers = np.setdiff1d(np.arange(layers), first_layers)  # layers that need the one before
        variables = IndexAllocator()
        self._shares, self._levels = variables.take(steps, layers), variables.take(steps, tanks)
        self._limit_slack, self._safety_slack = variables.take(steps, tanks), variables.take(steps, tanks)
        self._pressure_slack, self._end_slack = variables.take(steps, tanks), variables.take(tanks)
        self._deficit = variables.take(1)
        rows = IndexAllocator()
        self._balance, self._limits, self._safety, self._pressures = (rows.take(steps, tanks) for _ in range(4))
        self._share_limits, self._order = rows.take(steps, layers), rows.take(steps, len(self._upper_layers))
        self._end, self._stored, self._deficit_sign = rows.take(tanks), rows.take(1), rows.take(1)
        self._rows, self._hessian = (
            SparsityPattern(rows.count, variables.count),
            SparsityPattern(variables.count, variables.count),
        )
        self._solver = Osqp(_TOLERANCE, _MAX_ITERATIONS)
        self._last = np.zeros(variables.count), np.zeros(rows.count)

    def shift(self, steps: int) -> None:
        """Move the last solution's slacks and multipliers on by `steps`, to warm-start the next solve."""
        variables, multipliers = self._last
        for block in (self._limit_slack, self._safety_slack, self._pressure_slack):
            variables[block] = np.roll(variables[block], -steps, axis=0)
        later_steps = np.minimum(np.arange(self.steps) + steps, self.steps - 1)
        for block in (self._balance, self._limits, self._safety, self._pressures, self._share_limits, self._order):
            multipliers[block] = multipliers[block][later_steps]

    def solve(self, model: LpvModel, targets: Targets, damping: float) -> Trajectory:
        """Minimise the cost and the penalties on an LPV model.

        Parameters
        ----------
        model : LpvModel
            The model, and the trajectory about which it holds.
        targets : Targets
            The bounds, references and weights.
        damping : float
            The factor on the proximal term, which keeps the shares near those of the model's trajectory.

        Returns
        -------
        Trajectory
            The optimal levels and shares.
        """
        trajectory, spans = model.trajectory, self._spans
        start = self._last[0].copy()
        start[self._shares], start[self._levels] = trajectory.shares, trajectory.levels[1:] / spans
        rise = np.diff(trajectory.edges)[:, None] / (targets.areas * spans)  # in a step, for each m3/s
        program = QuadraticProgram(
            *self._objective(model, targets, rise, damping), *self._constraints(model, targets, rise)
        )
        self._last = self._solver.solve(program, (start, self._last[1]))
        solution = self._last[0]
        shares = np.clip(solution[self._shares], targets.min_shares, targets.max_shares)
        for layer in self._upper_layers:
            shares[:, layer] = np.minimum(shares[:, layer], shares[:, layer - 1])
        return Trajectory(trajectory.edges, np.vstack([trajectory.levels[0], solution[self._levels] * spans]), shares)

    def _objective(self, model: LpvModel, targets: Targets, rise: Floats, damping: float) -> tuple:
        """P and q of equation 22a, with terms added for smoothing, damping, the soft limits and stored water."""
        cost_unit = float(np.abs(model.cost.by_share).mean(axis=0).max()) or 1.0
        prices = model.cost.by_share / cost_unit
        layer_costs = np.maximum(np.abs(prices).mean(axis=0), _MIN_RELATIVE_WEIGHT)
        delivered = model.inflows.by_share.clip(0).sum(axis=1).mean(axis=0) * np.diff(model.trajectory.edges).mean()
        per_m3 = max(np.abs(prices).max(axis=0).sum(), _MIN_RELATIVE_WEIGHT) / max(delivered.sum(), 1.0)
        fill_costs = per_m3 * targets.areas.mean(axis=0) * self._spans
        fill_costs = np.maximum(fill_costs, _MIN_RELATIVE_WEIGHT * fill_costs.max())
        proximal, smooth = damping * _PROXIMAL_WEIGHT * layer_costs, targets.smoothing * layer_costs
        first_move = np.zeros_like(smooth) if targets.present_shares is None else smooth

        gradient = np.zeros(len(self._last[0]))
        gradient[self._shares] = prices - proximal * model.trajectory.shares
        gradient[self._levels] = model.cost.by_level * self._spans / cost_unit
        if targets.present_shares is not None:
            gradient[self._shares[0]] -= smooth * targets.present_shares
        if price := targets.storage:
            volumes = targets.areas[-1] * self._spans
            gradient[self._levels[-1]] -= price.surplus * volumes / cost_unit
            gradient[self._deficit] = (price.deficit - price.surplus) * volumes.sum() / cost_unit
        shares = self._shares
        diagonal: list[tuple[Ints, Floats]] = [
            (shares, proximal),
            (shares[0], first_move),
            (shares[1:], smooth),
            (shares[:-1], smooth),
            (self._limit_slack, _LIMIT_WEIGHT * fill_costs),
            (self._safety_slack, targets.safety_weight * fill_costs),
            (self._pressure_slack, _LIMIT_WEIGHT * fill_costs),
            (self._end_slack, _END_WEIGHT * fill_costs),
        ]
        entries: list[Entries] = [(block, block, weights) for block, weights in diagonal]
        return self._hessian.filled(*entries, (shares[:-1], shares[1:], -smooth)), gradient

    def _constraints(self, model: LpvModel, targets: Targets, rise: Floats) -> tuple:
        """The constraint matrix and its lower and upper bounds (equations 22b, 22e and 22g, and the pressure limits).

        `rise`, of shape (steps, tanks), is the share of its range by which 1 m3/s raises a tank in a step.
        """
        trajectory, inflows, margins, spans = model.trajectory, model.inflows, model.margins, self._spans
        levels, shares, volumes = self._levels, self._shares, targets.areas[-1] * spans
        # These blocks have the axes (step, the row's tank, the variable's tank or layer).
        balance_rows, pressure_rows = self._balance[..., None], self._pressures[..., None]
        step_levels, step_shares, row_rise = levels[:, None], shares[:, None], rise[..., None]
        rows = self._rows.filled(
            # Flows between tanks follow the levels at a step's end, so that close-coupled tanks cannot ring.
            (self._balance, levels, 1.0),
            (self._balance[1:], levels[:-1], -1.0),
            (balance_rows, step_levels, -row_rise * inflows.by_level * spans),
            (balance_rows, step_shares, -row_rise * inflows.by_share),
            (self._limits, levels, 1.0),
            (self._limits, self._limit_slack, -1.0),
            (self._safety, levels, 1.0),
            (self._safety, self._safety_slack, 1.0),
            (pressure_rows, step_levels, margins.by_level * spans / spans[:, None]),
            (pressure_rows, step_shares, margins.by_share / spans[:, None]),
            (self._pressures, self._pressure_slack, 1.0),
            (self._share_limits, shares, 1.0),
            (self._order, shares[:, self._upper_layers - 1], 1.0),
            (self._order, shares[:, self._upper_layers], -1.0),
            (self._end, levels[-1], 1.0),
            (self._end, self._end_slack, 1.0),
            (self._stored, levels[-1], volumes / volumes.sum()),
            (self._stored, self._deficit, 1.0),
            (self._deficit_sign, self._deficit, 1.0),
        )
        inflow_offsets, margin_offsets = (
            part.value
            - np.einsum("kij,kj->ki", part.by_level, trajectory.levels[1:])
            - np.einsum("kij,kj->ki", part.by_share, trajectory.shares)
            for part in (inflows, margins)
        )
        low, high = np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf)
        low[self._balance] = rise * (inflow_offsets - targets.rate_biases * targets.areas)
        low[self._balance[0]] += trajectory.levels[0] / spans
        high[self._balance] = low[self._balance]
        low[self._limits], high[self._limits] = targets.low / spans, targets.high / spans
        high[self._limits[-1]] = np.maximum(targets.high, targets.end_levels) / spans
        low[self._safety] = targets.safety_levels / spans
        low[self._pressures] = -margin_offsets / spans
        low[self._share_limits], high[self._share_limits] = targets.min_shares, targets.max_shares
        low[self._end] = np.maximum(targets.end_levels / spans, -1)
        stored = (
            targets.areas[-1] @ trajectory.levels[0] + targets.storage.reference_m3
            if targets.storage
            else -volumes.sum()
        )
        low[self._stored] = stored / volumes.sum()
        return rows, low, high
