"""The valves' openings over the control horizon, by successive quadratic programs in a trust region."""

from collections.abc import Sequence
from math import inf

import numpy as np

from controllers.equitable.objective import Objective
from controllers.equitable.prediction import Prediction, PredictionInputs, Predictor
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting
from domain.arrays import Floats
from hydraulics.project import HydraulicsError

_CRACKED = 0.01  # the least opening; an equal-percentage valve jumps from there to shut
_THROTTLED = 0.4  # a start from which every valve has an effect
_WIDEST, _NARROWEST = 0.25, 2e-3  # of the trust region
_ROUNDS = 30


class OpeningOptimiser:
    """Openings are arrays of (moves, valves). After its last move a valve holds (equation 16)."""

    def __init__(
        self,
        predictor: Predictor,
        objective: Objective,
        outlook: PredictionInputs,
        valves: Sequence[Actuator],
        moves: int,
    ) -> None:
        self._predictor, self._objective, self._outlook, self._valves = predictor, objective, outlook, valves
        self._move_of_step = [min(step, moves - 1) for step in range(len(outlook.demands))]
        self._travel = np.array([valve.max_travel or 1.0 for valve in valves])
        self._now = np.array([_opening(outlook.state.settings.get(valve.link)) for valve in valves])
        self._low = np.tile([min(max(valve.low, _CRACKED), valve.high) for valve in valves], (moves, 1))
        self._high = np.tile([valve.high for valve in valves], (moves, 1))
        reach = np.arange(1, moves + 1)[:, None] * self._travel
        # fmax and fmin pass over a valve whose present opening is unknown.
        self._may_shut = np.array([valve.low == 0 for valve in valves]) & ~(self._now > self._travel)
        self._low = np.fmax(self._low, np.minimum(self._now - reach, self._high))
        self._high = np.fmin(self._high, np.maximum(self._now + reach, self._low))

    def run(self, rounds: int | None) -> tuple[Floats, Prediction]:
        """Descend from the present openings, and from throttled ones: wide-open valves may show no slope."""
        starts = np.nan_to_num(self._now, nan=1.0), np.full(len(self._valves), _THROTTLED)
        ends = [self._descend(np.clip(start, self._low, self._high), rounds or _ROUNDS) for start in starts]
        value, openings, prediction = min(ends, key=lambda end: end[0])
        if prediction is None:
            raise HydraulicsError("EPANET cannot solve the network at any opening that was tried")
        for valve in np.flatnonzero(self._may_shut & (openings < 2 * _CRACKED).all(axis=0)):
            shut = openings * (np.arange(len(self._valves)) != valve)
            trial, outcome = self._try(shut)
            if outcome and trial < value:
                value, openings, prediction = trial, shut, outcome
        return openings, prediction

    def setpoints(self, openings: Floats) -> list[Setpoint]:
        edges, found = self._outlook.edges, []
        holds = [time for hold in self._outlook.limits.holds for time in (hold.start, hold.end)]
        last: dict[str, Setting] = {}
        for time in sorted({*edges[:-1].tolist(), *(time for time in holds if edges[0] < time < edges[-1])}):
            move = self._move_of_step[int(np.searchsorted(edges, time, "right")) - 1]
            settings = self._settings(openings[move].round(4), time)
            found += [Setpoint(time, link, setting) for link, setting in settings.items() if last.get(link) != setting]
            last = settings
        return found

    def _settings(self, openings: Floats, time: float) -> dict[str, Setting]:
        held = {hold.link: hold.setting for hold in self._outlook.limits.holds if hold.start <= time < hold.end}
        chosen = zip(self._valves, openings.tolist(), strict=True)
        return {valve.link: held.get(valve.link, opening or CLOSED) for valve, opening in chosen}

    def _try(self, openings: Floats) -> tuple[float, Prediction | None]:
        steps = zip(self._move_of_step, self._outlook.edges, strict=False)
        try:
            prediction = self._predictor.predict(self._outlook, [self._settings(openings[m], at) for m, at in steps])
        except HydraulicsError:
            return inf, None
        return self._objective.value(prediction, openings), prediction

    def _descend(self, openings: Floats, rounds: int) -> tuple[float, Floats, Prediction | None]:
        value, prediction = self._try(openings)
        radius, slopes = _WIDEST, None
        count = len(self._valves)
        between_moves = (np.eye(openings.size, k=count) - np.eye(openings.size))[:-count]
        travel = np.tile(self._travel, len(openings) - 1)
        for _ in range(rounds):
            if prediction is None or radius < _NARROWEST:
                break
            slopes = slopes or self._predictor.slopes(self._outlook, prediction, self._move_of_step)
            least, most = np.maximum(self._low - openings, -radius), np.minimum(self._high - openings, radius)
            moved = between_moves @ openings.ravel()
            limits = between_moves, -travel - moved, travel - moved
            step = self._objective.best_step(prediction, slopes, least.ravel(), most.ravel(), limits)
            if step is None or (length := np.abs(step).max()) < _NARROWEST / 2:
                break
            trial = openings + step.reshape(openings.shape)
            trial_value, outcome = self._try(trial)
            if trial_value < value:
                value, openings, prediction, slopes = trial_value, trial, outcome, None
                radius = min(1.5 * radius, _WIDEST)
            else:
                radius = length / 3
        return value, openings, prediction


def _opening(setting: Setting | None) -> float:
    return np.nan if setting is None else float(setting == OPEN) if isinstance(setting, str) else setting
