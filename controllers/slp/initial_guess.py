"""Where a search starts: the plan in force, carried forward, or else today's operation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from controllers.slp.actuator_groups import options
from controllers.slp.problem import SchedulingProblem, Trial
from controllers.slp.schedule import FULL, SHUT, Schedule, Track, encode, track_of
from domain.actuator import OPEN, Setpoint
from domain.clock import DAY
from domain.plan import Plan
from hydraulics.network import LinkKind
from hydraulics.project import HydraulicsError


def first_trial(task: SchedulingProblem, step: int) -> Trial:
    """The first of these that EPANET can solve and that pumps at all: the last plan, today's way, every pump on."""
    problem, guesses = task.problem, []
    if previous := problem.previous:
        guesses.append(lambda: _from_plan(task, previous))
    guesses.append(lambda: _from_today(task, step))
    for guess in guesses:
        with suppress(HydraulicsError):
            trial = task.run(guess(), step)
            if trial.replay.pump_running.any() or not task.is_pump.any():
                return trial
    running = [
        Setpoint(problem.start, link, OPEN) for link, is_pump in zip(task.links, task.is_pump, strict=True) if is_pump
    ]
    return task.run(_schedule(task, running), step)


def _from_today(task: SchedulingProblem, step: int) -> Schedule:
    today = task.bench.true.replay(task.problem.state, (), task.horizon, task.problem.forecast.mean, step=step)
    task.bench.learn_from(today)
    return _schedule(task, list(today.file_setpoints))


def _from_plan(task: SchedulingProblem, plan: Plan) -> Schedule:
    """The rest of `plan`, and past its end, what it did a day earlier."""
    points = [point for point in plan.setpoints if point.time < plan.end]
    if (cycle := min(DAY, plan.end - plan.start)) > 0:
        again = [
            Setpoint(plan.end - cycle, link, setting) for link, setting in plan.settings_at(plan.end - cycle).items()
        ]
        again += [point for point in points if point.time > plan.end - cycle]
        for turn in range(1, int((task.problem.start + task.horizon - plan.end) // cycle) + 2):
            points += [replace(point, time=point.time + turn * cycle) for point in again]
    return _schedule(task, points)


def _schedule(task: SchedulingProblem, points: list[Setpoint]) -> Schedule:
    tracks = []
    for k, link in enumerate(task.links):
        first = task.problem.state.settings.get(link, task.network.initial_settings.get(link, OPEN))
        track = track_of([point for point in points if point.link == link], first, task.problem.start, task.horizon)
        track = Track.of(
            track.seconds, [_within_reach(task, k, value) for value in track.values.tolist()], task.horizon
        )
        for start, end, setting in reversed(task.holds(k)):
            track = track.overwritten(start, end, encode(setting), task.horizon)
        tracks.append(track)
    return Schedule(tuple(tracks), task.stores.start_levels)


def _within_reach(task: SchedulingProblem, k: int, value: float) -> float:
    """The nearest thing to `value` that the actuator can be told."""
    actuator, choices = task.actuators[k], options(task, k)
    if task.is_pump[k] and value <= 0:
        return SHUT
    if actuator.kind == "on-off":
        return SHUT if value == SHUT else FULL
    if value in choices:
        return value
    # For these two, more setting means less flow.
    if np.isinf(value) and task.network.kind_of(actuator.link) in (LinkKind.PSV, LinkKind.PBV):
        value = -value
    return min(max(value, actuator.low), actuator.high)
