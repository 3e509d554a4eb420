"""Tanks that fill: EPANET shuts their inlets, and the water that they would have taken goes elsewhere."""

from dataclasses import dataclass

import numpy as np

from controllers.slp.problem import FULL_TOLERANCE
from controllers.slp.trial import Trial
from domain.arrays import Floats, Ints
from domain.clock import HOUR

_MIN_JUMP = 1e-7  # m/s
_ZERO_RATE = 1e-9  # m/s
_GUESSED_INFLOW = 0.1  # of a tank's range in an hour


@dataclass(frozen=True, eq=False)
class TankSaturation:
    """What full tanks do in each interval."""

    refused: Floats  # (intervals, stores): the metres that each tank turned away
    displaced: Floats  # (intervals, stores, stores): row i is what a metre more in tank i does to each store
    costs: Floats  # (intervals, stores): and what that metre costs


def find_saturation(trial: Trial, edges: Ints) -> TankSaturation:
    """Estimate the inflow that full tanks turn away, where it goes instead, and what it costs.

    The estimate is read from the replay: the rates on either side of the step at which a tank fills show what its
    inlet did.

    Parameters
    ----------
    trial
        The replayed schedule around which to work.
    edges : ndarray, shape (intervals + 1,)
        The bounds of the intervals, in s from the start of the plan.

    Returns
    -------
    TankSaturation
        The refused water in m, its displacement in m/m, and its cost per metre.
    """
    storage, intervals = trial.scheduling.storage, len(edges) - 1
    displaced, costs = np.tile(np.eye(storage.count), (intervals, 1, 1)), np.zeros((intervals, storage.count))
    refusing = np.zeros(trial.rates.shape)
    at_top = trial.replay.tank_levels[:-1] >= storage.full - FULL_TOLERANCE
    commanded = np.isin(trial.seconds[:-1], np.concatenate([trial.schedule.change_seconds(), trial.scheduling.edges]))
    for tank in np.flatnonzero(at_top.any(axis=0)):
        rates = trial.rates[:, tank]
        full = at_top[:, tank] & (trial.stores[1:, tank] <= trial.stores[:-1, tank] + 1e-9)
        filled = np.flatnonzero(full[1:] & ~full[:-1]) + 1
        drops = rates[filled - 1] - np.minimum(rates[filled], 0)
        latest = np.searchsorted(filled, np.arange(len(full)), "right") - 1
        inlet = np.append(drops, _GUESSED_INFLOW * storage.ranges[tank] / HOUR)[latest]  # a guess, where it began full
        # A pump that stops just as the tank fills turns nothing away.
        shut = full & ((rates >= -1e-12) | ~commanded)
        refusing[:, tank] = shut * np.where(rates > _ZERO_RATE, rates, np.maximum(inlet, 0))
        clean = filled[
            ~commanded[filled] & (rates[filled - 1] - rates[filled] > _MIN_JUMP) & (rates[filled] <= _ZERO_RATE)
        ]
        if len(clean):
            nearest = clean[np.abs(trial.seconds[clean] - (edges[:-1] + edges[1:])[:, None] / 2).argmin(axis=1)]
            jumps, bound = trial.rates[nearest - 1] - trial.rates[nearest], storage.areas[tank] / storage.areas
            displaced[:, tank] = np.clip(jumps / jumps[:, [tank]], -bound, bound)
            costs[:, tank] = (trial.cost_rates[nearest - 1] - trial.cost_rates[nearest]) / jumps[:, tank]
    so_far = np.vstack([np.zeros(storage.count), np.cumsum(refusing * trial.replay.durations[:, None], axis=0)])
    refused = np.diff(so_far[np.searchsorted(trial.seconds, edges)], axis=0)
    return TankSaturation(refused, displaced, np.clip(costs, -storage.worth, storage.worth))
