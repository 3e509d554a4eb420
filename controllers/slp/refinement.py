"""Takes a schedule from a rounded pattern to a verified plan, within a deadline."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controllers.slp.actuator_groups import find_groups
from controllers.slp.descent.trust_region import TrustRegionDescent
from controllers.slp.direct_search import direct_search, is_feasible
from controllers.slp.initial_guess import first_trial, from_level_rules
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.snapshots import TrialSnapshots
from controllers.slp.stalls import stopped_before_stalls
from controllers.slp.stopping import StoppingRule
from controllers.slp.trial import Trial, run_trial
from domain.errors import InputError
from domain.plan import Plan
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

# The step to explore at, and the finest that it may be cut to, by the network's size in nodes.
_STEPS_BY_NODES = ((100, 300, 120), (300, 300, 180), (2000, 600, 300), (np.inf, 900, 900))
_WARM_START_FACTOR = 8  # a plan that follows another need not converge, as the next takes up where it stops
_QUICK_FACTOR = 4  # on the gain tolerance, until the search is thorough
_LEVEL_RULES_UP_TO = 300  # nodes, up to which level rules cost little as a second guess
_LARGE_NETWORK = 2000  # nodes, past which a run at the verifying step takes seconds
# As shares of the day's cost:
_GAIN_TOLERANCE, _COARSEST_GAIN_TOLERANCE = 5e-5, 1e-3
_SHORTFALL_PENALTY = 15  # for each square metre by which a store still breaks its limit after a descent
_DRIFT = 0.004  # between the exploring step and the verifying one, past which the first is too coarse
_VIOLATED_FACTOR = 4  # on the penalty of a limit that is violated beyond its tolerance
_SWITCHING_PENALTY = 100  # days' costs, for each link whose own settings violate a limit
_PEAK_HEADROOM = 1.03  # times the pattern's peak power
_REPAIR_RADIUS = 0.1  # hours
_REPAIR_PENALTY_FACTOR = 9
_REPAIR_TRIES, _LAST_REPAIR_TRIES = 14, 2
_DIRECT_SHARE = 0.6  # of the time, that a direct search may take
_REPLAYS_A_PUMP = 20  # that a direct search needs time for, unless it is cautious
_MOST_STALLS = 5  # that are taken out of one pattern
_MAX_TRIES = 40  # in one descent, on a small network


class Refiner:
    """Explores at a coarse hydraulic step, and finishes at the step that verifies.

    Parameters
    ----------
    scheduling
        The scheduling problem.
    stopping
        When to stop.
    found
        Is called with each verified plan.
    """

    def __init__(self, scheduling: SchedulingProblem, stopping: StoppingRule, found: Callable[[Plan], None]) -> None:
        self._scheduling, self._stopping, self._found = scheduling, stopping, found
        nodes = scheduling.simulators.size
        self._step, self._finest = next(steps for most, *steps in _STEPS_BY_NODES if nodes <= most)
        self._large = nodes > _LARGE_NETWORK
        effort = float(np.clip(nodes * len(scheduling.links) / 2000, 1, 16))
        effort *= _WARM_START_FACTOR if scheduling.problem.previous else 1
        self._tries, self._effort = round(_MAX_TRIES / effort**0.35), effort

        self.has_plan = False
        self.snapshots = TrialSnapshots(scheduling)
        self.first = first_trial(scheduling, self._step)
        scheduling.rescale(self.first.replay)
        stalls = any(pump.water_power and pump.id in scheduling.links for pump in scheduling.network.pumps)
        if stalls and nodes <= _LEVEL_RULES_UP_TO and not scheduling.problem.previous:
            # A pump of constant power stalls against a full tank, which level rules avoid.
            with suppress(HydraulicsError, InputError):
                self.first = min(
                    self.first, run_trial(scheduling, from_level_rules(scheduling), self._step), key=self.score
                )
                scheduling.rescale(self.first.replay)
        # One timing may include a pause of the whole process, so the last plan's counts too.
        guess = self.first.run_seconds * (1 + scheduling.horizon / VERIFY_STEP / len(self.first.seconds)) / 2
        self._fine_run_seconds = min(guess, scheduling.simulators.verifying_seconds)
        self.grouping = scheduling.simulators.grouping = scheduling.simulators.grouping or find_groups(
            self.snapshots, self.first
        )
        self._group_of = np.arange(len(scheduling.links)) + len(self.grouping.groups)
        for number, group in enumerate(self.grouping.groups):
            self._group_of[group] = number

    @property
    def gain_tolerance(self) -> float:
        """The least gain that is worth a step of the descent, as a share of the day's cost."""
        factor = 1 if self._scheduling.thorough or self._scheduling.problem.previous else _QUICK_FACTOR
        return min(_GAIN_TOLERANCE * self._effort * factor, _COARSEST_GAIN_TOLERANCE)

    def late(self, fine_runs: float = 4.5) -> bool:
        """Whether there is less time left than so many runs at the verifying step would take."""
        return time.monotonic() + fine_runs * self._fine_run_seconds > self._stopping.deadline

    def score(self, trial: Trial) -> float:
        """The merit by which trials are compared.

        A small violation costs about what its repair will, a large one far more.
        """
        stores, constraint_groups = trial.violated()
        score = trial.merit(
            self._scheduling.penalties.times(
                np.where(stores, _VIOLATED_FACTOR, 1), np.where(constraint_groups, _VIOLATED_FACTOR, 1)
            )
        )
        shortfalls = trial.store_violations[stores]
        score += (
            self._scheduling.scale
            * self._scheduling.stakes
            * _SHORTFALL_PENALTY
            * shortfalls
            @ np.minimum(shortfalls, 0.2)
        )
        score += trial.rule_penalty
        return score + _SWITCHING_PENALTY * self._scheduling.scale * len(trial.switching_violations)

    def run(self, schedule: Schedule, step: int | None = None) -> Trial:
        """Where EPANET does not converge on a schedule, it often will once no two pumps start together."""
        scheduling, step = self._scheduling, step or self._step
        trial = run_trial(scheduling, schedule, step)
        for alone in (scheduling.starts_alone, scheduling.is_pump):
            if trial.unbalanced_at_switch:
                apart = replace(schedule, tracks=staggered(schedule.tracks, alone, scheduling.horizon))
                trial = min(trial, run_trial(scheduling, apart, step), key=self.score)
        return trial

    def run_pattern(self, schedule: Schedule) -> Trial:
        """Like `run`, and then stop pumps before they stall, since the descent cannot find its way out of a stall."""
        best = latest = self.run(schedule)
        for _ in range(_MOST_STALLS):
            if best.keeps_limits or self.late() or not (unstalled := stopped_before_stalls(latest)):
                break
            best = min(best, latest := self.run(unstalled), key=self.score)
        return best

    def descend(self, trial: Trial, radius: float, to_beat: float = np.inf, enough: float = 0) -> Trial:
        """Run the trust-region descent from a trial.

        Parameters
        ----------
        trial
            The starting point.
        radius
            The first radius of the trust region, in hours.
        to_beat
            A merit. The descent is given up once its recent progress would not reach it.
        enough
            A share of the day's cost. The descent ends after a step that gains less, if the limits then hold.

        Returns
        -------
        Trial
            The trial with the lowest score, which may be the starting point.
        """
        scheduling = self._scheduling
        if scheduling.problem.prices.peak:  # a pattern sets its peak, and the descent must not raise it
            scheduling.constraints.power_cap = max(
                _PEAK_HEADROOM * trial.peak, scheduling.problem.prices.peak_paid_kw, 1e-3
            )
            trial = run_trial(scheduling, trial.schedule, trial.step)
        best, merits = trial, [trial.merit(scheduling.penalties)]
        for better in self._descent(trial, radius).steps(self._tries, self.gain_tolerance, self.late):
            best = min(best, better, key=self.score)
            merits.append(better.merit(scheduling.penalties))
            if enough and merits[-2] - merits[-1] < enough * scheduling.scale and better.keeps_limits:
                break
            # Give up on one that, at its recent pace, would not catch the best.
            if len(merits) > 3 and merits[-1] - 3 * abs(merits[-3] - merits[-1]) > to_beat:
                break
        return best

    def search_directly(self) -> Trial:
        """Improve the first guess by a search with no derivatives, if it keeps the limits, and verify the result.

        Returns the coarse trial to go on from.
        """
        began, scheduling, trials = time.monotonic(), self._scheduling, [self.first]

        def spent() -> bool:
            return time.monotonic() > began + _DIRECT_SHARE * (self._stopping.latest - began) or self.late()

        def search_from(trial: Trial) -> Iterator[Trial]:
            few_replays = self._stopping.left() < _REPLAYS_A_PUMP * scheduling.is_pump.sum() * trial.run_seconds
            return direct_search(trial, spent, self.grouping.groups, cautious=few_replays)

        with suppress(HydraulicsError):
            if is_feasible(self.first):
                trials += search_from(self.first)
                # What holds at the coarse step may not at the verifying one, so go back until it does.
                while len(trials) > 1 and not self.late(1):
                    if not self._repair(self._verified(trials[-1].schedule), spare_runs=3).plan.violations:
                        return trials[-1]
                    trials = trials[: (len(trials) + 1) // 2]
            if not spent() and is_feasible(exact := first_trial(scheduling, VERIFY_STEP)):
                self._fine_run_seconds, self.has_plan = exact.run_seconds, True
                self._found(exact.plan)
                for better in search_from(exact):
                    self._found(better.plan)
        return trials[-1]

    def finish(self, coarse: Trial) -> tuple[Trial, Trial | None]:
        """Descend at the verifying step until the limits hold there too.

        Returns the coarse trial to go on from, and the verified one unless EPANET could not solve it.
        """
        scheduling = self._scheduling
        scheduling.constraints.power_cap = None  # limits outrank the peak charge
        try:
            if scheduling.problem.closed_loop:
                coarse = self._repair(coarse, spare_runs=2.5)
            trial = self._verified(coarse.schedule)
            drift = (trial.merit(scheduling.penalties) - coarse.merit(scheduling.penalties)) / scheduling.scale
            if trial.plan.violations and self._large and not self.late(1.5):
                # Repair at the coarse step what can be repaired there, knowing how far it drifts.
                scheduling.drift = trial.stores[-1] - coarse.stores[-1]
                coarse = self._repair(run_trial(scheduling, coarse.schedule, self._step), spare_runs=1.5)
                trial = self._verified(coarse.schedule)
            # What the coarse descent could not repair, the fine one will not, and the next cycle tries again.
            hopeless = scheduling.problem.closed_loop and not coarse.keeps_limits
            trial = self._repair(trial, spare_runs=1.3, tries=_LAST_REPAIR_TRIES if hopeless else _REPAIR_TRIES)
            if drift > _DRIFT and self._step > self._finest and not (self.late() or scheduling.problem.closed_loop):
                self._step = max(self._step // 120 * 60, self._finest)
                coarse = self.descend(self.run_pattern(trial.schedule), 0.1)
                # The repair stops as soon as the limits hold, which can be far dearer than need be.
                if coarse.cost < trial.cost - _DRIFT * scheduling.scale and not self.late():
                    self._repair(self._verified(coarse.schedule), spare_runs=1.3)
        except HydraulicsError:
            return coarse, None
        return coarse, trial

    def verify_any(self, trials: list[Trial]) -> None:
        """The last resort: verify the first of these that EPANET can solve, however many steps that takes."""
        self._scheduling.allows_chatter = True
        for trial in dict.fromkeys(trials):
            with suppress(HydraulicsError):
                self._verified(trial.schedule)
                return

    def _verified(self, schedule: Schedule) -> Trial:
        trial = self.run(schedule, VERIFY_STEP)
        self._fine_run_seconds = self._scheduling.simulators.verifying_seconds = trial.run_seconds
        self.has_plan = True
        self._found(trial.plan)
        return trial

    def _repair(self, trial: Trial, spare_runs: float, tries: int = _REPAIR_TRIES) -> Trial:
        """Descend under high penalties, but only until the limits hold."""
        steps = self._descent(trial, _REPAIR_RADIUS, penalty_factor=_REPAIR_PENALTY_FACTOR).steps(
            tries, self.gain_tolerance, lambda: self.late(spare_runs)
        )
        while trial.plan.violations if trial.step == VERIFY_STEP else not trial.keeps_limits:
            if (better := next(steps, None)) is None:
                break
            trial = better
            if trial.step == VERIFY_STEP:
                self._found(trial.plan)
        return trial

    def _descent(self, trial: Trial, radius: float, penalty_factor: float = 1) -> TrustRegionDescent:
        return TrustRegionDescent(
            self.snapshots,
            self._group_of,
            trial,
            radius,
            self._scheduling.penalties.times(penalty_factor, penalty_factor),
        )
