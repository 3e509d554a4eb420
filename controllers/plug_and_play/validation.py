"""Out-of-sample validation of the learned model, on predictions made before it was fitted to the data."""

from dataclasses import dataclass

import numpy as np

from controllers.plug_and_play.learning_state import LEARNING_DAYS, LearningState
from controllers.plug_and_play.steady_intervals import adjacent_pairs, columns
from domain.clock import DAY, HOUR

_MAX_AREA_ERROR = 0.1  # relative standard error
_MIN_TESTED = 16 * HOUR  # s of the last day, for the errors to count
_MAX_DATA_AGE = 2 * HOUR  # s with no usable readings, after which nothing checks the model
_IN_CONTROL_FACTOR = 2  # on the tolerance, so that control does not pass back and forth
_MIN_DAILY_DRAWDOWN = 0.01  # m; the least that the level error is divided by
_MIN_HEAD = 1.0  # m; the least that the pressure error is divided by


@dataclass(frozen=True)
class Validation:
    trusted: bool
    reason: str
    level_error: float | None  # the furthest that the predicted volume drifted in a day, over that day's demand
    pressure_error: float | None  # root mean square, over the station's mean head


def validate_model(learning: LearningState, now: float, tolerance: float) -> Validation:
    """Decide whether the model predicts well enough to control the station.

    Parameters
    ----------
    learning : LearningState
        The model, and its predictions over the last day.
    now : float
        The present Unix time, in s.
    tolerance : float
        The greatest relative error in level and in pressure with which a model may take control. One that is in control
        is allowed twice as much.

    Returns
    -------
    Validation
        The decision, its reason and both errors.
    """
    model = learning.model
    level, pressure, tested = _errors(learning)
    limit = tolerance * (_IN_CONTROL_FACTOR if learning.in_control else 1)
    trusted = False
    if now - learning.last_seen > _MAX_DATA_AGE:
        reason = "There are no recent readings of both level and flow to learn from."
    elif learning.days < LEARNING_DAYS:
        reason = f"Learning: day {learning.days + 1} of at least {LEARNING_DAYS}."
    elif model.area_error > _MAX_AREA_ERROR:
        reason = "The tank's area is not yet clear from how its level answers the station's flow."
    elif not model.knows_pressure:
        reason = "There have been no readings of the station's pressure to learn from."
    elif level is None or tested < _MIN_TESTED:
        reason = (
            f"Predictions have been tested on {tested / HOUR:.0f} of the {_MIN_TESTED // HOUR} hours that they need."
        )
    elif level > limit:
        reason = f"The predicted level was off by {level:.0%} of a day's demand; control needs {tolerance:.0%} or less."
    elif pressure is not None and pressure > limit:
        reason = f"The predicted pressure was off by {pressure:.0%}; control needs {tolerance:.0%} or less."
    else:
        trusted, reason = True, f"Over the last day, the predicted level held to {level:.0%} of a day's demand."
    return Validation(trusted, reason, level, pressure)


def _errors(learning: LearningState) -> tuple[float | None, float | None, float]:
    """Return the relative errors in level and pressure, as `Validation` defines them, and the seconds tested."""
    intervals = [interval for interval in learning.intervals if np.isfinite(interval.expected_rise)]
    if len(intervals) < 2 or not learning.model.knows_area:
        return None, None, 0.0
    table, (firsts, before, after) = columns(intervals), adjacent_pairs(intervals)
    expected = before * table["expected_rise"][firsts] + after * table["expected_rise"][firsts + 1]
    drift = np.cumsum(np.diff(table["level"])[firsts] - expected)
    demand = np.average(table["flow"] / learning.model.area - table["expected_rise"], weights=table["seconds"])
    level = float(np.abs(drift).max(initial=0) / max(demand * DAY, _MIN_DAILY_DRAWDOWN))
    residuals = table["head"] - table["expected_head"]
    pumping = np.isfinite(residuals) & (table["mode"] > 0)
    if not pumping.any():
        return level, None, float(table["seconds"].sum())
    mean_square = np.average(residuals[pumping] ** 2, weights=table["seconds"][pumping])
    pressure = float(np.sqrt(mean_square) / max(table["head"][pumping].mean(), _MIN_HEAD))
    return level, pressure, float(table["seconds"].sum())
