"""Whether the learned model has earned control: by predicting the last day before it was fitted to it."""

from dataclasses import dataclass

import numpy as np

from controllers.plug_and_play.learning_state import LearningState
from controllers.plug_and_play.steady_intervals import bridges, columns
from domain.clock import DAY, HOUR

_LEARNING_DAYS = 2
_AREA_DOUBT = 0.1  # relative standard error
_TESTED = 16 * HOUR  # of the last day, for the errors to count
_SILENCE = 2 * HOUR  # with no usable readings, after which nothing checks the model


@dataclass(frozen=True)
class Validation:
    trusted: bool
    reason: str
    level_error: float | None  # the furthest that the predicted volume drifted in a day, over that day's demand
    pressure_error: float | None  # root mean square, over the station's mean head


def judge_model(experience: LearningState, now: float, tolerance: float) -> Validation:
    model = experience.model
    level, pressure, tested = _errors(experience)
    limit = tolerance * (2 if experience.in_control else 1)
    trusted = False
    if now - experience.last_seen > _SILENCE:
        reason = "There are no recent readings of both level and flow to learn from."
    elif experience.days < _LEARNING_DAYS:
        reason = f"Learning: day {experience.days + 1} of at least {_LEARNING_DAYS}."
    elif model.area_doubt > _AREA_DOUBT:
        reason = "The tank's area is not yet clear from how its level answers the station's flow."
    elif not model.knows_pressure:
        reason = "There have been no readings of the station's pressure to learn from."
    elif level is None or tested < _TESTED:
        reason = f"Predictions have been tested on {tested / HOUR:.0f} of the {_TESTED // HOUR} hours that they need."
    elif level > limit:
        reason = f"The predicted level was off by {level:.0%} of a day's demand; control needs {tolerance:.0%} or less."
    elif pressure is not None and pressure > limit:
        reason = f"The predicted pressure was off by {pressure:.0%}; control needs {tolerance:.0%} or less."
    else:
        trusted, reason = True, f"Over the last day, the predicted level held to {level:.0%} of a day's demand."
    return Validation(trusted, reason, level, pressure)


def _errors(experience: LearningState) -> tuple[float | None, float | None, float]:
    """Of level and pressure, and the seconds that were predicted."""
    spans = [span for span in experience.spans if np.isfinite(span.expected_rise)]
    if len(spans) < 2 or not experience.model.knows_area:
        return None, None, 0.0
    table, (firsts, before, after) = columns(spans), bridges(spans)
    expected = before * table["expected_rise"][firsts] + after * table["expected_rise"][firsts + 1]
    drift = np.cumsum(np.diff(table["level"])[firsts] - expected)
    demand = np.average(table["flow"] / experience.model.area - table["expected_rise"], weights=table["seconds"])
    level = float(np.abs(drift).max(initial=0) / max(demand * DAY, 0.01))
    misses = table["head"] - table["expected_head"]
    pumping = np.isfinite(misses) & (table["mode"] > 0)
    if not pumping.any():
        return level, None, float(table["seconds"].sum())
    mean_square = np.average(misses[pumping] ** 2, weights=table["seconds"][pumping])
    pressure = float(np.sqrt(mean_square) / max(table["head"][pumping].mean(), 1.0))
    return level, pressure, float(table["seconds"].sum())
