"""How long a command takes to reach each actuator, learned from when its effect is seen.

A report seldom gives the delay itself. It gives bounds: the pump had not switched `after` seconds from the command, and
had by `by`. Delays are taken to be normal, with a mean and a spread that are found by Bayes' rule on a grid, from these
interval-censored observations. What the other actuators have shown is each one's prior.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from domain.arrays import Floats
from service.control.records.status import Delay

_MEANS = np.r_[0:600:15, 600:1800:30, 1800:3601:120].astype(float)[:, None]  # s
_SPREADS = np.array([5.0, 30.0, 120.0, 400.0, 1000.0])  # s
_INSTANT_SHARE = 0.55  # of the prior: commands count as instant until a report shows otherwise
_USUAL_DELAY = 300.0  # s; the scale of the rest of the prior
_OUTLIER = 0.01  # the chance of an observation that fits nothing, as when a command was lost and sent again
_LIKE_THE_REST = 0.97  # the chance that an actuator's delay is that of the others
_KEPT = 24  # observations of each actuator, so that a changed delay is followed
_LONGEST_QUANTILE = 0.98
_LEAST_LONGEST = 30.0  # s


class CommandDelays:
    def __init__(self, links: Iterable[str], given: Mapping[str, float]) -> None:
        self._given = given
        self._bounds: dict[str, deque[tuple[float, float]]] = {link: deque(maxlen=_KEPT) for link in links}
        self._log_likelihoods = {link: np.zeros_like(_PRIOR) for link in self._bounds}
        self.by_link: dict[str, Delay] = {}
        self._estimate()

    @property
    def expected(self) -> dict[str, float]:
        return {link: delay.expected for link, delay in self.by_link.items()}

    def observe(self, link: str, after: float, by: float) -> None:
        """A command took effect more than `after` seconds from being sent, and no more than `by`."""
        self._bounds[link].append((after, by))
        self._log_likelihoods[link] = _log_likelihood(self._bounds[link])
        self._estimate()

    def to_json(self) -> dict[str, Any]:
        return {link: [list(pair) for pair in bounds] for link, bounds in self._bounds.items() if bounds}

    def restore(self, kept: Mapping[str, Any]) -> None:
        for link in self._bounds.keys() & kept.keys():
            self._bounds[link] = deque(map(tuple, kept[link]), _KEPT)
            self._log_likelihoods[link] = _log_likelihood(self._bounds[link])
        self._estimate()

    def _estimate(self) -> None:
        total, found = sum(self._log_likelihoods.values(), np.zeros_like(_PRIOR)), {}
        for link, own in self._log_likelihoods.items():
            count = len(self._bounds[link])
            if link in self._given:
                found[link] = Delay(self._given[link], 0.0, self._given[link], count, given=True)
            else:
                prior = _LIKE_THE_REST * _posterior(_PRIOR, total - own) + (1 - _LIKE_THE_REST) * _PRIOR
                found[link] = _summary(_posterior(prior, own), count)
        self.by_link = found


def _prior() -> Floats:
    """(means, spreads). A spread is seldom wider than its mean."""
    by_mean = np.gradient(_MEANS, axis=0) * np.exp(-_MEANS / _USUAL_DELAY) * (_MEANS > 0)
    by_spread = (np.maximum(_MEANS, _SPREADS[0]) >= _SPREADS) * 0.4 ** np.arange(len(_SPREADS))
    weights = by_mean * by_spread / by_spread.sum(axis=1, keepdims=True)
    weights *= (1 - _INSTANT_SHARE) / weights.sum()
    weights[0, 0] = _INSTANT_SHARE
    return weights


def _arrived_by(seconds: float) -> Floats:
    """(means, spreads): the chance that a command has arrived. None has before it is sent."""
    return ndtr((seconds - _MEANS) / _SPREADS) if seconds > 0 else np.zeros_like(_PRIOR)


def _log_likelihood(bounds: Iterable[tuple[float, float]]) -> Floats:
    # Half a step of the grid is allowed at each end, as a report at the very moment of arrival may show either state.
    slack = float(_MEANS[1, 0]) / 2
    chances = [_arrived_by(by + slack) - _arrived_by(after - slack) for after, by in bounds]
    return np.log(_OUTLIER + np.array(chances)).sum(axis=0)


def _posterior(prior: Floats, log_likelihood: Floats) -> Floats:
    """Bayes' rule on the grid. All three arrays are (means, spreads)."""
    weights = prior * np.exp(log_likelihood - log_likelihood.max()) + 1e-300
    return weights / weights.sum()


def _summary(weights: Floats, observations: int) -> Delay:
    """The median of the posterior `weights`, and the spread and upper quantile of the predictive distribution."""
    means = _MEANS[:, 0]
    expected = float(means[np.searchsorted(weights.sum(axis=1).cumsum(), 0.5)])
    variance = float((weights * ((_MEANS - expected) ** 2 + _SPREADS**2 * (_MEANS > 0))).sum())
    arrived = np.tensordot(_ARRIVED_BY_MEANS, weights, 2)
    longest = float(means[min(np.searchsorted(arrived, _LONGEST_QUANTILE), len(means) - 1)])
    return Delay(expected, variance**0.5, max(longest, _LEAST_LONGEST), observations)


_PRIOR = _prior()
_ARRIVED_BY_MEANS = np.array([_arrived_by(seconds) for seconds in _MEANS[:, 0].tolist()])  # (times, means, spreads)
