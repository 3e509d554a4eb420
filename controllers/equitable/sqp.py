"""The valves' openings over the control horizon, by sequential quadratic programming in a trust region."""

from collections.abc import Sequence
from math import inf

import numpy as np

from controllers.equitable.objective import Objective
from controllers.equitable.prediction import Prediction, PredictionInputs, Predictor
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting
from domain.arrays import Floats
from hydraulics.project import HydraulicsError

_MIN_OPENING = 0.01  # the least opening; an equal-percentage valve jumps from there to shut
_THROTTLED_START = 0.4  # a start from which every valve has an effect
_MAX_RADIUS, _MIN_RADIUS = 0.25, 2e-3  # of the trust region
_DEFAULT_ITERATIONS = 30
_RADIUS_GROWTH = 1.5  # after a step that is accepted
_RADIUS_SHRINKAGE = 3  # a rejected step's length, over the next radius


class OpeningOptimiser:
    """Openings are arrays of (moves, valves). After its last move a valve holds (Sankar et al. 2015, equation 16)."""

    def __init__(
        self,
        predictor: Predictor,
        objective: Objective,
        inputs: PredictionInputs,
        valves: Sequence[Actuator],
        moves: int,
    ) -> None:
        self._predictor, self._objective, self._outlook, self._valves = predictor, objective, inputs, valves
        self._move_of_step = [min(step, moves - 1) for step in range(len(inputs.demands))]
        self._travel = np.array([valve.max_travel or 1.0 for valve in valves])
        self._present = np.array([_opening(inputs.state.settings.get(valve.link)) for valve in valves])
        self._low = np.tile([min(max(valve.low, _MIN_OPENING), valve.high) for valve in valves], (moves, 1))
        self._high = np.tile([valve.high for valve in valves], (moves, 1))
        reach = np.arange(1, moves + 1)[:, None] * self._travel
        # fmax and fmin pass over a valve whose present opening is unknown.
        self._may_shut = np.array([valve.low == 0 for valve in valves]) & ~(self._present > self._travel)
        self._low = np.fmax(self._low, np.minimum(self._present - reach, self._high))
        self._high = np.fmin(self._high, np.maximum(self._present + reach, self._low))

    def run(self, rounds: int | None) -> tuple[Floats, Prediction]:
        """Minimise the objective from two starts, and then try shutting each valve that ends nearly shut.

        The starts are the present openings and throttled ones, since wide-open valves may show no gradient.

        Parameters
        ----------
        rounds : int or None
            The most iterations from each start, or None for the default.

        Returns
        -------
        openings : ndarray, shape (moves, valves)
            The best openings found, from 0 to 1. They may be only a local optimum.
        prediction : Prediction
            What the consumers get at them.
        """
        starts = np.nan_to_num(self._present, nan=1.0), np.full(len(self._valves), _THROTTLED_START)
        ends = [self._descend(np.clip(start, self._low, self._high), rounds or _DEFAULT_ITERATIONS) for start in starts]
        value, openings, prediction = min(ends, key=lambda end: end[0])
        if prediction is None:
            raise HydraulicsError("EPANET cannot solve the network at any opening that was tried")
        for valve in np.flatnonzero(self._may_shut & (openings < 2 * _MIN_OPENING).all(axis=0)):
            shut = openings.copy()
            shut[:, valve] = 0.0
            trial, outcome = self._evaluate(shut)
            if outcome and trial < value:
                value, openings, prediction = trial, shut, outcome
        return openings, prediction

    def setpoints(self, openings: Floats) -> list[Setpoint]:
        """Turn openings of shape (moves, valves) into a setpoint for each change. A hold overrides its valve's
        opening.
        """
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

    def _evaluate(self, openings: Floats) -> tuple[float, Prediction | None]:
        steps = zip(self._move_of_step, self._outlook.edges, strict=False)
        try:
            prediction = self._predictor.predict(self._outlook, [self._settings(openings[m], at) for m, at in steps])
        except HydraulicsError:
            return inf, None
        return self._objective.value(prediction, openings), prediction

    def _descend(self, openings: Floats, rounds: int) -> tuple[float, Floats, Prediction | None]:
        """Run trust-region SQP, in which a step is accepted only if it lowers the nonlinear objective.

        Parameters
        ----------
        openings : ndarray, shape (moves, valves)
            The starting point.
        rounds : int
            The most iterations.

        Returns
        -------
        value : float
            The objective at the end; infinite if EPANET cannot solve the starting point.
        openings : ndarray, shape (moves, valves)
            The openings at the end.
        prediction : Prediction or None
            Their prediction, if there is one.
        """
        value, prediction = self._evaluate(openings)
        radius, slopes = _MAX_RADIUS, None
        count = len(self._valves)
        between_moves = (np.eye(openings.size, k=count) - np.eye(openings.size))[:-count]
        travel = np.tile(self._travel, len(openings) - 1)
        for _ in range(rounds):
            if prediction is None or radius < _MIN_RADIUS:
                break
            slopes = slopes or self._predictor.slopes(self._outlook, prediction, self._move_of_step)
            min_step, max_step = np.maximum(self._low - openings, -radius), np.minimum(self._high - openings, radius)
            moved = between_moves @ openings.ravel()
            limits = between_moves, -travel - moved, travel - moved
            step = self._objective.best_step(prediction, slopes, min_step.ravel(), max_step.ravel(), limits)
            if step is None or (length := np.abs(step).max()) < _MIN_RADIUS / 2:
                break
            trial = openings + step.reshape(openings.shape)
            trial_value, outcome = self._evaluate(trial)
            if trial_value < value:
                value, openings, prediction, slopes = trial_value, trial, outcome, None
                radius = min(_RADIUS_GROWTH * radius, _MAX_RADIUS)
            else:
                radius = length / _RADIUS_SHRINKAGE
        return value, openings, prediction


def _opening(setting: Setting | None) -> float:
    if setting is None:
        return np.nan
    if isinstance(setting, str):
        return 1.0 if setting == OPEN else 0.0
    return setting
