"""Taking a schedule from a rough pattern to a verified plan, within a deadline."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.slp.actuator_groups import find_groups
from controllers.slp.descent.trust_region import Descent
from controllers.slp.initial_guess import first_trial
from controllers.slp.problem import SchedulingProblem, Trial
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.snapshots import TrialSnapshots
from domain.plan import Plan
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

# The step to explore at, and the finest that it may be cut to, by the network's size in nodes.
_STEPS_BY_NODES = ((100, 300, 120), (300, 300, 180), (2000, 600, 300), (np.inf, 900, 900))
_HASTE = 8  # a plan that follows another need not converge, as the next takes up where it stops
_COSTLY = 2000  # nodes, past which a run at the verifying step takes seconds
# As shares of the day's cost:
_WORTH_A_STEP = 5e-5
_UNMENDED = 15  # for each square metre by which a store still breaks its limit after a descent
_DRIFT = 0.004  # between the exploring step and the verifying one, past which the first is too coarse


class Refiner:
    """Explores at a coarse step, and finishes at the step that verifies. Each plan so verified goes to `found`."""

    def __init__(self, task: SchedulingProblem, deadline: float, found: Callable[[Plan], None]) -> None:
        self._task, self._deadline, self._found = task, deadline, found
        nodes = len(task.network.node_ids)
        self._step, self._finest = next(steps for most, *steps in _STEPS_BY_NODES if nodes <= most)
        self._costly = nodes > _COSTLY
        effort = float(np.clip(nodes * len(task.links) / 2000, 1, 16))
        effort *= _HASTE if task.problem.previous else 1
        self._tries, self.worth_a_step = round(40 / effort**0.35), _WORTH_A_STEP * min(effort, 20)

        self.probes = TrialSnapshots(task)
        self.first = first_trial(task, self._step)
        task.rescale(self.first)
        self._fine_run = self.first.run_seconds * (1 + task.horizon / VERIFY_STEP / len(self.first.seconds)) / 2
        self.grouping = task.bench.grouping = task.bench.grouping or find_groups(self.probes, self.first)
        self._station_of = np.arange(len(task.links)) + len(self.grouping.groups)
        for number, group in enumerate(self.grouping.groups):
            self._station_of[group] = number

    def late(self, fine_runs: float = 4.5) -> bool:
        """Whether there is less time left than so many runs at the verifying step would take."""
        return time.monotonic() + fine_runs * self._fine_run > self._deadline

    def score(self, trial: Trial) -> float:
        """Faults that the finish will mend cost about what mending does. Greater ones cost far more."""
        stores, groups = trial.broken()
        score = trial.merit(self._task.penalties.times(np.where(stores, 4, 1), np.where(groups, 4, 1)))
        shortfalls = trial.store_faults[stores]
        score += self._task.scale * _UNMENDED * shortfalls @ np.minimum(shortfalls, 0.2)
        return score + 100 * self._task.scale * len(trial.duty_faults)

    def run(self, schedule: Schedule, step: int | None = None) -> Trial:
        """Where EPANET does not converge on a schedule, it often will once no two pumps start together."""
        task, step = self._task, step or self._step
        trial = task.run(schedule, step)
        for alone in (task.starts_alone, task.is_pump):
            if trial.stumbles:
                apart = replace(schedule, tracks=staggered(schedule.tracks, alone, task.horizon))
                trial = min(trial, task.run(apart, step), key=self.score)
        return trial

    def descend(self, trial: Trial, radius: float, to_beat: float = np.inf) -> Trial:
        task = self._task
        if task.problem.prices.peak:  # a pattern sets its peak, and the descent must not raise it
            task.gauges.power_cap = max(1.03 * trial.peak, task.problem.prices.peak_paid_kw, 1e-3)
            trial = task.run(trial.schedule, trial.step)
        best, merits = trial, [trial.merit(task.penalties)]
        for better in self._descent(trial, radius).steps(self._tries, self.worth_a_step, self.late):
            best = min(best, better, key=self.score)
            merits.append(better.merit(task.penalties))
            # Give up on one that, at its recent pace, would not catch the best.
            if len(merits) > 3 and merits[-1] - 3 * abs(merits[-3] - merits[-1]) > to_beat:
                break
        return best

    def finish(self, rough: Trial) -> tuple[Trial, Trial | None]:
        """Descend at the verifying step until the limits hold there too.

        Returns the coarse trial to go on from, and the verified one unless EPANET could not solve it.
        """
        task = self._task
        task.gauges.power_cap = None  # limits outrank the peak charge
        try:
            trial = self._verified(rough.schedule)
            drift = (trial.merit(task.penalties) - rough.merit(task.penalties)) / task.scale
            if trial.plan.violations and self._costly and not self.late(1.5):
                # Mend at the coarse step what can be mended there, knowing how far it drifts.
                task.drift = trial.stores[-1] - rough.stores[-1]
                rough = self._repair(task.run(rough.schedule, self._step), spare_runs=1.5)
                trial = self._verified(rough.schedule)
            trial = self._repair(trial, spare_runs=1.3)
            if drift > _DRIFT and self._step > self._finest and not (self.late() or task.problem.closed_loop):
                self._step = max(self._step // 120 * 60, self._finest)
                rough = self.descend(task.run(trial.schedule, self._step), 0.1)
                # The repair stops as soon as the limits hold, which can be far dearer than need be.
                if rough.cost < trial.cost - _DRIFT * task.scale and not self.late():
                    self._repair(self._verified(rough.schedule), spare_runs=1.3)
        except HydraulicsError:
            return rough, None
        return rough, trial

    def _verified(self, schedule: Schedule) -> Trial:
        trial = self.run(schedule, VERIFY_STEP)
        self._fine_run = trial.run_seconds
        self._found(trial.plan)
        return trial

    def _repair(self, trial: Trial, spare_runs: float) -> Trial:
        """Descend under stiff penalties, but only until the limits hold."""
        steps = self._descent(trial, 0.1, stiffness=9).steps(14, self.worth_a_step, lambda: self.late(spare_runs))
        while trial.plan.violations if trial.step == VERIFY_STEP else not trial.keeps_limits:
            if (better := next(steps, None)) is None:
                break
            trial = better
            if trial.step == VERIFY_STEP:
                self._found(trial.plan)
        return trial

    def _descent(self, trial: Trial, radius: float, stiffness: float = 1) -> Descent:
        return Descent(self.probes, self._station_of, trial, radius, self._task.penalties.times(stiffness, stiffness))
