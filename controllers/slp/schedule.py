"""Each actuator's setting through the horizon, in a form that NumPy can work on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting
from domain.arrays import Bools, Floats, Ints

# A setting as one number: these two, or the setting itself.
SHUT = -np.inf
FULL = np.inf

Switch = tuple[int, int]  # its actuator and its second


def encode(setting: Setting) -> float:
    return {CLOSED: SHUT, OPEN: FULL}[setting] if isinstance(setting, str) else float(setting)


def decode(value: float) -> Setting:
    return CLOSED if value == SHUT else OPEN if value == FULL else float(value)


@dataclass(frozen=True, eq=False)
class Track:
    """One actuator: `values[i]` holds from `seconds[i]`. The first second is 0."""

    seconds: Ints
    values: Floats

    @classmethod
    def of(cls, seconds: ArrayLike, values: ArrayLike, horizon: int, shortest: int = 1) -> Self:
        """Build a track that lies within the horizon and has no change to the same value.

        Parameters
        ----------
        seconds, values : ndarray, shape (changes,)
            When each encoded setting begins, in s, and the setting. A time earlier than the one before it is moved
            up to it.
        horizon
            The length of the plan, in s.
        shortest
            Pieces that last fewer seconds than this are dropped, unless none is longer.

        Returns
        -------
        Track
            The track.
        """
        seconds = np.clip(np.maximum.accumulate(np.round(np.asarray(seconds)).astype(np.int64)), 0, horizon)
        values = np.asarray(values, float)
        lengths = np.diff(seconds, append=horizon)
        kept = lengths >= min(shortest, lengths.max())
        seconds, values = seconds[kept], values[kept]
        seconds[0] = 0
        changed = np.concatenate([[True], values[1:] != values[:-1]])
        return cls(seconds[changed], values[changed])

    def at(self, seconds: ArrayLike) -> Floats:
        return self.values[np.searchsorted(self.seconds, seconds, "right") - 1]

    def overwritten(self, first: int, last: int, value: float, horizon: int) -> "Track":
        """A copy that has `value` from second `first` up to second `last`."""
        seconds = np.union1d(self.seconds, np.clip([first, last], 0, horizon))
        return Track.of(seconds, np.where((seconds >= first) & (seconds < last), value, self.at(seconds)), horizon)


@dataclass(frozen=True, eq=False)
class Schedule:
    tracks: tuple[Track, ...]  # in the order of the problem's actuators
    start_levels: Floats  # the search moves them only for a periodic day
    orders: frozenset[tuple[Switch, Switch]] = frozenset()  # pairs found to break a limit if they change places

    def at(self, seconds: ArrayLike) -> Floats:
        """All actuators' values: a row for each of `seconds`, or one row for one."""
        values = [track.at(seconds) for track in self.tracks]
        return np.array(values).T.reshape(*np.shape(seconds), len(values))

    def change_seconds(self) -> Ints:
        return np.unique(np.concatenate([[0], *(track.seconds for track in self.tracks)]))

    def setpoints(self, actuators: Sequence[Actuator], start: float) -> list[Setpoint]:
        return [
            Setpoint(start + second, actuator.link, decode(value))
            for actuator, track in zip(actuators, self.tracks, strict=True)
            for second, value in zip(track.seconds.tolist(), track.values.tolist(), strict=True)
        ]


def staggered(tracks: Sequence[Track], alone: Bools, horizon: int) -> tuple[Track, ...]:
    """Delay the starts of the actuators in `alone` until each has a second in which nothing else starts."""
    starts = [track.seconds[1:][track.values[:-1] == SHUT].tolist() for track in tracks]
    taken = {second for k in np.flatnonzero(~alone).tolist() for second in starts[k]}
    result = list(tracks)
    for k in np.flatnonzero(alone).tolist():
        delayed = {}
        for second in starts[k]:
            delayed[second] = next(later for later in count(second) if later not in taken)
            taken.add(delayed[second])
        seconds = [delayed.get(second, second) for second in tracks[k].seconds.tolist()]
        result[k] = Track.of(seconds, tracks[k].values, horizon)
    return tuple(result)


def track_of(points: Iterable[Setpoint], first: Setting, start: float, horizon: int) -> Track:
    """One link's setpoints from `start` on. It is at `first` until the earliest."""
    ordered = sorted(points, key=lambda point: point.time)
    seconds = [0, *(max(point.time - start, 0) for point in ordered)]
    return Track.of(seconds, [encode(first), *(encode(point.setting) for point in ordered)], horizon)
