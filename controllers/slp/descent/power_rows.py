"""The first-order change in each averaging interval's mean power, for the demand charges and the power caps."""

from dataclasses import replace

import numpy as np

from controllers.slp.descent.moves import SwitchShift
from controllers.slp.power_terms import PowerTerm
from controllers.slp.trial import Trial
from domain.arrays import Floats, Ints
from domain.clock import HOUR

_LEAST_POWER = 0.03  # of a term's peak; a shift that adds less is left to the trust region


def within_peaks(trial: Trial, shift: SwitchShift) -> SwitchShift:
    """Cut a shift's reach at the first interval in which it would set a new peak or pass a cap.

    If that is the interval that it enters first, it may cross it, since its row there is exact.
    """
    reach = shift.reach
    for term, means in zip(trial.scheduling.power_costs.terms, trial.mean_power, strict=True):
        added, level = float(shift.power @ term.pumps), _level(term, means)
        if added > _LEAST_POWER * level:
            near, far = _distances(term, shift)
            tight = np.flatnonzero(term.counted & (far > 0) & (means + added > level * (1 + _LEAST_POWER)))
            if len(tight):
                first = tight[near[tight].argmin()]
                reach = min(reach, int(near[first] or far[first]))
    return shift if reach == shift.reach else replace(shift, reach=reach)


def mean_power_rows(term: PowerTerm, shifts: list[SwitchShift], knots: Ints, drifts: Floats) -> Floats:
    """Differentiate a term's mean power in each interval.

    Parameters
    ----------
    term
        The charge or the cap.
    shifts
        The first variables. One that stays within an interval, or takes power out of it, is exact there. One that
        spreads power over several is taken as a chord over its whole reach.
    knots : ndarray, shape (blocks + 1,)
        The bounds of the blocks, in s.
    drifts : ndarray, shape (blocks, pumps, variables)
        The kW by which levels and settings change each pump's power within each block.

    Returns
    -------
    ndarray, shape (intervals, variables)
        kW for each unit of a variable.
    """
    overlaps = np.diff(knots.clip(term.edges[:-1, None], term.edges[1:, None]), axis=1)
    rows = overlaps @ drifts[:, term.pumps].sum(axis=1)
    for number, shift in enumerate(shifts):
        if added := float(shift.power @ term.pumps):
            near, far = _distances(term, shift)
            reach = max(shift.reach, 1)
            shares = (far.clip(0, reach) - near.clip(0, reach)) / reach if added > 0 else (near == 0) & (far > 0)
            rows[:, number] += added * HOUR * shares
    return rows / term.lengths[:, None]


def _level(term: PowerTerm, means: Floats) -> float:
    """The kW up to which an interval costs nothing more."""
    return term.free_kw if term.is_cap else max(term.free_kw, float(means[term.counted].max()))


def _distances(term: PowerTerm, shift: SwitchShift) -> tuple[Ints, Ints]:
    """How far a shift must go to enter each interval, and to leave it. Both are 0 for those behind it."""
    ahead = np.maximum(shift.direction * (term.edges - shift.second), 0)
    return np.minimum(ahead[:-1], ahead[1:]), np.maximum(ahead[:-1], ahead[1:])
