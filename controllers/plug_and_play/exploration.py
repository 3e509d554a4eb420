"""Level rules that need no model. They also try each of the station's stages, so that all can be learned."""

import numpy as np

from controllers.plug_and_play.learning_state import LearningState
from controllers.plug_and_play.station import mode_at, stage_settings
from controllers.plug_and_play.steady_intervals import bridges, columns
from controllers.scheduling.flow_setpoints import flow_setpoints
from controllers.scheduling.stages import Stage
from controllers.scheduling.start_limits import StartLimits
from domain.actuator import Setpoint
from domain.clock import DAY, HOUR
from domain.plan import Trace
from domain.problem import Problem

# Where the station starts and stops, as shares of the range between the level limits.
_PLAIN, _CHEAP, _DEAR = (0.25, 0.9), (0.6, 0.9), (0.2, 0.45)
_MUST_RUN, _MUST_REST = (0.85, 0.9), (0.2, 0.25)
_TICK = 60  # s
_UNTRIED_FILL = 4 * HOUR  # in which a stage is assumed to fill the range, until it has been seen to run
_RECENT_SPANS = 3


def follow_levels(
    problem: Problem, experience: LearningState, level: float, price_aware: bool
) -> tuple[list[Setpoint], Trace]:
    """Setpoints for two periods. Switches between cycles are timed from how fast the level last moved."""
    wiring = experience.wiring
    low, high = problem.limits.min_level[wiring.tank], problem.limits.max_level[wiring.tank]
    settings = stage_settings(wiring, problem)
    modes = [mode_at(wiring, stage) for stage in settings]
    rates = [_rise(experience, mode, (high - low) / _UNTRIED_FILL if mode else 0.0) for mode in modes]
    untried = [stage for stage, mode in enumerate(modes) if mode and not experience.duties.tried(mode)]
    usual = min(untried, default=len(modes) - 1 if wiring.drive else 1)
    now = mode_at(wiring, problem.state.settings)
    stage = now if wiring.drive else now.bit_count()
    times = problem.start + np.arange(0, 2 * problem.period + 1, _TICK, dtype=float)
    levels, stages = [level], []
    for start, stop in _bands(problem, experience, times[:-1], price_aware):
        fill = (levels[-1] - low) / (high - low)
        if fill >= stop:
            stage = 0
        elif stage or fill <= start:
            stage = max(stage, usual)
            while fill <= _PLAIN[0] and rates[stage] <= 0 and stage < len(modes) - 1:
                stage += 1
        stages.append(stage)
        levels.append(levels[-1] + rates[stage] * _TICK)
    firsts = np.flatnonzero(np.diff(stages, prepend=-1))
    numbered = [Stage(stage, float(number)) for number, stage in enumerate(settings)]
    setpoints = flow_setpoints(problem, numbered, np.append(times[firsts], times[-1]), np.array(stages, float)[firsts])
    return setpoints, Trace(times, {wiring.tank: np.array(levels)})


def _rise(experience: LearningState, mode: int, untried: float) -> float:
    """m/s, when the station last ran in this mode."""
    table, firsts = columns(experience.spans), bridges(experience.spans)[0]
    firsts = firsts[(table["mode"][firsts] == mode) & (table["mode"][firsts + 1] == mode)][-_RECENT_SPANS:]
    if not len(firsts):
        return untried
    return float(np.diff(table["level"])[firsts].sum() / np.diff(table["time"])[firsts].sum())


def _bands(
    problem: Problem, experience: LearningState, times: np.ndarray, price_aware: bool
) -> list[tuple[float, float]]:
    running = sum(span.seconds for span in experience.spans if span.mode)
    resting = sum(span.seconds for span in experience.spans if not span.mode)
    if not experience.model.knows_area and running + resting > 20 * HOUR and min(running, resting) < HOUR:
        return [_MUST_RUN if running < resting else _MUST_REST] * len(times)  # only a switch shows the tank's area
    lead = experience.wiring.pumps[0]
    prices, duty = problem.prices.of(lead), StartLimits.of(problem, [lead])
    day = prices.means(problem.start + np.arange(0.0, DAY + 1, HOUR))
    short_of_starts = duty.most_starts is not None and 2 * len(duty.past_starts) > duty.most_starts
    if not price_aware or np.ptp(day) <= 0.02 * np.abs(day).max() or short_of_starts:
        return [_PLAIN] * len(times)
    return [_CHEAP if cheap else _DEAR for cheap in prices.at(times) < day.mean()]
