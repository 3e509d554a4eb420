"""The test for a step in a district's use: a likelihood ratio on its hourly innovations, which have heavy tails.

The thresholds were tuned on real districts' demand. docs/methods/diagnosis.md has the figures.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from domain.arrays import Floats, Ints
from estimation.diagnosis.usual_use import HOURS_KEPT, LONGEST_WINDOW, Innovation

PROMPT = 6  # hours, within which a burst should be named

# By its length in hours, what is taken off a window's log likelihood ratio. Most false alarms are spent at `PROMPT`.
WINDOWS = {2: 2.0, 3: 1.4, 4: 0.8, 5: 0.4, 6: 0.0, 8: 1.5, 12: 2.5, 18: 3.5, 24: 4.0}
_SIZES = np.array([0.7, 1.0, 1.5, 2.3])  # of the burst that is sought; the size that fits best is tried as well
_OTHER_SIZE, _MOST_FOR_SIZE = 2.4, 5.0  # taken off, for each factor of e from the size that is sought, and at most
_FIRST_HOUR = 0.75  # the share of a window's first hour for which a burst is taken to run
_FREEDOM = 3.0  # of Student's t, for an innovation
_THRESHOLD, _LEAST_THRESHOLD = 3.5, 4.5  # of the log likelihood ratio
_TAIL = 0.55  # false alarms fall by a factor of exp(this) for each unit of the threshold
_CALM_MEMORY, _CALM_PRIOR = 24.0, 30.0  # hours over which recent scatter is taken, and the weight of the fitted one
_MOST_SURPRISE = 3.0  # standard deviations that count, in any statistic of the past
_PRIOR_SHARED, _SHARED_PRIOR_WEIGHT = 0.2, 10.0  # the slope on the other districts' surprise
_LEAST_OWN = 0.25  # of a district's variance, that the others cannot explain
_REPLAYED_HOURS, _LEAST_REPLAYED = 168, 24
_TRIED_FLOWS = 0.5 * 2 ** np.arange(0, 6.1, 1 / 3)  # of the burst that is sought


def threshold_for(districts: int) -> float:
    """The site's false alarms are shared among its districts."""
    return max(_THRESHOLD + float(np.log(max(districts, 1))) / _TAIL, _LEAST_THRESHOLD)


@dataclass(frozen=True)
class Excess:
    hours: int  # that it has lasted
    flow: float  # m3/s
    scatter: float  # m3/s: the standard deviation of `flow` with nothing wrong
    evidence: float  # the log likelihood ratio, less what its window and size cost


class Innovations:
    """One district's last hours, up to the local hour `last`. An hour with no innovation has zeros."""

    def __init__(self) -> None:
        self.last = 0
        self.surprises = np.zeros(HOURS_KEPT)
        self.responses = np.zeros((HOURS_KEPT, LONGEST_WINDOW))

    def add(self, hour: int, innovation: Innovation) -> None:
        self.surprises, self.responses = self._until(self.surprises, hour), self._until(self.responses, hour)
        self.last, self.surprises[-1], self.responses[-1] = hour, innovation.surprise, innovation.responses

    def forget_from(self, hour: int) -> None:
        dropped = slice(max(hour - 1 - self.last + HOURS_KEPT, 0), None)
        self.surprises[dropped], self.responses[dropped] = 0.0, 0.0

    def step(self, before: int, hours: int) -> float | None:
        """The m3/s by which the use stood higher in so many hours after the hour `before`, if they are known."""
        rows = before - self.last + HOURS_KEPT + np.arange(hours)
        rows = rows[rows < HOURS_KEPT] if rows[0] >= 0 else rows[:0]
        responses = self.responses[rows, np.arange(len(rows))]
        return float(self.surprises[rows] @ responses / (responses @ responses)) if responses.any() else None

    def bounded_until(self, hour: int) -> Floats:
        """The surprises of the hours up to another one, with no outliers."""
        return np.clip(self._until(self.surprises, hour), -_MOST_SURPRISE, _MOST_SURPRISE)

    def _until(self, series: Floats, hour: int) -> Floats:
        moved, shift = np.zeros_like(series), hour - self.last
        if 0 <= shift < HOURS_KEPT:
            moved[: HOURS_KEPT - shift] = series[shift:]
        elif -HOURS_KEPT < shift < 0:
            moved[-shift:] = series[:shift]
        return moved


