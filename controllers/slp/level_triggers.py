"""Links that the file switches on a tank's level. A metre more moves the switch, and so changes all that follows."""

from dataclasses import dataclass

import numpy as np

from controllers.slp.trial import Trial
from domain.arrays import Floats, Ints

_MIN_RATE = 1e-7  # m/s


@dataclass(frozen=True, eq=False)
class TriggerSensitivities:
    """For each interval, by the change in the stores that reaches its end."""

    transition: Floats  # (intervals, stores, stores): the change that is left once its switches have moved
    costs: Floats  # (intervals, stores)


def find_triggers(trial: Trial, edges: Ints) -> TriggerSensitivities:
    """Linearise the switches that the file's level controls make, by their saltation matrices.

    A store that is higher by dx crosses its trigger sooner by dx / rate. For that time the network runs at the rates
    and cost that follow the switch, in place of those that precede it.

    Parameters
    ----------
    trial
        The replayed schedule around which to work.
    edges : ndarray, shape (intervals + 1,)
        The bounds of the intervals, in s from the start of the plan.

    Returns
    -------
    TriggerSensitivities
        Transitions in m/m and costs per metre. An interval with no such switch has the identity and zero.
    """
    network, count = trial.scheduling.network, trial.scheduling.storage.count
    transition, costs = np.tile(np.eye(count), (len(edges) - 1, 1, 1)), np.zeros((len(edges) - 1, count))
    numbers = {tank.id: k for k, tank in enumerate(network.tanks)}
    explained = {*trial.schedule.change_seconds().tolist(), *trial.scheduling.hours.tolist()}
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
        crossing_rate = np.copysign(max(abs(rate), abs(jump[tank]) / 3, _MIN_RATE), rate)
        sooner = transition[interval, tank] / crossing_rate
        costs[interval] += (trial.cost_rates[step] - trial.cost_rates[step - 1]) * sooner
        transition[interval] += np.outer(jump, sooner)
    return TriggerSensitivities(transition, costs)
