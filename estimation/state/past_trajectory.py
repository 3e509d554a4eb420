"""The modelled trajectory of the last hours, against which late readings are compared."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from domain.actuator import Setting
from domain.arrays import Floats


@dataclass(frozen=True)
class SettingChange:
    """A link went from `before` to `after`."""

    time: float
    link: str
    before: Setting
    after: Setting
    sd: float = 0.0  # s, of `time`


@dataclass(frozen=True, eq=False)
class PastTrajectory:
    """All is relative to the trajectory's end. Before its start, it stays as it began."""

    times: Floats
    offsets: Floats  # (times, tanks): m by which a level stood above its last
    noise: Floats  # (times, tanks): the variance, in m2, that a level has gained since
    knots: Floats  # the times at which the Jacobian is known
    jacobian: Floats  # (knots, tanks, unknowns): the derivative of the offsets
    settings: Mapping[str, Setting]  # at the end
    setting_changes: tuple[SettingChange, ...] = ()  # in order

    @classmethod
    def constant(cls, time: float, tanks: int, unknowns: int, settings: Mapping[str, Setting]) -> Self:
        times, zeros = np.array([time]), np.zeros((1, tanks))
        return cls(times, zeros, zeros, times, np.zeros((1, tanks, unknowns)), settings)

    def offsets_at(self, time: float) -> Floats:
        return _interpolate(self.times, self.offsets, time)

    def noise_at(self, time: float) -> Floats:
        return _interpolate(self.times, self.noise, time)

    def jacobian_at(self, time: float) -> Floats:
        return _interpolate(self.knots, self.jacobian, time)

    def settings_at(self, time: float) -> dict[str, Setting]:
        return {**self.settings, **{each.link: each.before for each in self.setting_changes[::-1] if each.time > time}}

    def following(self, past: "PastTrajectory | None") -> Self:
        """With the trajectory that ended where this one starts. Its own changes replace any that they predate."""
        if past is None:
            return self
        first = {each.link: each.time for each in self.setting_changes[::-1]}
        standing = [each for each in past.setting_changes if each.time < first.get(each.link, np.inf)]
        return replace(
            self,
            times=np.r_[past.times[:-1], self.times],
            offsets=np.vstack([past.offsets[:-1] + self.offsets[0], self.offsets]),
            noise=np.vstack([past.noise[:-1] + self.noise[0], self.noise]),
            knots=np.r_[past.knots[:-1], self.knots],
            jacobian=np.vstack([past.jacobian[:-1] + self.jacobian[0], self.jacobian]),
            setting_changes=in_order([*standing, *self.setting_changes]),
        )

    def moved(self, shift: Floats) -> Self:
        """The trajectory to first order, after the unknowns have changed by `shift`, of shape (unknowns,)."""
        change = np.array([np.interp(self.times, self.knots, each) for each in (self.jacobian @ shift).T])
        return replace(self, offsets=self.offsets + change.T.reshape(self.offsets.shape))

    def since(self, time: float) -> Self:
        step, knot = (max(int(np.searchsorted(each, time)) - 1, 0) for each in (self.times, self.knots))
        return replace(
            self,
            times=self.times[step:],
            offsets=self.offsets[step:],
            noise=self.noise[step:],
            knots=self.knots[knot:],
            jacobian=self.jacobian[knot:],
            setting_changes=tuple(each for each in self.setting_changes if each.time >= self.times[step]),
        )


def in_order(setting_changes: Iterable[SettingChange]) -> tuple[SettingChange, ...]:
    return tuple(sorted(setting_changes, key=lambda each: each.time))


def _interpolate(times: Floats, rows: Floats, time: float) -> Floats:
    """Interpolate linearly between `rows`, which has one entry for each of `times`."""
    whole, part = divmod(float(np.interp(time, times, np.arange(len(times)))), 1)
    return rows[int(whole)] + part * (rows[min(int(whole) + 1, len(rows) - 1)] - rows[int(whole)])
