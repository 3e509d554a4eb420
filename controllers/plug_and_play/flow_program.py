"""The cheapest flows over the horizon, as a linear program in the share of each step at each stage.

It takes the place of the nonlinear program of Kallesøe et al., equation 23.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from domain.arrays import Bools, Floats
from domain.clock import DAY

# Penalties for each m3, as multiples of the dearest pumping.
_RANGE_PENALTY, _TURNOVER_PENALTY, _TERMINAL_PENALTY = 100.0, 5.0, 1.5
_PHASES = 4  # shifts in time at which a pattern of filling and draining is tried
_CYCLE_MARGIN = 1.25  # on the fewest cycles of the tank that could give the turnover
_MAX_CYCLES = 12  # a day
_FILLING_SHARE_RANGE = (0.2, 0.8)  # of a cycle's time


@dataclass(frozen=True, eq=False)
class FlowProgram:
    """Volumes are m3 in the tank, relative to now. Arrays are by step, or (steps, stages)."""

    edges: Floats  # s: (steps + 1,)
    flows: Floats  # m3/s, by stage
    continuous: bool  # whether flows between the stages are set directly, and not by taking turns
    allowed: Bools  # the stages that each step may use
    costs: Floats  # of a whole step at each stage
    holding_costs: Floats  # the cost of each m3 in the tank at a step's end
    demands: Floats  # m3/s of the first zone
    second_demands: Floats  # m3/s of the second zone
    min_volume: float
    max_volume: float
    target_volume: float  # to reach by the end of the horizon
    turnovers: tuple[tuple[Bools, float], ...]  # the m3 to exchange in each set of steps

    @property
    def seconds(self) -> Floats:
        return np.diff(self.edges)

    def volumes(self, flows: Floats) -> Floats:
        """Integrate the tank's mass balance.

        Parameters
        ----------
        flows : ndarray, shape (steps,)
            The station's mean flow in each step, in m3/s.

        Returns
        -------
        ndarray, shape (steps + 1,)
            The volume at each edge, in m3 more than now.
        """
        return np.append(0, np.cumsum((flows - self.demands - self.second_demands) * self.seconds))


def cheapest_flows(program: FlowProgram) -> Floats:
    """Minimise the cost of pumping, with soft limits on the tank's volume, its final volume and its turnover.

    With a continuous flow and a turnover limit the problem is not convex. The result is then the best of several
    patterns of filling and draining, and may not be the global optimum.

    Parameters
    ----------
    program : FlowProgram
        The costs, demands and limits.

    Returns
    -------
    ndarray, shape (steps,)
        The station's mean flow in each step, in m3/s.
    """
    net_flow = program.flows - program.demands[:, None]
    if not program.continuous or not program.turnovers:
        return _solve(program, np.abs(net_flow))[1]
    # Turnover is not convex in a continuous flow, but it is linear once each step is chosen to fill or to drain.
    unconstrained = _solve(replace(program, turnovers=()), net_flow)[1]
    choices = [np.where(unconstrained > program.demands, 1, -1), *_fill_drain_patterns(program)]
    solutions = [_solve(program, signs[:, None] * net_flow) for signs in choices]
    _, flows = min(solutions, key=lambda solution: solution[0])
    return _solve(program, np.where(flows > program.demands, 1, -1)[:, None] * net_flow)[1]


def _fill_drain_patterns(program: FlowProgram) -> list[Floats]:
    """Return patterns of 1 (fill) and -1 (drain) by step, which alternate often enough for the turnover.

    They are tied to the clock, so that they keep their place from plan to plan.
    """
    daily_turnover = max(volume / (steps @ program.seconds) for steps, volume in program.turnovers) * DAY
    count = np.clip(np.ceil(_CYCLE_MARGIN * daily_turnover / (program.max_volume - program.min_volume)), 1, _MAX_CYCLES)
    filling_share = np.clip(
        (program.demands + program.second_demands).mean() / program.flows[-1], *_FILLING_SHARE_RANGE
    )
    turns = count * (program.edges[:-1] + program.seconds / 2) / DAY
    return [np.where((turns + phase / _PHASES) % 1 < filling_share, 1.0, -1.0) for phase in range(_PHASES)]


def _solve(program: FlowProgram, exchange: Floats) -> tuple[float, Floats]:
    """Solve one linear program.

    Parameters
    ----------
    program : FlowProgram
        The costs, demands and limits.
    exchange : ndarray, shape (steps, stages)
        The m3/s between the first zone and the tank that count as turnover (Kallesøe et al., equation 17).

    Returns
    -------
    objective : float
        The optimal value, in units of the dearest m3 pumped.
    flows : ndarray, shape (steps,)
        The station's mean flow in each step, in m3/s.
    """
    (steps, stages), seconds = program.costs.shape, program.seconds
    unit_costs = program.costs[:, 1:] / np.outer(seconds, program.flows[1:])
    # Water left over at the end is worth what it would cost to pump at the best of times.
    terminal_value, cost_scale = unit_costs.min(), max(float(np.abs(unit_costs).max()), 1e-9)
    turnovers = program.turnovers
    eye, each_step = sparse.eye_array(steps), sparse.kron(sparse.eye_array(steps), np.ones((1, stages)))
    pumped = each_step @ sparse.diags_array(np.outer(seconds, program.flows).ravel())
    exchanged = np.zeros((len(turnovers), steps * stages))
    for row, (during, _) in zip(exchanged, turnovers, strict=True):
        row[:] = ((during * seconds / 2)[:, None] * exchange).ravel()
    turnover_due = [volume - (during * seconds) @ program.second_demands / 2 for during, volume in turnovers]
    # Columns: shares, volumes, m3 out of range, m3 short of the target, m3 short of each turnover.
    # Rows: the shares' sums, the mass balances, the least volumes, the greatest, the target, the turnovers.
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
    balances = np.concatenate([np.ones(steps), -(program.demands + program.second_demands) * seconds])
    limits = np.concatenate(
        [
            np.repeat([-program.min_volume, program.max_volume], steps),
            [-program.target_volume],
            np.negative(turnover_due),
        ]
    )
    holding_costs = program.holding_costs.copy()
    holding_costs[-1] -= terminal_value
    penalties = (
        [_RANGE_PENALTY] * steps
        + [_TERMINAL_PENALTY - terminal_value / cost_scale]
        + [_TURNOVER_PENALTY] * len(turnovers)
    )
    costs = np.concatenate([program.costs.ravel() / cost_scale, holding_costs / cost_scale, penalties])
    bounds = [(0, int(may)) for may in program.allowed.flat] + [(None, None)] * steps + [(0, None)] * len(penalties)
    equalities, inequalities = rows[: 2 * steps], rows[2 * steps :]
    result = linprog(costs, A_ub=inequalities, b_ub=limits, A_eq=equalities, b_eq=balances, bounds=bounds)
    if not result.success:
        raise RuntimeError(f"the solver found no flows: {result.message}")
    return result.fun, result.x[: steps * stages].reshape(steps, stages) @ program.flows
