"""One chain of the search: take a pattern of runs, descend on it, and go on from the best or one nearly as good."""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from controllers.slp.direct_search import mostly_constant_power
from controllers.slp.exchange import Exchange, Incumbent
from controllers.slp.patterns.least_cost import can_estimate, estimate_least_cost
from controllers.slp.patterns.proposals import PatternGenerator
from controllers.slp.problem import SchedulingProblem
from controllers.slp.refinement import Refiner
from controllers.slp.replanning import Fault, faults
from controllers.slp.stopping import StoppingRule
from controllers.slp.trial import Trial
from controllers.solvers.errors import SolverError
from domain.plan import Plan
from hydraulics.plausibility import tanks_without_storage
from hydraulics.project import HydraulicsError

_log = logging.getLogger(__name__)

_MAX_REPAIRS = 3
_RESCUE_ROUNDS = 3  # further rounds, while no plan keeps the limits
_ROUNDS_BEFORE_VERIFYING = 3
_ROUNDS_BEFORE_DIRECT = 3  # with no gain on the first guess
_QUICK_ROUNDS = 20  # after which the search becomes thorough
_UNAVOIDABLE_SECONDS = 900  # s; a violation this early in a plan comes from the state, and no pattern repairs it
_ENOUGH_TOLERANCES = 4  # gain tolerances; after a step that gains less, the next plan of a closed loop takes over
_MAX_PENALTY = 30  # times the usual penalty
# As shares of the day's cost:
_TEMPERATURE = 0.004  # how much worse a trial the chain will typically move on from
_REPAIR_THRESHOLD = 0.25  # of violations in a new pattern, past which it is rounded again before the descent
_DISTURBANCE_GAIN = 0.02  # gained by retiming the last plan, past which a new pattern is tried
_NEARLY_FEASIBLE = 0.02  # of violations, under which a trial is worth finishing at once
_WARM_START_RADIUS = 0.25  # hours, of the first trust region
_NEW_PATTERN_RADIUS = 0.5  # hours
_RETURN_CHANCE = 0.3  # of going back to the best trial after a rejected one
_PENALTY_GROWTH = 3.0


