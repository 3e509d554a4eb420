"""Each consumer's cumulative shortfall, and the mismatch between model and plant."""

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

_MAX_GAP = 3  # periods; over a longer one, nobody knows what the valves did


@dataclass(frozen=True, eq=False)
class ShortfallAccounts:
    """Cumulative volumes in m3, each of shape (consumers,)."""

    demanded: Floats
    shortfall: Floats
    mismatch: Floats  # in the tank now, less what the model expected

    @property
    def shares(self) -> Floats:
        """The share of its demand that each consumer has received, from 0 to 1."""
        return 1 - self.shortfall / np.maximum(self.demanded, 1e-9)

    def memory(self, consumers: Consumers, state: State) -> dict[str, Any]:
        accounts = zip(consumers.nodes, np.column_stack([self.demanded, self.shortfall]).tolist(), strict=True)
        return {
            "time": state.time,
            "model_second": state.model_second,
            "tank_levels": {tank: float(level) for tank, level in state.tank_levels.items()},
            "accounts": dict(accounts),
        }


def update_shortfalls(
    problem: Problem, consumers: Consumers, predictor: Predictor, forgetting_time: float
) -> ShortfallAccounts:
    """Update the cumulative shortfall and the plant-model mismatch (Sankar et al. 2015, equations 13 and 21).

    The time since the last plan is simulated at the openings that the valves really have, since that plan may not have
    run. Where an outlet is metered, its readings take the place of the simulated supply.

    Parameters
    ----------
    problem : Problem
        It gives the present state, the readings, and the last plan's memory.
    consumers : Consumers
        The consumers' tanks and demands.
    predictor : Predictor
        The model that simulates the time since the last plan.
    forgetting_time : float
        The time in s in which past demand and shortfall fall to 1/e.

    Returns
    -------
    ShortfallAccounts
        The volumes up to the problem's start. After a long gap, nothing is added and the mismatch is 0.
    """
    memory: Mapping[str, Any] = problem.memory if "accounts" in problem.memory else {"accounts": {}, "time": -np.inf}
    accounts = np.array([memory["accounts"].get(node, (0.0, 0.0)) for node in consumers.nodes])
    seconds = problem.start - memory["time"]
    demanded, shortfall = accounts.T * np.exp(-max(seconds, 0) / forgetting_time)
    if not 1 <= seconds <= _MAX_GAP * problem.period:
        return ShortfallAccounts(demanded, shortfall, np.zeros(len(demanded)))
    previous = State(memory["time"], memory["model_second"], memory["tank_levels"], problem.state.settings)
    edges, factors = np.array([previous.time, problem.start]), problem.forecast.mean
    before, now = consumers.stored(previous.tank_levels), consumers.stored(problem.state.tank_levels)
    demand = consumers.demands(edges, previous.model_second, factors)
    valves = {
        valve.link: previous.settings[valve.link] for valve in problem.actuators if valve.link in previous.settings
    }
    supplied = predictor.predict(
        PredictionInputs(previous, edges, before, demand, factors, problem.limits), [valves]
    ).supplied[0]
    for number, node in enumerate(consumers.nodes):
        if metered := _metered_flows(problem, node):
            supplied[number] = max(np.mean(metered), 0) * seconds
    expected_stored = before + supplied - demand[0]
    mismatch = now - np.maximum(expected_stored, 0)
    # A consumer who has water left, against the model, went short by that much less.
    unmet = np.maximum(-expected_stored - np.maximum(mismatch, 0), 0)
    return ShortfallAccounts(demanded + demand[0], shortfall + unmet, mismatch)


def _metered_flows(problem: Problem, node: str) -> list[float]:
    meter = outlet_of(node), "flow", None
    return [
        reading.value for reading in problem.readings if (reading.element, reading.quantity, reading.fault) == meter
    ]
