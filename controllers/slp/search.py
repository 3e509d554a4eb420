"""One chain of the search: take a pattern of runs, descend on it, and go on from the best or one nearly as good."""

import logging
from collections.abc import Callable

import numpy as np

from controllers.slp.patterns.proposals import Patterns
from controllers.slp.problem import SchedulingProblem, Trial
from controllers.slp.refinement import Refiner
from controllers.solvers.errors import SolverError
from domain.plan import Plan
from hydraulics.project import HydraulicsError

_log = logging.getLogger(__name__)

_MAX_REPAIRS = 3
_RESCUE_ROUNDS = 3  # further rounds, while no plan keeps the limits
_UNPROVED_ROUNDS = 3
_INHERITED = 900  # s; a fault this early in a plan comes from the state, and no pattern mends it
_STIFFEST = 30  # times the usual penalty
# As shares of the day's cost:
_WANDER = 0.004  # how much worse a trial the chain will typically move on from
_MISJUDGED = 0.25  # of faults in a new pattern, past which it is rounded again before the descent
_UPSET = 0.02
_NEARLY_SOUND = 0.02  # of faults, under which a trial is worth finishing at once


class SearchChain:
    def __init__(
        self, task: SchedulingProblem, seed: list[int], deadline: float, found: Callable[[Plan], None]
    ) -> None:
        self._task, self._random = task, np.random.default_rng(seed)
        self._refiner = refiner = Refiner(task, deadline, found)
        self._patterns = Patterns(refiner.probes, refiner.grouping, self._random)
        self._usual_penalties = task.penalties
        self._best = self._current = refiner.first
        self._finished: Trial | None = None  # the last to be finished
        self._proved: Trial | None = None  # the last whose finish kept every limit
        self._stale = 0

    def run(self, rounds: int, patience: int, plain_rounds: int) -> None:
        """Stop after `rounds` patterns, or `patience` in a row that gain nothing. The first are not varied."""
        task, refiner = self._task, self._refiner
        if task.problem.previous or not refiner.grouping.groups:
            self._best = self._current = refiner.descend(refiner.first, 0.25)
            # So much to gain, or still to mend, means that the world has changed under the last plan.
            upset = self._best.cost < refiner.first.cost - _UPSET * task.scale or not self._sound(self._best)
            rounds = max(rounds, upset)
        for number in range(rounds if refiner.grouping.groups else 0):
            if refiner.late() or self._stale > patience:
                break
            gain = self._round(vary=number >= plain_rounds)
            # Until one plan is safe, every new best is tried: that shows early which penalties are too low.
            promising = self._sound(self._best) and gain > 2 * refiner.worth_a_step
            if (promising or (self._proved is None and number >= _UNPROVED_ROUNDS)) and not task.problem.closed_loop:
                self._finish()
        self._finish()
        for _ in range(_RESCUE_ROUNDS if refiner.grouping.groups else 0):
            if self._proved is None and not refiner.late():
                self._round(vary=True)
                self._finish()

    def _sound(self, trial: Trial) -> bool:
        return self._refiner.score(trial) < trial.cost + _NEARLY_SOUND * self._task.scale

    def _round(self, vary: bool) -> float:
        """Try one pattern, and return by what share of the day's cost it beat the best."""
        score, scale = self._refiner.score, self._task.scale
        self._stale += 1
        try:
            rounded = self._new_pattern(vary)
            candidate = self._refiner.descend(rounded, 0.5, score(self._best))
        except (HydraulicsError, SolverError) as error:
            _log.debug("a round failed: %s", error)
            return 0.0
        _log.debug("%.6g rounded, %.6g descended, %.6g best", score(rounded), score(candidate), score(self._best))
        self._patterns.fared(candidate, score(candidate))
        gain = (score(self._best) - score(candidate)) / scale
        failed = self._best is self._finished and self._proved is None
        if gain > 0 or (failed and candidate.keeps_limits):
            self._best = candidate
            self._stale *= gain < 2 * self._refiner.worth_a_step
        if score(candidate) < score(self._current) + _WANDER * scale * self._random.exponential():
            self._current = candidate
        elif self._random.random() < 0.3:
            self._current = self._best
        return gain

    def _new_pattern(self, vary: bool) -> Trial:
        task, refiner = self._task, self._refiner
        best = latest = refiner.run(self._patterns.propose(self._current, vary))
        for _ in range(_MAX_REPAIRS):
            if best.merit(task.penalties) < best.cost + _MISJUDGED * task.scale or refiner.late():
                break
            latest = refiner.run(self._patterns.mend(latest))
            best = min(best, latest, key=lambda tried: tried.merit(task.penalties))
        return best

    def _finish(self) -> None:
        if self._best is self._finished:
            return
        task = self._task
        self._best, verified = self._refiner.finish(self._best)
        self._current = self._finished = self._best
        if verified and all(fault.time < task.problem.start + _INHERITED for fault in verified.plan.violations):
            self._proved = self._best
        elif verified:
            # It looked the best only because what it breaks was priced too low.
            stores, groups = verified.broken()
            stores &= task.penalties.stores < _STIFFEST * self._usual_penalties.stores
            groups &= task.penalties.groups < _STIFFEST * self._usual_penalties.groups
            task.penalties = task.penalties.times(3.0**stores, 3.0**groups)
            self._best = self._finished = self._proved or self._best
        _log.debug("finished: %s", verified and [fault.message for fault in verified.plan.violations])
