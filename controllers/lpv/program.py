"""The QP of Karimi Pour et al. (2019), equation 22. Its structure is built once, and only its values change."""

from dataclasses import dataclass

import numpy as np

from controllers.lpv.model import LpvModel, Trajectory
from controllers.solvers.quadratic_program import Entries, Numbering, Osqp, Pattern, Program
from domain.arrays import Floats, Ints
from domain.problem import StoragePrice

# Weights of squared shares of a tank's range, in units of the cost of filling that tank at the dearest time.
_LIMIT = 100.0
_END = 300.0
# Weight of a squared change from the last plan, in units of the layer's mean cost for a step.
_STEADY = 0.02
_SMALLEST = 0.05  # of the largest weight of a kind, so that the solver's tolerance does not swallow a small tank
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 4000


@dataclass(frozen=True, eq=False)
class Targets:
    """Levels are by tank, and shares by step and layer."""

    low: Floats
    high: Floats
    safety_levels: Floats
    end_levels: Floats
    lags: Floats  # m/s by which each tank is expected to fall behind the model
    areas: Floats  # m2 at the course's levels, by step and tank
    least_shares: Floats
    most_shares: Floats
    present_shares: Floats | None
    storage: StoragePrice | None
    safety_weight: float
    smoothing: float


class LpvProgram:
    """Its variables are the layers' shares, the levels as shares of each tank's range, and slacks."""

    def __init__(self, steps: int, spans: Floats, first_layers: Ints) -> None:
        tanks, layers = len(spans), int(first_layers[-1])
        self.steps, self._spans = steps, spans
        self._stacked = np.setdiff1d(np.arange(layers), first_layers)  # layers that need the one before
        variables = Numbering()
        self._shares, self._levels = variables.take(steps, layers), variables.take(steps, tanks)
        self._overstep, self._shortfall = variables.take(steps, tanks), variables.take(steps, tanks)
        self._pressure_slack, self._end_slack = variables.take(steps, tanks), variables.take(tanks)
        self._deficit = variables.take(1)
        rows = Numbering()
        self._balance, self._limits, self._safety, self._pressures = (rows.take(steps, tanks) for _ in range(4))
        self._share_limits, self._order = rows.take(steps, layers), rows.take(steps, len(self._stacked))
        self._end, self._stored, self._no_credit = rows.take(tanks), rows.take(1), rows.take(1)
        self._rows, self._curvature = Pattern(rows.count, variables.count), Pattern(variables.count, variables.count)
        self._solver = Osqp(_TOLERANCE, _MOST_ITERATIONS)
        self._last = np.zeros(variables.count), np.zeros(rows.count)

    def shift(self, steps: int) -> None:
        """Move the last answer on in time, as the start of the next."""
        variables, multipliers = self._last
        for block in (self._overstep, self._shortfall, self._pressure_slack):
            variables[block] = np.roll(variables[block], -steps, axis=0)
        for block in (self._balance, self._limits, self._safety, self._pressures, self._share_limits, self._order):
            multipliers[block] = multipliers[block][np.minimum(np.arange(self.steps) + steps, self.steps - 1)]

    def solve(self, model: LpvModel, aims: Targets, caution: float) -> Trajectory:
        """The best course on this model. More `caution` keeps it nearer the one that the model is exact on."""
        course, spans = model.course, self._spans
        start = self._last[0].copy()
        start[self._shares], start[self._levels] = course.shares, course.levels[1:] / spans
        rise = np.diff(course.edges)[:, None] / (aims.areas * spans)  # in a step, for each m3/s
        program = Program(*self._objective(model, aims, rise, caution), *self._constraints(model, aims, rise))
        self._last = self._solver.solve(program, (start, self._last[1]))
        answer = self._last[0]
        shares = np.clip(answer[self._shares], aims.least_shares, aims.most_shares)
        for layer in self._stacked:
            shares[:, layer] = np.minimum(shares[:, layer], shares[:, layer - 1])
        return Trajectory(course.edges, np.vstack([course.levels[0], answer[self._levels] * spans]), shares)

    def _objective(self, model: LpvModel, aims: Targets, rise: Floats, caution: float) -> tuple:
        unit = float(np.abs(model.cost.by_share).mean(axis=0).max()) or 1.0
        prices = model.cost.by_share / unit
        layer_costs = np.maximum(np.abs(prices).mean(axis=0), _SMALLEST)
        delivered = model.inflows.by_share.clip(0).sum(axis=1).mean(axis=0) * np.diff(model.course.edges).mean()
        per_m3 = max(np.abs(prices).max(axis=0).sum(), _SMALLEST) / max(delivered.sum(), 1.0)
        fills = per_m3 * aims.areas.mean(axis=0) * self._spans
        fills = np.maximum(fills, _SMALLEST * fills.max())
        steady, smooth = caution * _STEADY * layer_costs, aims.smoothing * layer_costs
        first_move = smooth * (aims.present_shares is not None)

        slopes = np.zeros(len(self._last[0]))
        slopes[self._shares] = prices - steady * model.course.shares
        slopes[self._levels] = model.cost.by_level * self._spans / unit
        if aims.present_shares is not None:
            slopes[self._shares[0]] -= smooth * aims.present_shares
        if price := aims.storage:
            volumes = aims.areas[-1] * self._spans
            slopes[self._levels[-1]] -= price.surplus * volumes / unit
            slopes[self._deficit] = (price.deficit - price.surplus) * volumes.sum() / unit
        shares = self._shares
        diagonal: list[tuple[Ints, Floats]] = [
            (shares, steady),
            (shares[0], first_move),
            (shares[1:], smooth),
            (shares[:-1], smooth),
            (self._overstep, _LIMIT * fills),
            (self._shortfall, aims.safety_weight * fills),
            (self._pressure_slack, _LIMIT * fills),
            (self._end_slack, _END * fills),
        ]
        entries: list[Entries] = [(block, block, weights) for block, weights in diagonal]
        return self._curvature.filled(*entries, (shares[:-1], shares[1:], -smooth)), slopes

    def _constraints(self, model: LpvModel, aims: Targets, rise: Floats) -> tuple:
        course, inflows, margins, spans = model.course, model.inflows, model.margins, self._spans
        levels, shares, volumes = self._levels, self._shares, aims.areas[-1] * spans
        rows = self._rows.filled(
            # Flows between tanks follow the levels at a step's end, so that close-coupled tanks cannot ring.
            (self._balance, levels, 1.0),
            (self._balance[1:], levels[:-1], -1.0),
            (self._balance[..., None], levels[:, None], -rise[..., None] * inflows.by_level * spans),
            (self._balance[..., None], shares[:, None], -rise[..., None] * inflows.by_share),
            (self._limits, levels, 1.0),
            (self._limits, self._overstep, -1.0),
            (self._safety, levels, 1.0),
            (self._safety, self._shortfall, 1.0),
            (self._pressures[..., None], levels[:, None], margins.by_level * spans / spans[:, None]),
            (self._pressures[..., None], shares[:, None], margins.by_share / spans[:, None]),
            (self._pressures, self._pressure_slack, 1.0),
            (self._share_limits, shares, 1.0),
            (self._order, shares[:, self._stacked - 1], 1.0),
            (self._order, shares[:, self._stacked], -1.0),
            (self._end, levels[-1], 1.0),
            (self._end, self._end_slack, 1.0),
            (self._stored, levels[-1], volumes / volumes.sum()),
            (self._stored, self._deficit, 1.0),
            (self._no_credit, self._deficit, 1.0),
        )
        inflow_offsets, margin_offsets = (
            part.value
            - np.einsum("kij,kj->ki", part.by_level, course.levels[1:])
            - np.einsum("kij,kj->ki", part.by_share, course.shares)
            for part in (inflows, margins)
        )
        low, high = np.zeros(rows.shape[0]), np.full(rows.shape[0], np.inf)
        low[self._balance] = rise * (inflow_offsets - aims.lags * aims.areas)
        low[self._balance[0]] += course.levels[0] / spans
        high[self._balance] = low[self._balance]
        low[self._limits], high[self._limits] = aims.low / spans, aims.high / spans
        high[self._limits[-1]] = np.maximum(aims.high, aims.end_levels) / spans
        low[self._safety] = aims.safety_levels / spans
        low[self._pressures] = -margin_offsets / spans
        low[self._share_limits], high[self._share_limits] = aims.least_shares, aims.most_shares
        low[self._end] = np.maximum(aims.end_levels / spans, -1)
        stored = aims.areas[-1] @ course.levels[0] + aims.storage.reference_m3 if aims.storage else -volumes.sum()
        low[self._stored] = stored / volumes.sum()
        return rows, low, high
