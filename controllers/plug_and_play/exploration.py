"""Level rules for the time in which there is no valid model.

They are a deliberate twin of the `hysteresis` method's `LevelRules`. Those need a network file, and replay their rules
in EPANET. These need no model: they extrapolate the measured level. They also excite the plant for identification, by
running each untried stage, and by forcing a switch while the tank's area is unknown.
"""

import numpy as np

from controllers.plug_and_play.learning_state import LearningState
from controllers.plug_and_play.station import mode_at, stage_settings
from controllers.plug_and_play.steady_intervals import adjacent_pairs, columns
from controllers.scheduling.flow_setpoints import flow_setpoints
from controllers.scheduling.stages import Stage
from controllers.scheduling.start_limits import StartLimits
from domain.actuator import Setpoint
from domain.clock import DAY, HOUR
from domain.plan import Trace
from domain.problem import Problem

# Where the station starts and stops, as shares of the range between the level limits.
_FLAT_PRICE_BAND, _LOW_PRICE_BAND, _HIGH_PRICE_BAND = (0.25, 0.9), (0.6, 0.9), (0.2, 0.45)
_FORCE_RUN_BAND, _FORCE_REST_BAND = (0.85, 0.9), (0.2, 0.25)
_TIME_STEP = 60  # s
_ASSUMED_FILL_TIME = 4 * HOUR  # s in which a stage is assumed to fill the range, until it has been seen to run
_RECENT_PAIRS = 3  # of steady intervals, over which a rate of rise is averaged
_FORCE_SWITCH_AFTER = 20 * HOUR  # s of data that have not shown the tank's area
_MIN_EXCITATION = HOUR  # s that the data should hold of running, and of resting
_FLAT_PRICE_SPREAD = 0.02  # of the greatest price; a day's prices that vary by no more count as flat


def plan_by_level_rules(
    problem: Problem, learning: LearningState, level: float, price_aware: bool
) -> tuple[list[Setpoint], Trace]:
    """Plan two control periods by hysteresis on the level, which is extrapolated at its last measured rates.

    Parameters
    ----------
    problem : Problem
        It gives the level limits, the prices and the station's present settings.
    learning : LearningState
        It gives the measured rates, and the stages that have been tried.
    level : float
        The tank's present level, in m.
    price_aware : bool
        Whether to keep the tank fuller while the price is under the coming day's mean.

    Returns
    -------
    setpoints : list of Setpoint
        The station's commands.
    trace : Trace
        The extrapolated level in m, at every minute.
    """
    roles = learning.roles
    low, high = problem.limits.min_level[roles.tank], problem.limits.max_level[roles.tank]
    settings = stage_settings(roles, problem)
    modes = [mode_at(roles, stage) for stage in settings]
    rates = [_level_rate(learning, mode, (high - low) / _ASSUMED_FILL_TIME if mode else 0.0) for mode in modes]
    untried = [stage for stage, mode in enumerate(modes) if mode and not learning.mode_statistics.tried(mode)]
    default_stage = min(untried, default=len(modes) - 1 if roles.drive else 1)
    present_mode = mode_at(roles, problem.state.settings)
    stage = present_mode if roles.drive else present_mode.bit_count()
    times = problem.start + np.arange(0, 2 * problem.period + 1, _TIME_STEP, dtype=float)
    levels, stages = [level], []
    for start, stop in _bands(problem, learning, times[:-1], price_aware):
        fill = (levels[-1] - low) / (high - low)
        if fill >= stop:
            stage = 0
        elif stage or fill <= start:
            stage = max(stage, default_stage)
            while fill <= _FLAT_PRICE_BAND[0] and rates[stage] <= 0 and stage < len(modes) - 1:
                stage += 1
        stages.append(stage)
        levels.append(levels[-1] + rates[stage] * _TIME_STEP)
    firsts = np.flatnonzero(np.diff(stages, prepend=-1))
    numbered = [Stage(stage, float(number)) for number, stage in enumerate(settings)]
    setpoints = flow_setpoints(problem, numbered, np.append(times[firsts], times[-1]), np.array(stages, float)[firsts])
    return setpoints, Trace(times, {roles.tank: np.array(levels)})


def _level_rate(learning: LearningState, mode: int, untried: float) -> float:
    """Return the level's rate of rise in m/s when the station last ran in this mode, or else `untried`."""
    table, firsts = columns(learning.intervals), adjacent_pairs(learning.intervals)[0]
    firsts = firsts[(table["mode"][firsts] == mode) & (table["mode"][firsts + 1] == mode)][-_RECENT_PAIRS:]
    if not len(firsts):
        return untried
    return float(np.diff(table["level"])[firsts].sum() / np.diff(table["time"])[firsts].sum())


def _bands(
    problem: Problem, learning: LearningState, times: np.ndarray, price_aware: bool
) -> list[tuple[float, float]]:
    """Return the start and stop levels at each time, as shares of the range between the level limits."""
    running = sum(interval.seconds for interval in learning.intervals if interval.mode)
    resting = sum(interval.seconds for interval in learning.intervals if not interval.mode)
    if (
        not learning.model.knows_area
        and running + resting > _FORCE_SWITCH_AFTER
        and min(running, resting) < _MIN_EXCITATION
    ):
        return [_FORCE_RUN_BAND if running < resting else _FORCE_REST_BAND] * len(
            times
        )  # only a switch shows the tank's area
    lead = learning.roles.pumps[0]
    prices, start_limits = problem.prices.of(lead), StartLimits.of(problem, [lead])
    day = prices.means(problem.start + np.arange(0.0, DAY + 1, HOUR))
    short_of_starts = (
        start_limits.max_starts is not None and 2 * len(start_limits.past_starts) > start_limits.max_starts
    )
    if not price_aware or np.ptp(day) <= _FLAT_PRICE_SPREAD * np.abs(day).max() or short_of_starts:
        return [_FLAT_PRICE_BAND] * len(times)
    return [_LOW_PRICE_BAND if cheap else _HIGH_PRICE_BAND for cheap in prices.at(times) < day.mean()]
