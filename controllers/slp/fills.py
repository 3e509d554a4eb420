"""Tanks that fill: EPANET shuts their inlets, and the water that they would have taken goes elsewhere."""

from dataclasses import dataclass

import numpy as np

from controllers.slp.task import Trial
from domain.arrays import Floats, Ints

_AT_TOP = 0.001  # m


@dataclass(frozen=True, eq=False)
class Fills:
    refused: Floats  # (intervals, stores): the metres that each tank turned away
    displaced: Floats  # (stores, stores): row i is what a metre more in tank i takes from, or gives to, each store
    costs: Floats  # and what that metre costs


def find_fills(trial: Trial, edges: Ints) -> Fills:
    """Read from the replay: the rates on either side of the step at which a tank fills show what its inlet did."""
    stores = trial.task.stores
    displaced, costs = np.eye(stores.count), np.zeros(stores.count)
    refusing = np.zeros(trial.rates.shape)
    at_top = trial.replay.tank_levels[:-1] >= stores.full - _AT_TOP
    commanded = np.isin(trial.seconds[:-1], np.concatenate([trial.schedule.change_seconds(), trial.task.edges]))
    for tank in np.flatnonzero(at_top.any(axis=0)):
        full, rates = at_top[:, tank], trial.rates[:, tank]
        filled = np.flatnonzero(full[1:] & ~full[:-1]) + 1
        drops = rates[filled - 1] - np.minimum(rates[filled], 0)
        latest = np.searchsorted(filled, np.arange(len(full)), "right") - 1
        inlet = np.append(drops, 0.1 * stores.ranges[tank] / 3600)[latest]  # a guess, where it began full
        # A pump that stops just as the tank fills turns nothing away.
        shut = full & ((rates >= -1e-12) | ~commanded)
        refusing[:, tank] = shut * np.maximum(inlet, 0)
        clean = filled[~commanded[filled]]
        jumps = trial.rates[clean - 1] - trial.rates[clean]
        if (own := jumps[:, tank].sum()) > 1e-9:
            most = stores.areas[tank] / stores.areas
            displaced[tank] = np.clip(jumps.sum(axis=0) / own, -most, most)
            costs[tank] = (trial.cost_rates[clean - 1] - trial.cost_rates[clean]).sum() / own
    so_far = np.vstack([np.zeros(stores.count), np.cumsum(refusing * trial.replay.durations[:, None], axis=0)])
    refused = np.diff(so_far[np.searchsorted(trial.seconds, edges)], axis=0)
    return Fills(refused, displaced, np.clip(costs, -stores.worth, stores.worth))
