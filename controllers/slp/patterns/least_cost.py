"""How far a plan may be from the best: the relaxation's optimum, on a model linearised around that plan."""

import numpy as np

from controllers.slp.actuator_groups import make_groups
from controllers.slp.grouping import Grouping
from controllers.slp.patterns.linearised_model import LinearisedModel
from controllers.slp.patterns.relaxation import Relaxation
from controllers.slp.problem import Trial
from controllers.slp.snapshots import TrialSnapshots

_PENALTY_FACTOR = 3  # so that the relaxation buys no saving with a violation


def estimate_least_cost(snapshots: TrialSnapshots, grouping: Grouping, trial: Trial) -> float | None:
    """Estimate the least cost of any schedule, with no limit on how often the pumps switch.

    It is no lower bound, because the linear model holds only near the trial.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    grouping
        The groups of actuators. Gates, and valves that are only adjusted, keep the trial's settings.
    trial
        A verified schedule that keeps the limits.

    Returns
    -------
    float or None
        The trial's cost, less what the relaxation saves on energy and water. None where no actuator switches, or
        where power is charged for or capped, since the relaxation takes its peaks as given.
    """
    scheduling, storage = trial.scheduling, trial.scheduling.storage
    groups = make_groups(scheduling, [group for group in grouping.groups if group[0] not in grouping.gates])
    if not groups or scheduling.problem.prices.peak or scheduling.power_costs.terms:
        return None
    model = LinearisedModel(snapshots, trial, groups)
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
