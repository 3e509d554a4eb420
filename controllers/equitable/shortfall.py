"""Each consumer's cumulative shortfall (equation 13), and the mismatch between model and plant (equation 21)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers.equitable.consumers import Consumers
from controllers.equitable.prediction import PredictionInputs, Predictor
from domain.arrays import Floats
from domain.problem import Problem
from domain.state import State
from hydraulics.consumers import outlet_of

_LONGEST_GAP = 3  # periods; over a longer one, nobody knows what the valves did


@dataclass(frozen=True, eq=False)
class Ledger:
    """m3 by consumer."""

    demanded: Floats
    shortfall: Floats
    mismatch: Floats  # in the tank now, less what the model expected

    @property
    def shares(self) -> Floats:
        return 1 - self.shortfall / np.maximum(self.demanded, 1e-9)

    def memory(self, consumers: Consumers, state: State) -> dict[str, Any]:
        accounts = zip(consumers.nodes, np.column_stack([self.demanded, self.shortfall]).tolist(), strict=True)
        return {
            "time": state.time,
            "model_second": state.model_second,
            "tank_levels": {tank: float(level) for tank, level in state.tank_levels.items()},
            "accounts": dict(accounts),
        }


def update_ledger(problem: Problem, consumers: Consumers, predictor: Predictor, fading: float) -> Ledger:
    """Add the time since the last plan, at the openings that the valves really had: that plan may not have run."""
    memory: Mapping[str, Any] = problem.memory if "accounts" in problem.memory else {"accounts": {}, "time": -np.inf}
    accounts = np.array([memory["accounts"].get(node, (0.0, 0.0)) for node in consumers.nodes])
    seconds = problem.start - memory["time"]
    demanded, shortfall = accounts.T * np.exp(-max(seconds, 0) / fading)
    if not 1 <= seconds <= _LONGEST_GAP * problem.period:
        return Ledger(demanded, shortfall, np.zeros(len(demanded)))
    then = State(memory["time"], memory["model_second"], memory["tank_levels"], problem.state.settings)
    edges, factors = np.array([then.time, problem.start]), problem.forecast.mean
    before, now = consumers.stored(then.tank_levels), consumers.stored(problem.state.tank_levels)
    demand = consumers.demands(edges, then.model_second, factors)
    valves = {valve.link: then.settings[valve.link] for valve in problem.actuators if valve.link in then.settings}
    supplied = predictor.predict(
        PredictionInputs(then, edges, before, demand, factors, problem.limits), [valves]
    ).supplied[0]
    for number, node in enumerate(consumers.nodes):
        if metered := _metered_flows(problem, node):
            supplied[number] = max(np.mean(metered), 0) * seconds
    left = before + supplied - demand[0]
    mismatch = now - np.maximum(left, 0)
    # A consumer who has water left, against the model, went short by that much less.
    return Ledger(demanded + demand[0], shortfall + np.maximum(-left - np.maximum(mismatch, 0), 0), mismatch)


def _metered_flows(problem: Problem, node: str) -> list[float]:
    meter = outlet_of(node), "flow", None
    return [
        reading.value for reading in problem.readings if (reading.element, reading.quantity, reading.fault) == meter
    ]