class SearchChain:
    """An iterated local search: each round proposes a pattern and descends on it.

    A worse result becomes the next starting point by the Metropolis rule, at a fixed temperature.

    Parameters
    ----------
    scheduling
        The scheduling problem.
    seed
        Seeds the chain's random numbers.
    stopping
        When to stop.
    found
        Is called with each verified plan.
    exchange
        Its link to the other chains, whose best schedule it takes up.
    unrepaired
        Faults that a recent search failed to repair. They are no reason for further rounds.
    """

    def __init__(
        self,
        scheduling: SchedulingProblem,
        seed: list[int],
        stopping: StoppingRule,
        found: Callable[[Plan], None],
        exchange: Exchange,
        unrepaired: frozenset[Fault] = frozenset(),
    ) -> None:
        self._unrepaired, self._only_known_faults = unrepaired, False
        self._scheduling, self._random = scheduling, np.random.default_rng(seed)
        self._stopping, self._exchange = stopping, exchange
        self._refiner = refiner = Refiner(scheduling, stopping, found)
        self._patterns = PatternGenerator(refiner.snapshots, refiner.grouping, self._random)
        self._usual_penalties = scheduling.penalties
        self._best = self._current = refiner.first
        self._finished: Trial | None = None  # the last to be finished
        self._feasible: Trial | None = None  # the last whose finish kept every limit
        self._cheapest: Trial | None = None  # of the verified trials with no violation
        self._rounds_without_gain, self._first_was_finished = 0, False
        self._stalls = mostly_constant_power(scheduling.network, scheduling.actuators)
        self._enough = _ENOUGH_TOLERANCES * refiner.gain_tolerance if scheduling.problem.previous else 0.0

    def run(self, rounds: int, patience: int, plain_rounds: int) -> None:
        """Search, and verify the best schedule. A few more rounds follow if it violates a limit.

        Parameters
        ----------
        rounds
            The number of patterns to try.
        patience
            The search stops after more than this many rounds in a row without gain.
        plain_rounds
            How many of the first patterns have no random variation.
        """
        scheduling, refiner = self._scheduling, self._refiner
        # A direct search would soon find the water that EPANET makes up in a tank with no storage.
        may_search_directly = not (
            scheduling.problem.closed_loop or scheduling.problem.previous or tanks_without_storage(scheduling.network)
        )
        if scheduling.problem.previous or not refiner.grouping.groups:
            self._best = self._current = refiner.descend(refiner.first, _WARM_START_RADIUS, enough=self._enough)
            # So much to gain, or still to repair, means that the world has changed under the last plan.
            disturbed = (
                self._best.cost < refiner.first.cost - _DISTURBANCE_GAIN * scheduling.scale
                or not self._nearly_feasible(self._best)
            )
            if disturbed and not self._unrepaired:
                rounds = max(rounds, 1)
        elif may_search_directly and self._stalls:
            may_search_directly = False
            self._best = self._current = refiner.search_directly()
        for number in range(rounds if refiner.grouping.groups else 0):
            self._take_incumbent()
            if refiner.late() or self._rounds_without_gain > patience:
                break
            if number == _ROUNDS_BEFORE_DIRECT and may_search_directly and self._best is refiner.first:
                self._best = self._current = refiner.search_directly()  # the linear model is of no use here
            if number == _QUICK_ROUNDS:
                self._become_thorough()
            gain = self._round(vary=number >= plain_rounds)
            if number:
                self._stopping.note_gain(gain)
            # Until one plan is safe, every new best is tried: that shows early which penalties are too low.
            promising = self._nearly_feasible(self._best) and gain > 2 * refiner.gain_tolerance
            promising |= self._feasible is not None and gain > _DISTURBANCE_GAIN  # too large to build on unproven
            if (
                promising or (self._feasible is None and number >= _ROUNDS_BEFORE_VERIFYING)
            ) and not scheduling.problem.closed_loop:
                self._finish()
        self._finish()
        rescues = 1 if self._unrepaired else _RESCUE_ROUNDS
        for _ in range(rescues if refiner.grouping.groups else 0):
            if self._feasible is None and not (self._only_known_faults or refiner.late()):
                self._round(vary=True)
                self._finish()
        if not refiner.has_plan:
            refiner.verify_any([self._best, refiner.first])

    def least_cost(self) -> float | None:
        """Estimate the least possible cost, where the chain has a plan that keeps the limits, and the time to do so."""
        refiner = self._refiner
        out_of_time = self._scheduling.problem.effort.seconds is not None and refiner.late(0)
        if self._cheapest and can_estimate(self._scheduling, refiner.grouping) and not (out_of_time or self._stalls):
            with suppress(HydraulicsError, SolverError):
                return estimate_least_cost(self._patterns.ungated_model(self._cheapest))
        return None

    def _take_incumbent(self) -> None:
        """Go on from another chain's schedule where that is the better. Its own chain has verified it."""
        refiner = self._refiner
        if not (incumbent := self._exchange.take()):
            return
        self._stopping.has_safe_plan = True
        self._stopping.extend(incumbent.search_until)
        if refiner.late():
            return
        with suppress(HydraulicsError):
            trial = refiner.run(incumbent.schedule)
            if self._feasible is None or refiner.score(trial) < refiner.score(self._best):
                self._best = self._current = self._finished = self._feasible = trial
                self._rounds_without_gain = 0

    def _become_thorough(self) -> None:
        self._scheduling.thorough = True
        self._best = self._current = self._refiner.descend(self._best, _WARM_START_RADIUS)

    def _nearly_feasible(self, trial: Trial) -> bool:
        return self._refiner.score(trial) < trial.cost + _NEARLY_FEASIBLE * self._scheduling.scale

    def _round(self, vary: bool) -> float:
        """Try one pattern, and return by what share of the day's cost it beat the best."""
        score, scale = self._refiner.score, self._scheduling.scale
        self._rounds_without_gain += 1
        try:
            rounded = self._new_pattern(vary)
            candidate = self._refiner.descend(rounded, _NEW_PATTERN_RADIUS, score(self._best), self._enough)
        except (HydraulicsError, SolverError) as error:
            _log.debug("a round failed: %s", error)
            return 0.0
        _log.debug("%.6g rounded, %.6g descended, %.6g best", score(rounded), score(candidate), score(self._best))
        self._patterns.record_result(candidate, score(candidate))
        gain = (score(self._best) - score(candidate)) / scale
        failed = self._best is self._finished and self._feasible is None
        if gain > 0 or (failed and candidate.keeps_limits):
            self._best = candidate
            negligible = gain < 2 * self._refiner.gain_tolerance
            if not negligible:
                self._rounds_without_gain = 0
        if score(candidate) < score(self._current) + _TEMPERATURE * scale * self._random.exponential():
            self._current = candidate
        elif self._random.random() < _RETURN_CHANCE:
            self._current = self._best
        return gain

    def _new_pattern(self, vary: bool) -> Trial:
        scheduling, refiner = self._scheduling, self._refiner
        best = latest = refiner.run_pattern(self._patterns.propose(self._current, vary))
        for _ in range(_MAX_REPAIRS):
            if best.merit(scheduling.penalties) < best.cost + _REPAIR_THRESHOLD * scheduling.scale or refiner.late():
                break
            latest = refiner.run_pattern(self._patterns.repair(latest))
            best = min(best, latest, key=lambda candidate: candidate.merit(scheduling.penalties))
        return best

    def _finish(self) -> None:
        if self._best is self._finished:
            return
        scheduling = self._scheduling
        self._best, verified = self._refiner.finish(self._best)
        self._current = self._finished = self._best
        if verified and not verified.plan.violations:
            self._cheapest = min(self._cheapest or verified, verified, key=lambda trial: trial.plan.bill.cost)
        self._only_known_faults = verified is not None and faults(verified.plan.violations) <= self._unrepaired
        if verified and all(
            violation.time < scheduling.problem.start + _UNAVOIDABLE_SECONDS for violation in verified.plan.violations
        ):
            self._feasible = self._best
            if not verified.plan.violations:
                self._stopping.has_safe_plan = True
                score = self._refiner.score(self._best)
                self._exchange.offer(Incumbent(score, self._best.schedule, self._stopping.usual))
        elif verified:
            # It looked the best only because what it breaks was priced too low.
            stores, constraint_groups = verified.violated()
            stores &= scheduling.penalties.stores < _MAX_PENALTY * self._usual_penalties.stores
            constraint_groups &= (
                scheduling.penalties.constraint_groups < _MAX_PENALTY * self._usual_penalties.constraint_groups
            )
            scheduling.penalties = scheduling.penalties.times(
                _PENALTY_GROWTH**stores, _PENALTY_GROWTH**constraint_groups
            )
        if verified is None or self._feasible is not self._best:
            self._best = self._finished = self._feasible or self._best
        first = self._refiner.first
        misled = (
            verified is None
            or self._refiner.score(verified) > self._refiner.score(first) + _REPAIR_THRESHOLD * scheduling.scale
        )
        if misled and self._current is not first:
            # The coarse step hid something, such as a pump that stalls, so this is no place to go on from.
            self._current = self._feasible or first
            if self._feasible is None and first.keeps_limits and not self._first_was_finished:
                self._best, self._first_was_finished = first, True
                self._finish()
        _log.debug("finished: %s", verified and [violation.message for violation in verified.plan.violations])
