"""One step of the method: update the shortfalls, choose the openings, and verify them in EPANET."""

from dataclasses import replace
from typing import Any

import numpy as np

from controllers.equitable.consumers import Consumers
from controllers.equitable.objective import Objective
from controllers.equitable.prediction import PredictionInputs, Predictor
from controllers.equitable.shortfall import ShortfallAccounts, update_shortfalls
from controllers.equitable.sqp import OpeningOptimiser
from controllers.protocol import Progress
from controllers.verification import verify
from domain.actuator import Actuator
from domain.arrays import Floats
from domain.plan import Plan
from domain.problem import Problem
from domain.site.equitable import EquitableSection
from hydraulics.consumers import allow_shortfall
from hydraulics.network import Network
from hydraulics.simulator import Simulator

_MAX_STEPS = 24  # beyond the first period, a long horizon is predicted in longer steps


class EquitableController:
    """Nonlinear model predictive control of valve openings, which shares a shortfall among the consumers."""

    def __init__(self, network: Network, settings: EquitableSection) -> None:
        self._network, self._settings = network, settings
        self._consumers = Consumers(network, settings.consumers)
        self._models: dict[tuple[Actuator, ...], tuple[Predictor, Simulator]] = {}

    def plan(self, problem: Problem, progress: Progress | None = None) -> Plan:
        settings, consumers, state, valves = self._settings, self._consumers, problem.state, problem.actuators
        problem = replace(problem, limits=allow_shortfall(problem.limits, self._network, settings.consumers))
        if valves not in self._models:
            self._models = {valves: (Predictor(self._network, consumers, valves), Simulator(self._network, valves))}
        predictor, simulator = self._models[valves]
        shortfalls = update_shortfalls(problem, consumers, predictor, settings.memory)

        edges, factors = _step_edges(problem), problem.forecast.mean
        demands = consumers.demands(edges, state.model_second, factors)
        if settings.correct_mismatch:  # Sankar et al. (2015), equation 22
            demands[0] = np.maximum(demands[0] + shortfalls.mismatch, 0)
        inputs = PredictionInputs(state, edges, consumers.stored(state.tank_levels), demands, factors, problem.limits)
        moves = max(int(np.sum(edges[:-1] < problem.start + settings.control_horizon)), 1)
        optimiser = OpeningOptimiser(
            predictor, Objective(settings, consumers, inputs, shortfalls), inputs, valves, moves
        )
        openings, prediction = optimiser.run(problem.effort.rounds)

        unmet = (demands - prediction.consumed).sum(axis=0)
        planned_shares = 1 - unmet / np.maximum(demands.sum(axis=0), 1e-9)
        plan = verify(simulator, problem, optimiser.setpoints(openings), "equitable")
        return replace(
            plan, details=self._details(shortfalls, planned_shares), memory=shortfalls.memory(consumers, state)
        )

    def _details(self, shortfalls: ShortfallAccounts, planned_shares: Floats) -> dict[str, Any]:
        columns = self._consumers.priorities, shortfalls.shares, planned_shares, shortfalls.shortfall
        rows = zip(self._consumers.nodes, np.column_stack(columns).round(4).tolist(), strict=True)
        keys = "priority", "share", "planned_share", "shortfall_m3"
        return {
            "objective": self._settings.objective,
            "worst_share": round(float(shortfalls.shares.min()), 4),
            "consumers": [{"node": node, **dict(zip(keys, row, strict=True))} for node, row in rows],
        }


def _step_edges(problem: Problem) -> Floats:
    step = problem.period * int(np.ceil(problem.horizon / problem.period / _MAX_STEPS))
    seconds = [*range(0, problem.horizon, step), min(problem.period, problem.horizon), problem.horizon]
    return problem.start + np.unique(seconds).astype(float)
