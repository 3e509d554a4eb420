"""How far a plan may be from the best: the relaxation's optimum, on a model linearised around that plan."""

import numpy as np

from controllers.slp.grouping import Grouping
from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.patterns.relaxation import Relaxation
from controllers.slp.problem import SchedulingProblem

_PENALTY_FACTOR = 3  # so that the relaxation buys no saving with a violation


def can_estimate(scheduling: SchedulingProblem, grouping: Grouping) -> bool:
    """Not where no actuator switches, nor where power is charged for or capped: the relaxation takes peaks as given."""
    switches = any(group[0] not in grouping.gates for group in grouping.groups)
    prices_power = scheduling.problem.prices.peak or scheduling.power_costs.terms
    return switches and not prices_power


def estimate_least_cost(model: LinearisedModel) -> float:
    """Estimate the least cost of any schedule, with no limit on how often the pumps switch.

    It is no lower bound, because the linear model holds only near its trial.

    Parameters
    ----------
    model
        Linearised around a verified schedule that keeps the limits. Actuators outside its groups keep their settings.

    Returns
    -------
    float
        That schedule's cost, less what the relaxation saves on energy and water.
    """
    trial = model.trial
    scheduling, storage = trial.scheduling, trial.scheduling.storage
    penalties = scheduling.penalties.times(_PENALTY_FACTOR, _PENALTY_FACTOR)
    relaxed = Relaxation(model, penalties, [np.zeros(modes.costs.shape) for modes in model.modes]).solve()

    moved = relaxed.stores - model.stores
    rates = (model.level_costs * (moved[:-1] + moved[1:]) / 2).sum(axis=1)
    for shares, modes in zip(relaxed.shares, model.modes, strict=True):
        rates += ((shares - modes.shares) * modes.costs).sum(axis=1)
    end_gaps = trial.end_gaps + storage.periodic @ moved[0] - storage.end_rows @ moved[-1]
    change = (
        rates @ model.durations
        + (model.triggers.costs * moved[1:]).sum()
        - (model.saturation.costs * (relaxed.spilled - model.saturation.refused)).sum()
        + storage.end_prices @ (np.maximum(end_gaps, 0) - np.maximum(trial.end_gaps, 0))
        - storage.end_values @ (moved[-1] - moved[0])
    )
    return trial.plan.bill.cost + min(float(change), 0.0)
