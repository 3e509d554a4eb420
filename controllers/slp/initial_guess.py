"""Where a search starts: the plan in force, carried forward, or else the file's own controls or a simple rule."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from controllers.hysteresis import LevelRules
from controllers.slp.actuator_groups import options
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import FULL, SHUT, Schedule, Track, encode, track_of
from controllers.slp.trial import Trial, run_trial
from domain.actuator import CLOSED, OPEN, Setpoint, Setting
from domain.clock import DAY
from domain.errors import InputError
from domain.plan import Plan
from domain.site.hysteresis import HysteresisSection
from hydraulics.network import LinkKind
from hydraulics.project import HydraulicsError


def first_trial(scheduling: SchedulingProblem, step: int) -> Trial:
    """Replay the last plan or else the first guess that EPANET can solve and that pumps at all.

    Parameters
    ----------
    scheduling
        The scheduling problem.
    step
        The hydraulic time step, in s.

    Returns
    -------
    Trial
        The first to serve of: the last plan, the baseline under the file's controls, every pump on, level rules, and
        every pump off.
    """
    if previous := scheduling.problem.previous:  # which may well have no pumping left in it
        with suppress(HydraulicsError, InputError):
            return run_trial(scheduling, _from_plan(scheduling, previous), step)
    guesses = (
        lambda: _from_baseline(scheduling, step),
        lambda: _every_pump(scheduling, OPEN),
        lambda: from_level_rules(scheduling),
    )
    for guess in guesses:
        with suppress(HydraulicsError, InputError):
            trial = run_trial(scheduling, guess(), step)
            if trial.replay.pump_running.any() or not scheduling.is_pump.any():
                return trial
    return run_trial(scheduling, _every_pump(scheduling, CLOSED), step)


def from_level_rules(scheduling: SchedulingProblem) -> Schedule:
    """What price-aware level rules would do. They stop each station before its tank is full."""
    rules = LevelRules(scheduling.network, HysteresisSection())
    return _schedule(scheduling, list(rules.plan(scheduling.problem).setpoints))


def _every_pump(scheduling: SchedulingProblem, setting: Setting) -> Schedule:
    pumps = compress(scheduling.links, scheduling.is_pump)
    return _schedule(scheduling, [Setpoint(scheduling.problem.start, link, setting) for link in pumps])


def _from_baseline(scheduling: SchedulingProblem, step: int) -> Schedule:
    problem = scheduling.problem
    baseline = scheduling.simulators.exact.replay(
        problem.state, (), scheduling.horizon, problem.forecast.mean, step=step, max_steps=scheduling.max_steps(step)
    )
    scheduling.simulators.learn_from(baseline)
    return _schedule(scheduling, list(baseline.file_setpoints))


def _from_plan(scheduling: SchedulingProblem, plan: Plan) -> Schedule:
    """The rest of `plan`, and past its end, what it did a day earlier."""
    points = [point for point in plan.setpoints if point.time < plan.end]
    if (cycle := min(DAY, plan.end - plan.start)) > 0:
        again = [
            Setpoint(plan.end - cycle, link, setting) for link, setting in plan.settings_at(plan.end - cycle).items()
        ]
        again += [point for point in points if point.time > plan.end - cycle]
        for turn in range(1, int((scheduling.problem.start + scheduling.horizon - plan.end) // cycle) + 2):
            points += [replace(point, time=point.time + turn * cycle) for point in again]
    return _schedule(scheduling, points)


def _schedule(scheduling: SchedulingProblem, points: list[Setpoint]) -> Schedule:
    tracks = []
    for k, link in enumerate(scheduling.links):
        first = scheduling.problem.state.settings.get(link, scheduling.network.initial_settings.get(link, OPEN))
        track = track_of(
            [point for point in points if point.link == link], first, scheduling.problem.start, scheduling.horizon
        )
        track = Track.of(
            track.seconds,
            [_nearest_allowed(scheduling, k, value) for value in track.values.tolist()],
            scheduling.horizon,
        )
        for start, end, setting in reversed(scheduling.holds(k)):
            track = track.overwritten(start, end, encode(setting), scheduling.horizon)
        tracks.append(track)
    return Schedule(tuple(tracks), scheduling.storage.start_levels)


def _nearest_allowed(scheduling: SchedulingProblem, k: int, value: float) -> float:
    """The nearest thing to `value` that the actuator can be told."""
    actuator, choices = scheduling.actuators[k], options(scheduling, k)
    if scheduling.is_pump[k] and value <= 0:
        return SHUT
    if actuator.kind == "on-off":
        return SHUT if value == SHUT else FULL
    if value in choices:
        return value
    # For these two, more setting means less flow.
    if np.isinf(value) and scheduling.network.kind_of(actuator.link) in (LinkKind.PSV, LinkKind.PBV):
        value = -value
    return min(max(value, actuator.low), actuator.high)
