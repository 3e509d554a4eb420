"""The modelled course of the last hours, against which late readings are compared."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from domain.actuator import Setting
from domain.arrays import Floats


@dataclass(frozen=True)
class Changeover:
    """A link went from `before` to `after`."""

    time: float
    link: str
    before: Setting
    after: Setting
    sd: float = 0.0  # s, of `time`


@dataclass(frozen=True, eq=False)
class PastTrajectory:
    """All is relative to the course's end. Before its start, it stays as it began."""

    times: Floats
    offsets: Floats  # (times, tanks): m by which a level stood above its last
    noise: Floats  # (times, tanks): the variance, in m2, that a level has gained since
    knots: Floats  # times
    slopes: Floats  # (knots, tanks, unknowns): of the offsets
    settings: Mapping[str, Setting]  # at the end
    changeovers: tuple[Changeover, ...] = ()  # in order

    @classmethod
    def still(cls, time: float, tanks: int, unknowns: int, settings: Mapping[str, Setting]) -> Self:
        times, zeros = np.array([time]), np.zeros((1, tanks))
        return cls(times, zeros, zeros, times, np.zeros((1, tanks, unknowns)), settings)

    def offsets_at(self, time: float) -> Floats:
        return _between(self.times, self.offsets, time)

    def noise_at(self, time: float) -> Floats:
        return _between(self.times, self.noise, time)

    def slopes_at(self, time: float) -> Floats:
        return _between(self.knots, self.slopes, time)

    def settings_at(self, time: float) -> dict[str, Setting]:
        return {**self.settings, **{each.link: each.before for each in self.changeovers[::-1] if each.time > time}}

    def following(self, past: "PastTrajectory | None") -> Self:
        """With the course that ended where this one starts. Its own changeovers replace any that they predate."""
        if past is None:
            return self
        first = {each.link: each.time for each in self.changeovers[::-1]}
        standing = [each for each in past.changeovers if each.time < first.get(each.link, np.inf)]
        return replace(
            self,
            times=np.r_[past.times[:-1], self.times],
            offsets=np.vstack([past.offsets[:-1] + self.offsets[0], self.offsets]),
            noise=np.vstack([past.noise[:-1] + self.noise[0], self.noise]),
            knots=np.r_[past.knots[:-1], self.knots],
            slopes=np.vstack([past.slopes[:-1] + self.slopes[0], self.slopes]),
            changeovers=in_order([*standing, *self.changeovers]),
        )

    def moved(self, shift: Floats) -> Self:
        """After the unknowns have changed by this."""
        change = np.array([np.interp(self.times, self.knots, each) for each in (self.slopes @ shift).T])
        return replace(self, offsets=self.offsets + change.T.reshape(self.offsets.shape))

    def since(self, time: float) -> Self:
        step, knot = (max(int(np.searchsorted(each, time)) - 1, 0) for each in (self.times, self.knots))
        return replace(
            self,
            times=self.times[step:],
            offsets=self.offsets[step:],
            noise=self.noise[step:],
            knots=self.knots[knot:],
            slopes=self.slopes[knot:],
            changeovers=tuple(each for each in self.changeovers if each.time >= self.times[step]),
        )


def in_order(changeovers: Iterable[Changeover]) -> tuple[Changeover, ...]:
    return tuple(sorted(changeovers, key=lambda each: each.time))


def _between(times: Floats, rows: Floats, time: float) -> Floats:
    whole, part = divmod(float(np.interp(time, times, np.arange(len(times)))), 1)
    return rows[int(whole)] + part * (rows[min(int(whole) + 1, len(rows) - 1)] - rows[int(whole)])
