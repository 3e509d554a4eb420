"""Links that the file switches on a tank's level. A metre more moves the switch, and so changes all that follows."""

from dataclasses import dataclass

import numpy as np

from controllers.slp.problem import Trial
from domain.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Triggers:
    """For each interval, by the change in the stores that reaches its end."""

    carry: Floats  # (intervals, stores, stores): the change that is left once its switches have moved
    costs: Floats  # (intervals, stores)


def find_triggers(trial: Trial, edges: Ints) -> Triggers:
    network, count = trial.task.network, trial.task.stores.count
    carry, costs = np.tile(np.eye(count), (len(edges) - 1, 1, 1)), np.zeros((len(edges) - 1, count))
    numbers = {tank.id: k for k, tank in enumerate(network.tanks)}
    explained = {*trial.schedule.change_seconds().tolist(), *trial.task.hours.tolist()}
    for point in trial.replay.file_setpoints:
        second = round(point.time - trial.replay.start)
        tanks = [
            one.tank for one in network.switches if (one.link, one.setting) == (point.link, point.setting) and one.tank
        ]
        if second in explained or not tanks:
            continue
        explained.add(second)
        tank, step, interval = numbers[tanks[0]], int(trial.step_at(second)), np.searchsorted(edges, second) - 1
        jump, rate = trial.rates[step] - trial.rates[step - 1], trial.rates[step - 1, tank]
        # A level that only grazes its trigger would give a slope too steep to trust.
        sooner = carry[interval, tank] / np.copysign(max(abs(rate), abs(jump[tank]) / 3, 1e-7), rate)
        costs[interval] += (trial.cost_rates[step] - trial.cost_rates[step - 1]) * sooner
        carry[interval] += np.outer(jump, sooner)
    return Triggers(carry, costs)
