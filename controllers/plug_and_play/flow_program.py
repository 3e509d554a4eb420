"""The cheapest flows over the horizon (equation 23), as a linear program in the share of each step at each stage."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from domain.arrays import Bools, Floats
from domain.clock import DAY

# Prices for each m3, as multiples of the dearest pumping.
_OUT_OF_RANGE, _STALE, _SHORT_AT_END = 100.0, 5.0, 1.5
_PHASES = 4


@dataclass(frozen=True, eq=False)
class Filling:
    """Volumes are m3 in the tank, relative to now. Arrays are by step, or (steps, stages)."""

    edges: Floats
    flows: Floats  # m3/s, by stage
    smooth: bool  # whether flows between the stages are set directly, and not by taking turns
    allowed: Bools
    costs: Floats  # of a whole step at each stage
    holding: Floats  # the cost of each m3 in the tank at a step's end
    demands: Floats  # m3/s of the first zone
    second_demands: Floats
    least: float
    most: float
    target: float  # to return to
    turnovers: tuple[tuple[Bools, float], ...]  # the m3 to exchange in each set of steps

    @property
    def seconds(self) -> Floats:
        return np.diff(self.edges)

    def volumes(self, flows: Floats) -> Floats:
        """At each edge, given the mean flow in each step."""
        return np.append(0, np.cumsum((flows - self.demands - self.second_demands) * self.seconds))


def cheapest_flows(filling: Filling) -> Floats:
    """The station's mean flow in each step."""
    onward = filling.flows - filling.demands[:, None]
    if not filling.smooth or not filling.turnovers:
        return _solve(filling, np.abs(onward))[1]
    # Turnover is not convex in a smooth flow, but it is linear once each step is chosen to fill or to drain.
    free = _solve(replace(filling, turnovers=()), onward)[1]
    choices = [np.where(free > filling.demands, 1, -1), *_cycles(filling)]
    flows = min((_solve(filling, signs[:, None] * onward) for signs in choices), key=lambda result: result[0])[1]
    return _solve(filling, np.where(flows > filling.demands, 1, -1)[:, None] * onward)[1]


def _cycles(filling: Filling) -> list[Floats]:
    """Ways to fill and drain in turn, often enough for the turnover. They keep their place from plan to plan."""
    a_day = max(volume / (steps @ filling.seconds) for steps, volume in filling.turnovers) * DAY
    count = np.clip(np.ceil(1.25 * a_day / (filling.most - filling.least)), 1, 12)
    filling_share = np.clip((filling.demands + filling.second_demands).mean() / filling.flows[-1], 0.2, 0.8)
    turns = count * (filling.edges[:-1] + filling.seconds / 2) / DAY
    return [np.where((turns + phase / _PHASES) % 1 < filling_share, 1.0, -1.0) for phase in range(_PHASES)]


def _solve(filling: Filling, exchange: Floats) -> tuple[float, Floats]:
    """`exchange` is the m3/s between the first zone and the tank at each stage, for equation 17."""
    (steps, stages), seconds = filling.costs.shape, filling.seconds
    unit_costs = filling.costs[:, 1:] / np.outer(seconds, filling.flows[1:])
    # Water left over at the end is worth what it would cost to pump at the best of times.
    spare, dearest = unit_costs.min(), max(float(np.abs(unit_costs).max()), 1e-9)
    turnovers = filling.turnovers
    eye, each_step = sparse.eye_array(steps), sparse.kron(sparse.eye_array(steps), np.ones((1, stages)))
    pumped = each_step @ sparse.diags_array(np.outer(seconds, filling.flows).ravel())
    exchanged = np.zeros((len(turnovers), steps * stages))
    for row, (during, _) in zip(exchanged, turnovers, strict=True):
        row[:] = ((during * seconds / 2)[:, None] * exchange).ravel()
    owed = [volume - (during * seconds) @ filling.second_demands / 2 for during, volume in turnovers]
    # Columns: shares, volumes, m3 out of range, m3 short of the target, m3 short of each turnover.
    rows = sparse.block_array(
        [
            [each_step, None, None, None, None],
            [-pumped, eye - sparse.eye_array(steps, k=-1), None, None, None],
            [None, -eye, -eye, None, None],
            [None, eye, -eye, None, None],
            [None, -sparse.eye_array(1, steps, k=steps - 1), None, -np.ones((1, 1)), None],
            [-exchanged, None, None, None, -np.eye(len(turnovers))],
        ],
        format="csr",
    )
    balances = np.concatenate([np.ones(steps), -(filling.demands + filling.second_demands) * seconds])
    limits = np.concatenate([np.repeat([-filling.least, filling.most], steps), [-filling.target], np.negative(owed)])
    holding = filling.holding - spare * (np.arange(steps) == steps - 1)
    penalties = [_OUT_OF_RANGE] * steps + [_SHORT_AT_END - spare / dearest] + [_STALE] * len(turnovers)
    costs = np.concatenate([filling.costs.ravel() / dearest, holding / dearest, penalties])
    bounds = [(0, int(may)) for may in filling.allowed.flat] + [(None, None)] * steps + [(0, None)] * len(penalties)
    result = linprog(costs, rows[2 * steps :], limits, rows[: 2 * steps], balances, bounds)
    if not result.success:
        raise RuntimeError(f"the solver found no flows: {result.message}")
    return result.fun, result.x[: steps * stages].reshape(steps, stages) @ filling.flows
