"""The usual day of whatever else lies behind a meter, learned from its tags."""

from dataclasses import dataclass, field

import numpy as np

from domain.arrays import Floats, Ints
from domain.clock import DAY, HOUR
from domain.local_time import wall_times
from domain.series import Steps

_SLOT = 900  # s
_DAYS_REMEMBERED = 4.0
_PERSISTENCE = 2 * HOUR  # the time constant with which the present departure from the usual day fades


@dataclass
class LoadProfile:
    """The other load less solar generation, in kW, for each quarter hour of the local day."""

    means: list[float] = field(default_factory=lambda: [0.0] * (DAY // _SLOT))
    seconds: list[float] = field(default_factory=lambda: [0.0] * (DAY // _SLOT))  # the weight of each
    latest: list[float] = field(default_factory=list)  # the time and the value

    def learn(self, power: Steps, start: float, end: float, timezone: str) -> None:
        """`power` is NaN where it was not measured."""
        edges = np.clip(np.arange(start // _SLOT * _SLOT, end + _SLOT, _SLOT), start, end)
        edges = np.unique(edges)
        known = Steps(power.times, np.isfinite(power.values) * 1.0).means(edges) * np.diff(edges)
        energy = Steps(power.times, np.nan_to_num(power.values)).means(edges) * np.diff(edges)
        for k, slot in enumerate(_slots(edges[:-1], timezone).tolist()):
            if known[k] >= 1:
                mean = float(energy[k] / known[k])
                self.seconds[slot] = min(self.seconds[slot] + float(known[k]), _DAYS_REMEMBERED * _SLOT)
                self.means[slot] += float(known[k]) / self.seconds[slot] * (mean - self.means[slot])
                self.latest = [float(edges[k + 1]), mean]

    def forecast(self, given: Steps | None, start: float, end: float, timezone: str) -> Steps | None:
        """A time of day that has not been seen yet follows the site's `given` files or, with none, the latest value."""
        if not self.latest:
            return given
        then, value = self.latest
        times = np.arange(start // _SLOT * _SLOT, end + _SLOT, _SLOT)
        probes = np.append(times, then - 1)
        slots = _slots(probes, timezone)
        usual = np.where(
            np.array(self.seconds)[slots] > 0, np.array(self.means)[slots], given.at(probes) if given else value
        )
        return Steps(times, usual[:-1] + (value - usual[-1]) * np.exp(-abs(times - then) / _PERSISTENCE))


def _slots(times: Floats, timezone: str) -> Ints:
    return (wall_times(times, timezone) % DAY // _SLOT).astype(np.int64)
