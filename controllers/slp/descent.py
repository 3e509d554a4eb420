"""Descent on a schedule's switch times and settings, with every step proved in a replay."""

from collections.abc import Callable, Iterator

import numpy as np

from controllers.slp.gauges import GRACE
from controllers.slp.linear_program import SolverError
from controllers.slp.probes import Probes
from controllers.slp.response import Response
from controllers.slp.step import Step, best_step
from controllers.slp.task import Penalties, Trial
from domain.arrays import Floats, Ints
from domain.clock import HOUR
from hydraulics.project import HydraulicsError

_SMALLEST_RADIUS = 0.002  # hours
_SPAN_PER_HOUR = 0.2  # how far a setting may move, in its span, where a switch may move an hour
_STIFFENING = 5.0
_STIFFEST = 700.0
_LOG: list = []


class Descent:
    """Sequential linear programming on an exact penalty.

    The trust region is a radius for all, times a factor for each variable that halves when it turns back. So one
    switch at a kink does not hold back the hundreds of others.
    """

    def __init__(self, probes: Probes, station_of: Ints, trial: Trial, radius: float, penalties: Penalties) -> None:
        self.trial, self.radius, self.penalties = trial, radius, penalties
        self._probes, self._station_of = probes, station_of
        self._factors: dict[tuple[str, int, int], tuple[float, float]] = {}  # and the way that it last went

    def steps(self, tries: int, tolerance: float, stop: Callable[[], bool]) -> Iterator[Trial]:
        """Yield each better trial, until no step promises `tolerance` of the day's cost or mends a fault."""
        task, response = self.trial.task, None
        for _ in range(tries):
            if stop():
                return
            try:
                response = response or Response(self._probes, self.trial, self._station_of)
                step = best_step(response, self.penalties, self._limits(response), self._station_of)
            except (HydraulicsError, SolverError):
                return
            faulty = any(part.any() for part in self.trial.broken())
            if step.gain < tolerance * task.scale * (0.1 if faulty else 1) or self.radius < _SMALLEST_RADIUS:
                if not faulty or not self._stiffen():
                    return
                continue
            try:
                tried = task.run(step.schedule, self.trial.step)
            except HydraulicsError:
                self.radius /= 3
                continue
            ratio = (self.trial.merit(self.penalties) - tried.merit(self.penalties)) / step.gain
            if _LOG: print(f"    r={self.radius:.3f} gain={step.gain:.2f} ratio={ratio:.2f} cost={tried.cost:.2f} merit={tried.merit(self.penalties):.2f} under={tried.under.max(initial=0):.3f} end={tried._end_faults.max(initial=0):.3f} def={tried.slot_deficits.max():.2f} n={response.size} steps={len(tried.seconds)}")
            blamed = self._blame(step, tried)
            if ratio > 0:
                self._remember(response, step)
                self.radius = min(self.radius * (2 if ratio > 0.6 else 1 if ratio > 0.2 or blamed else 0.5), 1.0)
                self.trial, response = tried, None
                yield tried
            else:
                self.radius *= 0.8 if blamed else 0.35

    def _limits(self, response: Response) -> Floats:
        def factor(*key: object) -> float:
            return self._factors.get(key, (1.0, 0.0))[0]  # type: ignore[call-overload]

        shifts = [min(factor("switch", k, shift.second) for k in shift.actuators) for shift in response.shifts]
        pieces = [_SPAN_PER_HOUR * factor("piece", piece.actuator, piece.first) for piece in response.pieces]
        starts = response.trial.task.stores.ranges[: len(response.start_columns)] / 5
        return self.radius * np.array([*shifts, *pieces, *starts])

    def _remember(self, response: Response, step: Step) -> None:
        went = {("switch", k, second): (second + round(by), by) for (k, second), by in step.offsets.items()}
        for piece, change in zip(response.pieces, step.changes.tolist(), strict=True):
            went["piece", piece.actuator, piece.first] = piece.first, change
        factors = {}
        for key, (second, way) in went.items():
            factor, last_way = self._factors.get(key, (1.0, 0.0))
            factor = factor / 2 if way * last_way < 0 else min(factor * 1.4, 1.0)
            factors[key[0], key[1], second] = max(factor, 0.01), way or last_way
        self._factors = factors

    def _blame(self, step: Step, tried: Trial) -> bool:
        """Rein in the switches that moved into a new breach of a gauge, and say whether there were any."""
        trial = self.trial
        known = trial.slot_deficits[trial.task.slot(tried.seconds[:-1])]
        breaches = np.flatnonzero((tried.deficits > known + 6 * GRACE).any(axis=1))
        firsts, lasts = tried.seconds[breaches], tried.seconds[breaches + 1]
        blamed = False
        for (k, second), by in step.offsets.items():
            entered = (lasts > min(second, second + by)) & (firsts < max(second, second + by))
            if by and entered.any():
                clear = firsts[entered].min() - second if by > 0 else second - lasts[entered].max()
                allowed = np.clip(clear, abs(by) / 20, abs(by) / 2) / HOUR
                self._factors["switch", k, second] = allowed / self.radius, 0.0
                blamed = True
        return blamed

    def _stiffen(self) -> bool:
        """Raise the penalties on what is still broken. False once that can no longer help."""
        stores, groups = self.trial.broken()
        usual = self.trial.task.penalties
        stores &= self.penalties.stores < _STIFFEST * usual.stores
        groups &= self.penalties.groups < _STIFFEST * usual.groups
        self.penalties = self.penalties.times(_STIFFENING**stores, _STIFFENING**groups)
        self.radius = max(self.radius, 0.1)
        return bool(stores.any() or groups.any())