class StepTest:
    """Whether a constant flow, begun some hours ago, explains a district's innovations better than chance does.

    Every district has the same threshold on the likelihood ratio of the burst that is sought. By Neyman and Pearson's
    lemma that finds the most bursts for the site's false alarms: few are spent where and when there is little hope.

    Parameters
    ----------
    own : Innovations
        The district's.
    elsewhere : (HOURS_KEPT,) array
        The other districts' mean surprise in the same hours. Weather moves them all, and a leak only one.
    sought : float
        The burst, in m3/s, to which the test is most sensitive.
    """

    def __init__(self, own: Innovations, elsewhere: Floats, sought: float) -> None:
        self._known, self._responses, self._sought = own.responses[:, 0] > 0, own.responses, sought
        elsewhere = elsewhere * self._known
        x, y = elsewhere[:-PROMPT], own.bounded_until(own.last)[:-PROMPT]
        slope = max(float((x @ y + _PRIOR_SHARED * _SHARED_PRIOR_WEIGHT) / (x @ x + _SHARED_PRIOR_WEIGHT)), 0.0)
        self._surprises = own.surprises - slope * elsewhere
        own_share = np.clip((np.sum((y - slope * x) ** 2) + _CALM_PRIOR) / (y @ y + _CALM_PRIOR), _LEAST_OWN, 1)
        fading = [1.0], [1.0, -np.exp(-1 / _CALM_MEMORY)]
        squares = lfilter(*fading, np.minimum(self._surprises**2, _MOST_SURPRISE**2))
        self._sds = np.sqrt((squares + _CALM_PRIOR * own_share) / (lfilter(*fading, 1.0 * self._known) + _CALM_PRIOR))

    def strongest(self, windows: Sequence[int]) -> Excess | None:
        """Among the windows of these lengths that end at the last hour, if any can be tested."""
        found = []
        for hours in windows:
            onset = HOURS_KEPT - hours
            if self._known[onset] and self._known[onset:].sum() > hours / 2:
                surprises, responses = self._window(np.array(onset), hours)
                evidence, flow = map(float, self._evidence(surprises, responses))
                scatter = float(responses @ responses) ** -0.5
                fitted = float(surprises @ responses) * scatter**2
                # Least squares gives the finer figure, unless one odd hour has carried it off.
                found.append(Excess(hours, float(np.clip(fitted, flow / 1.5, flow * 1.5)), scatter, evidence))
        return max(found, key=lambda excess: excess.evidence, default=None)

    def visible_flows(self, windows: Sequence[int], threshold: float, shares: Sequence[float]) -> list[float] | None:
        """The least flows that would have been named within `PROMPT` hours, at these shares of last week's hours.

        A burst adds to the innovations in proportion to its flow, so it can be replayed on them. A flow is infinite
        where none that is tried is enough. None while there are too few hours.
        """
        onsets = np.arange(HOURS_KEPT - _REPLAYED_HOURS, HOURS_KEPT + 1 - PROMPT)
        onsets = onsets[self._known[onsets[:, None] + np.arange(PROMPT)].all(axis=1)]
        if len(onsets) < _LEAST_REPLAYED:
            return None
        flows, passed = self._sought * _TRIED_FLOWS, np.zeros((len(_TRIED_FLOWS), len(onsets)), bool)
        for hours in (each for each in windows if each <= PROMPT):
            surprises, responses = self._window(onsets, hours)
            passed |= self._evidence(surprises + flows[:, None, None] * responses, responses)[0] >= threshold
        named = np.maximum.accumulate(passed.mean(axis=1)) + 1e-9 * np.arange(len(flows))
        return np.interp(shares, named, flows, right=np.inf).tolist()

    def _window(self, onsets: Ints, hours: int) -> tuple[Floats, Floats]:
        """The surprises and responses, each of shape (*onsets, hours), by the scatter of the hours before."""
        ages, sds = np.arange(hours), self._sds[onsets - 1][..., None]
        rows = onsets[..., None] + ages
        early, late = self._responses[rows, ages], self._responses[rows, ages - 1] * (ages > 0)
        return self._surprises[rows] / sds, (_FIRST_HOUR * early + (1 - _FIRST_HOUR) * late) / sds

    def _evidence(self, surprises: Floats, responses: Floats) -> tuple[Floats, Floats]:
        """The greatest evidence over the sizes of burst, and that size in m3/s. The last axis is the window's."""
        fitted = (surprises * responses).sum(axis=-1, keepdims=True) / (responses**2).sum(axis=-1, keepdims=True)
        usual = np.broadcast_to(_SIZES, (*fitted.shape[:-1], len(_SIZES)))
        sizes = np.concatenate([usual, np.maximum(fitted / self._sought, _SIZES[0])], axis=-1)
        left = surprises[..., None, :] - self._sought * sizes[..., None] * responses[..., None, :]
        gains = np.log1p(surprises**2 / _FREEDOM).sum(axis=-1)[..., None] - np.log1p(left**2 / _FREEDOM).sum(axis=-1)
        costs = np.minimum(_OTHER_SIZE * np.abs(np.log(sizes)), _MOST_FOR_SIZE) + WINDOWS[surprises.shape[-1]]
        evidence = (_FREEDOM + 1) / 2 * gains - costs
        best = evidence.argmax(axis=-1)[..., None]
        return evidence.max(axis=-1), self._sought * np.take_along_axis(sizes, best, -1)[..., 0]
