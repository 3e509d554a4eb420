"""One chain of the search: take a pattern of runs, descend on it, and keep the best."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.ranking import standing
from controllers.slp.descent import Descent
from controllers.slp.first_guess import first_trial
from controllers.slp.linear_program import SolverError
from controllers.slp.patterns import Patterns
from controllers.slp.probes import Probes
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.stations import find_groups
from controllers.slp.task import Task, Trial
from domain.plan import Plan
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

_log = logging.getLogger(__name__)

_DUTY_FAULTS = ("starts", "run-time", "rest-time", "travel", "hold")
# The step to explore at, and the finest that it may be cut to, by the network's size in nodes.
_STEPS_BY_NODES = ((100, 300, 120), (300, 300, 180), (2000, 600, 300), (np.inf, 900, 900))
_MENDINGS = 3
# As shares of the day's cost:
_WORTH_A_STEP = 5e-5
_WANDER = 0.004  # how much worse a trial the chain will typically move on from
_MISJUDGED = 0.25  # of faults in a new pattern, past which it is rounded again before the descent
_DRIFT = 0.004  # between the exploring step and the verifying one, past which the first is too coarse


class Search:
    """Explores at a coarse step. Only what would beat the best plan is finished at the step that verifies."""

    def __init__(self, task: Task, seed: list[int], deadline: float, found: Callable[[Plan], None]) -> None:
        self._task, self._deadline, self._found = task, deadline, found
        self._random = np.random.default_rng(seed)
        self._probes = Probes(task)
        self._step, self._finest = next(
            steps for nodes, *steps in _STEPS_BY_NODES if len(task.network.node_ids) <= nodes
        )
        costliness = float(np.clip(len(task.network.node_ids) * len(task.links) / 2000, 1, 16))
        self._costly = len(task.network.node_ids) > 2000
        self._tries, self._worth_a_step = round(40 / costliness**0.35), _WORTH_A_STEP * costliness
        self._best_plan: Plan | None = None
        self._first = first_trial(task, self._step)
        task.rescale(self._first)
        self._fine_run = self._first.run_seconds * (1 + task.horizon / VERIFY_STEP / len(self._first.seconds)) / 2
        grouping = task.bench.grouping = task.bench.grouping or find_groups(self._probes, self._first)
        groups = grouping.groups
        self._patterns = Patterns(self._probes, grouping, self._random) if groups else None
        self._station_of = np.arange(len(task.links)) + len(groups)
        for number, group in enumerate(groups):
            self._station_of[group] = number

    def run(self, rounds: int, patience: int, plain_rounds: int) -> None:
        """Stop after `rounds` patterns, or `patience` in a row that gain nothing. The first are not varied."""
        task, stale = self._task, 0
        best = current = self._first
        if task.problem.previous or not self._patterns:
            best = current = self._descend(current, 0.25)
        finished = None
        for number in range(rounds):
            if not self._patterns or self._late() or stale > patience:
                break
            stale += 1
            try:
                rounded = self._new_pattern(self._patterns, current, number >= plain_rounds)
            except (HydraulicsError, SolverError) as error:
                _log.debug("round %d failed: %s", number, error)
                continue
            candidate = self._descend(rounded, 0.5, self._score(best))
            _log.debug(
                "round %d: %.6g rounded, %.6g descended, %.6g best",
                number,
                *map(self._score, (rounded, candidate, best)),
            )
            self._patterns.fared(self._score(candidate))
            gain = (self._score(best) - self._score(candidate)) / task.scale
            if gain > 0:
                best, stale = candidate, stale * (gain < 2 * _WORTH_A_STEP)
            if self._score(candidate) < self._score(current) + _WANDER * task.scale * self._random.exponential():
                current = candidate
            elif self._random.random() < 0.3:
                current = best
            if (
                gain > 2 * self._worth_a_step
                and not task.problem.closed_loop
                and self._score(best) < best.cost + 0.02 * task.scale
            ):
                best = current = finished = self._finish(best)
        if best is not finished:
            self._finish(best)

    def _new_pattern(self, patterns: Patterns, trial: Trial, vary: bool) -> Trial:
        best = latest = self._try(patterns.propose(trial, vary), self._step)
        for _ in range(_MENDINGS):
            if best.merit(self._task.penalties) < best.cost + _MISJUDGED * self._task.scale or self._late():
                break
            latest = self._try(patterns.mend(latest), self._step)
            best = min(best, latest, key=lambda tried: tried.merit(self._task.penalties))
        return best

    def _try(self, schedule: Schedule, step: int) -> Trial:
        """Where EPANET does not converge on a schedule, it often will once no two pumps start together."""
        task = self._task
        trial = task.run(schedule, step)
        for alone in (task.starts_alone, task.is_pump):
            if trial.stumbles:
                apart = replace(schedule, tracks=staggered(schedule.tracks, alone, task.horizon))
                trial = min(trial, task.run(apart, step), key=self._score)
        return trial

    def _descend(self, trial: Trial, radius: float, to_beat: float = np.inf) -> Trial:
        task = self._task
        if task.problem.prices.peak:
            task.gauges.power_cap = max(1.02 * trial.peak, task.problem.prices.peak_paid_kw, 1e-3)
            trial = task.run(trial.schedule, trial.step)
        descent = self._descent(trial, radius)
        best, merits = trial, [trial.merit(task.penalties)]
        for better in descent.steps(self._tries, self._worth_a_step, self._late):
            best = min(best, better, key=self._score)
            merits.append(better.merit(task.penalties))
            # Give up on one that, at its recent pace, would not catch the best.
            if len(merits) > 3 and merits[-1] - 3 * abs(merits[-3] - merits[-1]) > to_beat:
                break
        return best

    def _finish(self, rough: Trial) -> Trial:
        """Descend at the verifying step until the limits hold there too. Returns the trial to go on from."""
        task = self._task
        try:
            trial = self._try(rough.schedule, VERIFY_STEP)
        except HydraulicsError:
            return rough
        self._fine_run = trial.run_seconds
        drift = (trial.merit(task.penalties) - rough.merit(task.penalties)) / task.scale
        self._offer(trial.plan)
        if trial.plan.violations and self._costly:
            # Mend at the coarse step what can be mended there, knowing how far it drifts.
            task.drift = trial.stores[-1] - rough.stores[-1]
            rough = self._repair(task.run(rough.schedule, self._step), spare_runs=1.5)
            trial = self._try(rough.schedule, VERIFY_STEP)
            self._offer(trial.plan)
        trial = self._repair(trial, spare_runs=1.3)
        if drift > _DRIFT and self._step > self._finest and not self._late():
            self._step = max(self._step // 120 * 60, self._finest)
            return self._descend(task.run(trial.schedule, self._step), 0.1)
        return rough

    def _repair(self, trial: Trial, spare_runs: float) -> Trial:
        """Descend under stiff penalties, but only until the limits hold."""
        steps = self._descent(trial, 0.1, stiffness=9).steps(14, self._worth_a_step, lambda: self._late(spare_runs))
        while trial.plan.violations if trial.step == VERIFY_STEP else any(part.any() for part in trial.broken()):
            if (better := next(steps, None)) is None:
                break
            trial = better
            if trial.step == VERIFY_STEP:
                self._offer(trial.plan)
        return trial

    def _descent(self, trial: Trial, radius: float, stiffness: float = 1) -> Descent:
        return Descent(self._probes, self._station_of, trial, radius, self._task.penalties.times(stiffness, stiffness))

    def _offer(self, plan: Plan) -> None:
        if self._best_plan is None or standing(plan) < standing(self._best_plan):
            self._best_plan = plan
            self._found(plan)

    def _score(self, trial: Trial) -> float:
        """Faults that the finish will mend cost about what mending does. Greater ones cost far more."""
        stores, groups = trial.broken()
        score = trial.merit(self._task.penalties.times(np.where(stores, 4, 1), np.where(groups, 4, 1)))
        return score + 100 * self._task.scale * any(fault.kind in _DUTY_FAULTS for fault in trial.plan.violations)

    def _late(self, fine_runs: float = 4.5) -> bool:
        """Whether there is less time left than so many runs at the verifying step would take."""
        return time.monotonic() + fine_runs * self._fine_run > self._deadline
