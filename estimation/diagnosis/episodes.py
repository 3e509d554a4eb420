"""Following one series of samples into a lasting departure from its own past, and out of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from domain.arrays import Floats
from domain.clock import WEEK

_LEAST_PAST, _MOST_PAST = 5, 400  # samples
_PAST_EVERY = 2400.0  # s between the samples that are kept, once there are enough of them
_ENOUGH_PAST = 24
_LEAST_RUN = 3  # samples, to begin or to end an episode
_HOLDS = 0.6  # of the threshold, above which an episode goes on
_BECOMES_USUAL = WEEK

Sample = tuple[float, ...]  # its time, and then its values


@dataclass
class Episodes:
    """Samples that depart are kept out of the past, so that a fault does not become the standard."""

    on_delay: float  # s
    departure: Callable[[Floats, Sample], float]  # of a sample from the past (samples, columns); +-1 at the threshold
    past: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    run: list[Sample] = field(default_factory=list)  # those that depart, in the episode under way
    size: float = 0.0  # the last departure among them
    confirmed: bool = False
    accepted: bool = False  # whether the last sample made an episode the new standard
    _over: int = 0  # samples of `run` that passed the threshold
    _back: int = 0  # samples in a row that did not depart

    def add(self, sample: Sample, may_end: bool = True) -> None:
        """Without `may_end`, a sample that does not depart is no evidence that a confirmed episode is over."""
        self.accepted = False
        size = self.departure(self.past, sample) if len(self.past) >= _LEAST_PAST else 0.0
        if self.run and size * np.sign(self.size) >= _HOLDS:
            self._extend(sample, size)
        elif self.confirmed and not may_end:
            self._back = 0
        elif self.confirmed and self._back + 1 < _LEAST_RUN:
            self._back += 1
        else:
            for each in () if self.confirmed else self.run:
                self._remember(each)
            self.run, self.confirmed, self._over = [], False, 0
            if abs(size) >= 1:
                self._extend(sample, size)
            else:
                self._remember(sample)

    def accept(self) -> None:
        """Take the episode under way as the standard from now on."""
        run, self.run, self.confirmed, self.accepted, self._over = self.run, [], False, True, 0
        self.past = self.past[:0]
        for sample in run:
            self._remember(sample)

    def _extend(self, sample: Sample, size: float) -> None:
        self.run.append(sample)
        self.size, self._back, self._over = size, 0, self._over + (abs(size) >= 1)
        lasted = abs(sample[0] - self.run[0][0])
        self.confirmed |= self._over >= max(_LEAST_RUN, len(self.run) / 2) and lasted >= self.on_delay
        if lasted >= _BECOMES_USUAL:
            self.accept()

    def _remember(self, sample: Sample) -> None:
        if not len(self.past):
            self.past = np.array([sample])
        elif len(self.past) < _ENOUGH_PAST or abs(sample[0] - self.past[-1][0]) >= _PAST_EVERY:
            self.past = np.vstack([self.past[1 - _MOST_PAST :], sample])
