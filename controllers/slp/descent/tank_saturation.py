"""Tanks that fill: EPANET shuts their inlets, and the water that they would have taken goes elsewhere."""

from dataclasses import dataclass

import numpy as np

from controllers.slp.problem import AT_TOP, Trial
from domain.arrays import Floats, Ints
from domain.clock import HOUR


@dataclass(frozen=True, eq=False)
class Fills:
    """For each interval."""

    refused: Floats  # (intervals, stores): the metres that each tank turned away
    displaced: Floats  # (intervals, stores, stores): row i is what a metre more in tank i does to each store
    costs: Floats  # (intervals, stores): and what that metre costs


def find_fills(trial: Trial, edges: Ints) -> Fills:
    """Read from the replay: the rates on either side of the step at which a tank fills show what its inlet did."""
    stores, intervals = trial.task.stores, len(edges) - 1
    displaced, costs = np.tile(np.eye(stores.count), (intervals, 1, 1)), np.zeros((intervals, stores.count))
    refusing = np.zeros(trial.rates.shape)
    at_top = trial.replay.tank_levels[:-1] >= stores.full - AT_TOP
    commanded = np.isin(trial.seconds[:-1], np.concatenate([trial.schedule.change_seconds(), trial.task.edges]))
    for tank in np.flatnonzero(at_top.any(axis=0)):
        rates = trial.rates[:, tank]
        full = at_top[:, tank] & (trial.stores[1:, tank] <= trial.stores[:-1, tank] + 1e-9)
        filled = np.flatnonzero(full[1:] & ~full[:-1]) + 1
        drops = rates[filled - 1] - np.minimum(rates[filled], 0)
        latest = np.searchsorted(filled, np.arange(len(full)), "right") - 1
        inlet = np.append(drops, 0.1 * stores.ranges[tank] / HOUR)[latest]  # a guess, where it began full
        # A pump that stops just as the tank fills turns nothing away.
        shut = full & ((rates >= -1e-12) | ~commanded)
        refusing[:, tank] = shut * np.where(rates > 1e-9, rates, np.maximum(inlet, 0))
        clean = filled[~commanded[filled] & (rates[filled - 1] - rates[filled] > 1e-7) & (rates[filled] <= 1e-9)]
        if len(clean):
            nearest = clean[np.abs(trial.seconds[clean] - (edges[:-1] + edges[1:])[:, None] / 2).argmin(axis=1)]
            jumps, most = trial.rates[nearest - 1] - trial.rates[nearest], stores.areas[tank] / stores.areas
            displaced[:, tank] = np.clip(jumps / jumps[:, [tank]], -most, most)
            costs[:, tank] = (trial.cost_rates[nearest - 1] - trial.cost_rates[nearest]) / jumps[:, tank]
    so_far = np.vstack([np.zeros(stores.count), np.cumsum(refusing * trial.replay.durations[:, None], axis=0)])
    refused = np.diff(so_far[np.searchsorted(trial.seconds, edges)], axis=0)
    return Fills(refused, displaced, np.clip(costs, -stores.worth, stores.worth))
