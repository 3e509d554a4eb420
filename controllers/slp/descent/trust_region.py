"""Descent on a schedule's switch times and settings, with every step proved in a replay."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from controllers.slp.descent.sensitivities import Response
from controllers.slp.descent.step_program import TrustRegionStep, best_step
from controllers.slp.path_constraints import GRACE
from controllers.slp.problem import Penalties, Trial
from controllers.slp.snapshots import TrialSnapshots
from controllers.solvers.errors import SolverError
from domain.arrays import Bools, Floats, Ints
from domain.clock import HOUR
from hydraulics.project import HydraulicsError

_log = logging.getLogger(__name__)

_SMALLEST_RADIUS = 0.002  # hours
_SPAN_PER_HOUR = 0.2  # how far a setting may move, in its span, where a switch may move an hour
_POOR = 0.3
_STIFFENING = 3.0
_STEERED = 20.0
_HOPELESS = 0.02  # a step that can mend no more than this share of the faults needs another pattern
_STIFFEST = 200.0


class Descent:
    """Sequential linear programming on an exact penalty.

    The trust region is a radius for all, times a factor for each variable that halves when it turns back. So one
    switch at a kink does not hold back the hundreds of others.
    """

    def __init__(
        self, probes: TrialSnapshots, station_of: Ints, trial: Trial, radius: float, penalties: Penalties
    ) -> None:
        self.trial, self.radius, self.penalties = trial, radius, penalties
        self._probes, self._station_of = probes, station_of
        self._factors: dict[tuple[str, int, int], tuple[float, float]] = {}  # and the way that it last went
        self._orders = set(trial.schedule.orders)

    def steps(self, tries: int, tolerance: float, stop: Callable[[], bool]) -> Iterator[Trial]:
        """Yield each better trial, until no step promises `tolerance` of the day's cost or mends a fault."""
        task, response = self.trial.task, None
        self._stop, steered = stop, False
        left = float(tries)
        while left > 0 and not stop():
            again = response is not None
            left -= 0.3 if again else 1  # another try from the same point costs far less
            try:
                response = response or Response(self._probes, self.trial, self._station_of)
                step = self._best_step(response)
            except (HydraulicsError, SolverError):
                return
            faulty = not self.trial.keeps_limits
            if step.gain < tolerance * task.scale * (0.1 if faulty else 1) or self.radius < _SMALLEST_RADIUS:
                if not faulty or not self._stiffen(*self.trial.broken(), _STIFFEST):
                    return
                self.radius = max(self.radius, 0.1)
                continue
            # A step that has room to mend a fault, and chooses to pay for it, shows that the penalty is too low.
            if self.radius > 0.05 and not steered and self._stiffen(*step.unmended, _STEERED):
                steered = True
                continue
            steered = False
            if self.radius > 0.05 and step.gain < _HOPELESS * (self.trial.merit(self.penalties) - self.trial.cost):
                return
            try:
                step, tried, blamed = self._try(response, step)
            except (HydraulicsError, SolverError):
                self.radius /= 3
                continue
            ratio = self._ratio(step, tried)
            _log.debug(
                "radius %.3f: %.4g promised, %.2f of it gained, cost %.6g", self.radius, step.gain, ratio, tried.cost
            )
            if ratio > -1e-3:
                self._remember(response, step)
                self.radius = min(self.radius * (2 if ratio > 0.6 else 1 if ratio > 0.2 or blamed else 0.5), 1.0)
                self.trial, response = tried, None
                yield tried
            else:
                self.radius *= (0.55 if again else 0.8) if blamed else 0.35 * max(step.size, 0.1)

    def _best_step(self, response: Response) -> TrustRegionStep:
        return best_step(response, self.penalties, self._limits(response), self._orders, self._station_of)

    def _try(self, response: Response, step: TrustRegionStep) -> tuple[TrustRegionStep, Trial, bool]:
        """Replay a step; and where curvature alone spoils it, replay it corrected. Also says if a move was blamed."""
        task = self.trial.task
        tried = task.run(step.schedule, self.trial.step)
        blamed = self._blame(step, tried)
        if blamed or self._ratio(step, tried) > _POOR or tried.cost > self.trial.cost or self._stop():
            return step, tried, blamed
        again = replace(self._best_step(response.corrected(step.variables, step.offsets, tried)), gain=step.gain)
        retried = task.run(again.schedule, self.trial.step)
        return (
            (again, retried, False) if self._ratio(again, retried) > self._ratio(step, tried) else (step, tried, False)
        )

    def _ratio(self, step: TrustRegionStep, tried: Trial) -> float:
        """The share of the promised gain that came."""
        return (self.trial.merit(self.penalties) - tried.merit(self.penalties)) / step.gain

    def _limits(self, response: Response) -> Floats:
        def factor(kind: str, actuator: int, second: int) -> float:
            return self._factors.get((kind, actuator, second), (1.0, 0.0))[0]

        shifts = [min(factor("switch", k, shift.second) for k in shift.actuators) for shift in response.shifts]
        pieces = [_SPAN_PER_HOUR * factor("piece", piece.actuator, piece.first) for piece in response.pieces]
        starts = response.trial.task.stores.ranges[: len(response.start_columns)] / 5
        return self.radius * np.array([*shifts, *pieces, *starts])

    def _remember(self, response: Response, step: TrustRegionStep) -> None:
        went = {("switch", k, second): (second + round(by), by) for (k, second), by in step.offsets.items()}
        for piece, change in zip(response.pieces, step.changes.tolist(), strict=True):
            went["piece", piece.actuator, piece.first] = piece.first, change
        factors = {}
        for key, (second, way) in went.items():
            factor, last_way = self._factors.get(key, (1.0, 0.0))
            factor = factor / 2 if way * last_way < 0 else min(factor * 1.4, 1.0)
            factors[key[0], key[1], second] = max(factor, 0.01), way or last_way
        self._factors = factors
        self._orders = set(step.schedule.orders)

    def _blame(self, step: TrustRegionStep, tried: Trial) -> bool:
        """Find the moves that made each new breach of a gauge, hold them back, and say whether there were any."""
        trial = self.trial
        known = trial.slot_deficits[trial.task.slot(tried.seconds[:-1])]
        breached = (tried.deficits > known + 6 * GRACE).any(axis=1)
        spells = tried.seconds[np.flatnonzero(np.diff(breached, prepend=False, append=False))].reshape(-1, 2)
        blamed = False
        for first, last in spells.tolist():
            opening = [switch for switch, by in step.offsets.items() if switch[1] + by == first]
            closing = [switch for switch, by in step.offsets.items() if switch[1] + by == last]
            # Two switches that changed places left a combination between them that was never tried.
            swapped = {(b, a) for a in opening for b in closing if b[1] <= a[1] and a[0] != b[0]} - self._orders
            self._orders |= swapped
            blamed |= bool(swapped)
            for switch in [] if swapped else opening + closing:
                if (by := step.offsets[switch]) and (by < 0) == (switch in opening):
                    self._factors["switch", *switch] = abs(by) / 3 / HOUR / self.radius, 0.0
                    blamed = True
        return blamed

    def _stiffen(self, stores: Bools, groups: Bools, most: float) -> bool:
        """Raise these penalties, up to `most` times the usual. False if none could rise."""
        usual = self.trial.task.penalties
        stores = stores & (self.penalties.stores < most * usual.stores)
        groups = groups & (self.penalties.groups < most * usual.groups)
        self.penalties = self.penalties.times(_STIFFENING**stores, _STIFFENING**groups)
        return bool(stores.any() or groups.any())
