"""One chain of the search: choose a pattern of runs on a linear outline, descend on it, and keep the best."""

import time
from collections.abc import Callable

import numpy as np

from controllers.slp import descent as _d
from controllers.slp import first_guess
from controllers.slp.descent import Descent
from controllers.slp.linear_program import SolverError
from controllers.slp.outline import Outline
from controllers.slp.probes import Probes
from controllers.slp.ranking import standing
from controllers.slp.relaxation import Relaxation
from controllers.slp.rounding import authority, round_stations
from controllers.slp.schedule import Schedule, staggered
from controllers.slp.stations import find_groups, make_stations
from controllers.slp.task import Task, Trial
from domain.arrays import Floats
from domain.plan import Plan
from hydraulics.project import HydraulicsError
from hydraulics.simulator import VERIFY_STEP

_DUTY_FAULTS = ("starts", "run-time", "rest-time", "travel", "hold")


class Search:
    """Explores at a coarse step. Only what would beat the best plan is finished at the step that verifies."""

    def __init__(self, task: Task, seed: tuple[int, int], deadline: float, found: Callable[[Plan], None]) -> None:
        self.task, self._deadline, self._found = task, deadline, found
        self._random = np.random.default_rng(seed)
        self._probes = Probes(task)
        self._step = 300 if len(task.network.node_ids) < 300 else 600 if len(task.network.node_ids) < 2000 else 900
        self._finish_seconds = 0.0  # what finishing a candidate is expected to take
        self._outline: Outline | None = None
        self._best_finished = np.inf
        self.best: Plan | None = None

    def run(self, rounds: int, patience: int) -> None:
        task = self.task
        current = self._first_trial()
        groups = task.bench.groups = task.bench.groups or find_groups(self._probes, current)
        self._stations = make_stations(task, groups)
        self._station_of = np.arange(len(task.links)) + len(groups)
        for number, group in enumerate(groups):
            self._station_of[group] = number
        if task.problem.previous or not self._stations:
            current = self._descend(current, 0.25)
        best, stale, unfinished = current, 0, current if self._keeps_duty(current) else None
        for number in range(rounds if self._stations else 0):
            if self._late() or stale > patience:
                break
            stale += 1
            began = time.process_time()
            try:
                rounded = task.run(self._new_pattern(current, number), self._step)
            except (HydraulicsError, SolverError) as error:
                if _d._LOG: print(error)
                continue
            middle = time.process_time()
            candidate = self._descend(rounded, 0.5, self._score(best))
            if len(_d._LOG) or _LOG: print(f"round {number} {self._label} lp {middle - began:.2f}s desc {time.process_time() - middle:.2f}s rounded {rounded.cost:.1f}/{rounded.merit(task.penalties):.1f} -> {candidate.cost:.2f} score {self._score(candidate):.2f} best {self._score(best):.2f} plan {self.best and (round(self.best.bill.cost,2), len(self.best.violations))}", flush=True)
            gain = (self._score(best) - self._score(candidate)) / task.scale
            if gain > 0:
                best = unfinished = candidate
                stale *= gain < 1e-4
            if self._score(candidate) < self._score(current) + 0.004 * task.scale * self._random.exponential() or number < 2:
                current = candidate
            elif self._random.random() < 0.3:
                current = best
            if unfinished and self._worth_finishing(unfinished, number):
                self._finish(unfinished)
                unfinished = None
        if unfinished or not self.best:
            self._finish(best)

    def offer(self, plan: Plan) -> None:
        if self.best is None or standing(plan) < standing(self.best):
            self.best = plan
            self._found(plan)

    def _first_trial(self) -> Trial:
        task, problem = self.task, self.task.problem
        guesses: list[Callable[[], Schedule]] = [self._today, lambda: first_guess.all_running(task)]
        if previous := problem.previous:
            guesses.insert(0, lambda: first_guess.from_plan(task, previous))
        for guess in guesses:
            try:
                began = time.monotonic()
                trial = task.run(guess(), self._step)
            except HydraulicsError as error:
                failure = error
                continue
            if trial.replay.pump_running.any() or guess is guesses[-1]:
                break
        else:
            raise failure
        steps = task.horizon / VERIFY_STEP + len(trial.seconds)
        self._finish_seconds = 3 * (time.monotonic() - began) * steps / len(trial.seconds)
        task.rescale(trial)
        return trial

    def _today(self) -> Schedule:
        task, problem = self.task, self.task.problem
        today = task.bench.true.replay(problem.state, (), task.horizon, problem.forecast.mean, step=self._step)
        task.bench.learn_from(today)
        return first_guess.from_today(task, today)

    def _new_pattern(self, trial: Trial, number: int) -> Schedule:
        task, random = self.task, self._random
        if task.problem.prices.peak:
            task.gauges.power_cap = max(trial.peak * random.uniform(0.55, 1.15), task.problem.prices.peak_paid_kw)
            self._outline = None
        if self._outline is None or self._outline.trial is not trial:
            self._outline = Outline(self._probes, trial, self._stations)
        outline = self._outline
        plain = number < 2
        loyalty = 0 if plain else random.choice([0, 0, 0.01, 0.03, 0.1])
        noise = 0 if plain else random.choice([0.003, 0.01, 0.03, 0.1])
        leeway = 0.7 if plain else random.uniform(0.1, 1.2)
        stiffness = 2 if plain else random.choice([1, 2, 5])
        self._label = f"loy {loyalty} noise {noise} lee {leeway:.2f} stiff {stiffness}"
        extra = [self._nudges(modes.costs, modes.shares, loyalty, noise) for modes in outline.modes]
        relaxation = Relaxation(outline, task.penalties.times(stiffness, stiffness), extra)
        # A station that draws on a tank goes before the one that fills it, which can then make up for it.
        heights = task.network.elevations[task.network.tank_nodes]
        reach = [authority(outline, n)[: len(heights)] * task.stores.areas[: len(heights)] for n in range(len(extra))]
        order = np.argsort([-heights @ (r / (r.sum() + 1e-12)) + random.normal(0, 3) for r in reach], kind="stable")
        rounded = round_stations(relaxation, order.tolist(), 3000, leeway)
        return Schedule(staggered(rounded.tracks, self._station_of, task.horizon), rounded.start_levels)

    def _nudges(self, costs: Floats, shares: Floats, loyalty: float, noise: float) -> Floats:
        """Changes to the modes' costs: towards what runs now, and at random, to reach patterns not yet tried."""
        spread = costs - costs.min(axis=1, keepdims=True)
        typical = np.sort(spread.mean(axis=0))[1 if spread.shape[1] > 1 else 0]
        waves = np.convolve(self._random.normal(size=len(costs) + 2), np.ones(3) / np.sqrt(3), "valid")
        return noise * waves[:, None] * spread.mean(axis=0) - loyalty * typical * shares

    def _descend(self, trial: Trial, radius: float, to_beat: float = np.inf) -> Trial:
        task = self.task
        if task.problem.prices.peak:
            task.gauges.power_cap = max(1.02 * trial.peak, task.problem.prices.peak_paid_kw, 1e-3)
            trial = task.run(trial.schedule, trial.step)
        descent = Descent(self._probes, self._station_of, trial, radius, task.penalties)
        best, costs = trial, [trial.merit(task.penalties)]
        for better in descent.steps(40, 5e-5, self._late):
            best = min(best, better, key=self._score)
            costs.append(better.merit(task.penalties))
            # Give up on one that, at its recent pace, would not catch the best.
            if len(costs) > 3 and costs[-1] - 3 * abs(costs[-3] - costs[-1]) > to_beat:
                break
        return best

    def _worth_finishing(self, trial: Trial, number: int) -> bool:
        return not self.task.problem.closed_loop and self._score(trial) < trial.cost + 0.02 * self.task.scale

    def _finish(self, rough: Trial) -> None:
        """Descend at the verifying step until the limits hold there too."""
        task = self.task
        began = time.monotonic()
        try:
            trial = task.run(rough.schedule, VERIFY_STEP)
        except HydraulicsError:
            return
        one_run = time.monotonic() - began
        self._finish_seconds = 3.5 * one_run
        plan = trial.plan
        self.offer(plan)
        if _d._LOG: print("  finish", trial.cost, [v.message for v in plan.violations])
        if not plan.violations:
            return
        descent = Descent(self._probes, self._station_of, trial, 0.1, task.penalties.times(5, 5))
        for better in descent.steps(10, 1e-4, lambda: time.monotonic() + 1.3 * one_run > self._deadline):
            self.offer(plan := better.plan)
            if not plan.violations:
                return
        if _LOG: print("  unfinished", [v.message for v in plan.violations])

    def _keeps_duty(self, trial: Trial) -> bool:
        return not any(fault.kind in _DUTY_FAULTS for fault in trial.plan.violations)

    def _score(self, trial: Trial) -> float:
        """Faults that the finish will mend cost about what mending does. Greater ones cost far more."""
        stores, groups = trial.broken()
        score = trial.merit(self.task.penalties.times(np.where(stores, 4, 1), np.where(groups, 4, 1)))
        return score + (0 if self._keeps_duty(trial) else 100 * self.task.scale)

    def _late(self) -> bool:
        return time.monotonic() + self._finish_seconds > self._deadline


_LOG: list = []
