"""Trust-region descent on a schedule's switch times and settings, with every step checked in a replay."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from controllers.slp.descent.sensitivities import StepSensitivities
from controllers.slp.descent.step_program import TrustRegionStep, best_step
from controllers.slp.path_constraints import MARGIN_TOLERANCE
from controllers.slp.problem import Penalties
from controllers.slp.snapshots import TrialSnapshots
from controllers.slp.trial import Trial, run_trial
from controllers.solvers.errors import SolverError
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR
from hydraulics.project import HydraulicsError

_log = logging.getLogger(__name__)

_SMALLEST_RADIUS = 0.002  # hours
_SPAN_PER_HOUR = 0.2  # how far a setting may move, in its span, where a switch may move an hour
_POOR_RATIO = 0.3  # of the predicted reduction, under which a second-order correction is tried
_PENALTY_GROWTH = 3.0
_MAX_STEERED_PENALTY = 20.0  # times the usual penalty
# a step that can repair no more than this share of the violations needs another pattern
_MIN_VIOLATION_REDUCTION = 0.02
_MAX_PENALTY = 200.0  # times the usual penalty
_RETRY_COST = 0.3  # of a try
_RESTART_RADIUS = 0.1  # hours, after the penalties rise
_STEERING_RADIUS = 0.05  # hours; a smaller region says nothing about the penalties
_ACCEPT_RATIO = -1e-3  # of the actual to the predicted reduction in merit, as are the next two
_EXPAND_RATIO = 0.6
_KEEP_RATIO = 0.2
_LARGEST_RADIUS = 1.0  # hours
_SHRINK_RESTRICTED_AGAIN = 0.55  # of the radius, on a further try from the same point
_SHRINK_RESTRICTED = 0.8  # of the radius, when the moves that caused a violation have been held back
_SHRINK_REJECTED = 0.35  # of the rejected step
_FACTOR_GROWTH = 1.4  # of a variable's own factor, while it does not turn back
_MIN_FACTOR = 0.01
_NEW_VIOLATION = 6 * MARGIN_TOLERANCE  # m


class TrustRegionDescent:
    """Sequential linear programming on an exact penalty, after Korotaj and Vašak (2025), equations 93 to 98.

    The trust region is a radius for all, times a factor for each variable that halves when it turns back. So one
    switch at a kink does not hold back the hundreds of others.

    Parameters
    ----------
    snapshots
        Solves the network at single instants.
    group_of : ndarray, shape (actuators,)
        The number of each actuator's group.
    trial
        The starting point.
    radius
        The first radius, in hours by which a switch may move.
    penalties
        The first weights of the exact penalty. They rise where a violation persists.
    """

    def __init__(
        self, snapshots: TrialSnapshots, group_of: Ints, trial: Trial, radius: float, penalties: Penalties
    ) -> None:
        self.trial, self.radius, self.penalties = trial, radius, penalties
        self._snapshots, self._group_of = snapshots, group_of
        self._factors: dict[tuple[str, int, int], tuple[float, float]] = {}  # and the way that it last went
        self._orders = set(trial.schedule.orders)

    def steps(self, tries: int, tolerance: float, stop: Callable[[], bool]) -> Iterator[Trial]:
        """Iterate until no step promises enough, or the tries or the time run out.

        Parameters
        ----------
        tries
            The budget of iterations. A further try from the same point counts as `_RETRY_COST`.
        tolerance
            The least predicted reduction in merit that is worth a step, as a share of the day's cost. A tenth of it
            applies while a limit is violated.
        stop
            Says whether time is up.

        Returns
        -------
        iterator of Trial
            Each accepted trial.
        """
        scheduling, sensitivities = self.trial.scheduling, None
        self._stop, steered = stop, False
        left = float(tries)
        while left > 0 and not stop():
            again = sensitivities is not None
            left -= _RETRY_COST if again else 1  # another try from the same point costs far less
            try:
                sensitivities = sensitivities or StepSensitivities(self._snapshots, self.trial, self._group_of)
                step = self._best_step(sensitivities)
            except (HydraulicsError, SolverError):
                return
            violating = not self.trial.keeps_limits
            if step.gain < tolerance * scheduling.scale * (0.1 if violating else 1) or self.radius < _SMALLEST_RADIUS:
                if not violating or not self._raise_penalties(*self.trial.violated(), _MAX_PENALTY):
                    return
                self.radius = max(self.radius, _RESTART_RADIUS)
                continue
            # A step that has room to repair a violation, and chooses to pay for it, shows that the penalty is too low.
            if (
                self.radius > _STEERING_RADIUS
                and not steered
                and self._raise_penalties(*step.still_violated, _MAX_STEERED_PENALTY)
            ):
                steered = True
                continue
            steered = False
            if self.radius > _STEERING_RADIUS and step.gain < _MIN_VIOLATION_REDUCTION * (
                self.trial.merit(self.penalties) - self.trial.cost
            ):
                return
            try:
                step, candidate, restricted = self._try(sensitivities, step)
            except (HydraulicsError, SolverError):
                self.radius /= 3
                continue
            ratio = self._ratio(step, candidate)
            _log.debug(
                "radius %.3f: %.4g promised, %.2f of it gained, cost %.6g, merit %.6g",
                self.radius,
                step.gain,
                ratio,
                candidate.cost,
                candidate.merit(self.penalties),
            )
            if ratio > _ACCEPT_RATIO:
                self._update_factors(sensitivities, step)
                if ratio > _EXPAND_RATIO:
                    self.radius *= 2
                elif not (ratio > _KEEP_RATIO or restricted):
                    self.radius *= 0.5
                self.radius = min(self.radius, _LARGEST_RADIUS)
                self.trial, sensitivities = candidate, None
                yield candidate
            elif restricted:
                self.radius *= _SHRINK_RESTRICTED_AGAIN if again else _SHRINK_RESTRICTED
            else:
                self.radius *= _SHRINK_REJECTED * max(step.size, 0.1)

    def _best_step(self, sensitivities: StepSensitivities) -> TrustRegionStep:
        return best_step(sensitivities, self.penalties, self._limits(sensitivities), self._orders, self._group_of)

    def _try(self, sensitivities: StepSensitivities, step: TrustRegionStep) -> tuple[TrustRegionStep, Trial, bool]:
        """Replay a step, and try a second-order correction if it lowers the cost but gains too little merit.

        Returns the better step, its replay, and whether any move was restricted for causing a new violation.
        """
        scheduling = self.trial.scheduling
        candidate = run_trial(scheduling, step.schedule, self.trial.step)
        restricted = self._restrict_violating_moves(step, candidate)
        if restricted or self._ratio(step, candidate) > _POOR_RATIO or candidate.cost > self.trial.cost or self._stop():
            return step, candidate, restricted
        again = replace(
            self._best_step(sensitivities.corrected(step.variables, step.offsets, candidate)), gain=step.gain
        )
        retried = run_trial(scheduling, again.schedule, self.trial.step)
        return (
            (again, retried, False)
            if self._ratio(again, retried) > self._ratio(step, candidate)
            else (step, candidate, False)
        )

    def _ratio(self, step: TrustRegionStep, candidate: Trial) -> float:
        """The ratio of the actual to the predicted reduction in merit."""
        return (self.trial.merit(self.penalties) - candidate.merit(self.penalties)) / step.gain

    def _limits(self, sensitivities: StepSensitivities) -> Floats:
        def factor(kind: str, actuator: int, second: int) -> float:
            return self._factors.get((kind, actuator, second), (1.0, 0.0))[0]

        shifts = [min(factor("switch", k, shift.second) for k in shift.actuators) for shift in sensitivities.shifts]
        pieces = [_SPAN_PER_HOUR * factor("piece", piece.actuator, piece.first) for piece in sensitivities.pieces]
        starts = sensitivities.trial.scheduling.storage.ranges[: len(sensitivities.start_columns)] / 5
        return self.radius * np.array([*shifts, *pieces, *starts])

    def _update_factors(self, sensitivities: StepSensitivities, step: TrustRegionStep) -> None:
        moves = {("switch", k, second): (second + round(by), by) for (k, second), by in step.offsets.items()}
        for piece, change in zip(sensitivities.pieces, step.changes.tolist(), strict=True):
            moves["piece", piece.actuator, piece.first] = piece.first, change
        factors = {}
        for key, (second, direction) in moves.items():
            factor, last_direction = self._factors.get(key, (1.0, 0.0))
            factor = factor / 2 if direction * last_direction < 0 else min(factor * _FACTOR_GROWTH, 1.0)
            factors[key[0], key[1], second] = max(factor, _MIN_FACTOR), direction or last_direction
        self._factors = factors
        self._orders = set(step.schedule.orders)

    def _restrict_violating_moves(self, step: TrustRegionStep, candidate: Trial) -> bool:
        """Hold back the moves that caused each new violation of a path constraint, and say whether there were any."""
        trial = self.trial
        known = trial.slot_deficits[trial.scheduling.slot(candidate.seconds[:-1])]
        breached = (candidate.deficits > known + _NEW_VIOLATION).any(axis=1)
        spells = candidate.seconds[np.flatnonzero(np.diff(breached, prepend=False, append=False))].reshape(-1, 2)
        restricted = False
        for first, last in spells.tolist():
            opening = [switch for switch, by in step.offsets.items() if switch[1] + by == first]
            closing = [switch for switch, by in step.offsets.items() if switch[1] + by == last]
            # Two switches that changed places left a combination between them that was never tried.
            swapped = {(b, a) for a in opening for b in closing if b[1] <= a[1] and a[0] != b[0]} - self._orders
            self._orders |= swapped
            restricted |= bool(swapped)
            for switch in [] if swapped else opening + closing:
                if (by := step.offsets[switch]) and (by < 0) == (switch in opening):
                    self._factors["switch", *switch] = abs(by) / 3 / HOUR / self.radius, 0.0
                    restricted = True
        return restricted

    def _raise_penalties(self, stores: Bools, constraint_groups: Bools, max_factor: float) -> bool:
        """Raise these penalties, up to `most` times the usual. False if none could rise."""
        usual = self.trial.scheduling.penalties
        stores = stores & (self.penalties.stores < max_factor * usual.stores)
        constraint_groups = constraint_groups & (
            self.penalties.constraint_groups < max_factor * usual.constraint_groups
        )
        self.penalties = self.penalties.times(_PENALTY_GROWTH**stores, _PENALTY_GROWTH**constraint_groups)
        return bool(stores.any() or constraint_groups.any())
