"""What each district takes in an hour: its metered inflow, less its outflow and what its tanks gain."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from domain.arrays import Floats
from domain.clock import HOUR
from domain.readings import Reading
from estimation.diagnosis.districts import District

_SAMPLE_EVERY = 20.0  # s; closer readings are dropped
_LONGEST_FAULT = 300.0  # s that a rejected reading may be bridged
_LONGEST_GAP = 1.5 * HOUR  # between two samples
_KEPT = 5 * HOUR
_SMOOTHED = 20  # minutes over which the balance at each end of an hour is averaged, against the gauges' noise
_MINUTES = 60.0 * np.arange(1 - 60 - _SMOOTHED, 1)  # s from the hour's end


@dataclass(frozen=True)
class HourlyUse:
    """Means over an hour, in m3/s."""

    use: float
    fills: tuple[float, ...] = ()  # each tank's part of the net inflow, by which a wrong area makes `use` err
    variance: float = 0.0  # of `use`, from not knowing when between two samples a flow changed
    delay: float = 0.0  # s by which smoothing has moved the hour back


class SampleLog:
    """The last few hours of some series, each at its own times."""

    def __init__(self, names: Iterable[str]) -> None:
        self._samples: dict[str, deque[tuple[float, float]]] = {name: deque() for name in names}

    def add_readings(self, now: float, readings: Iterable[Reading]) -> None:
        for reading in readings:
            if (samples := self._samples.get(reading.tag)) is None:
                continue
            if not reading.fault:
                self.add(reading.tag, min(reading.time, now) - reading.span / 2, reading.value)
            elif samples and now - samples[-1][0] > _LONGEST_FAULT:
                self.add(reading.tag, now, np.nan)

    def add(self, name: str, time: float, value: float) -> None:
        samples = self._samples[name]
        if not samples or time >= samples[-1][0] + _SAMPLE_EVERY:
            samples.append((time, value))
            while samples[0][0] < time - _KEPT:
                samples.popleft()

    def clear(self) -> None:
        for samples in self._samples.values():
            samples.clear()

    def reaches(self, names: Iterable[str], time: float) -> bool:
        """Whether each of these series has a sample from `time` or later."""
        return all((samples := self._samples[name]) and samples[-1][0] >= time - _SAMPLE_EVERY for name in names)

    def metered_use(self, district: District, end: float) -> HourlyUse | None:
        """Close a district's water balance over the hour up to `end`. None where samples are missing.

        Flows are integrated by the trapezoidal rule. A flow that changes by dq between two samples dt apart, at a
        uniformly distributed moment, leaves a variance of (dq dt)^2 / 12 in the volume.
        """
        grid, variance = end + _MINUTES, 0.0
        inflow, stored = np.zeros(len(grid)), []
        for tag in district.tags:
            if (samples := self._around(tag, grid[0], end)) is None:
                return None
            times, values = samples
            series = np.interp(grid, times, values)
            if tag in district.gauges:
                stored.append(district.gauges[tag].volume(series))
            else:
                inflow[1:] += district.meters[tag] * 60 * np.cumsum(series[1:] + series[:-1]) / 2
                overlap = np.diff(np.clip(times, end - HOUR, end))
                variance += float(np.diff(values) ** 2 @ (overlap * np.diff(times))) / 12
        taken, *gains = (float(each[-_SMOOTHED:].mean() - each[:_SMOOTHED].mean()) / HOUR for each in (inflow, *stored))
        use, sizes = taken - sum(gains), [float(tank.volume(tank.max_level)) for tank in district.gauges.values()]
        # A tank's gain falls as the use rises, so a regression on it alone would take up part of a burst.
        fills = tuple(gain + use * size / (sum(sizes) or 1.0) for gain, size in zip(gains, sizes, strict=True))
        return HourlyUse(use, fills, variance / HOUR**2, 60 * (_SMOOTHED - 1) / 2)

    def estimated_use(self, zone: str, end: float) -> HourlyUse | None:
        """The mean over the hour up to `end`, of samples that each hold since the one before."""
        if (samples := self._around(zone, end - HOUR, end)) is None:
            return None
        times, values = samples
        return HourlyUse(float(values[1:] @ np.diff(np.clip(times, end - HOUR, end))) / HOUR)

    def _around(self, name: str, start: float, end: float) -> tuple[Floats, Floats] | None:
        """The times and values of the samples that span from `start` to `end`, if they do so with no gap."""
        if not self.reaches([name], end) or self._samples[name][0][0] > start:
            return None
        times, values = np.array(self._samples[name]).T
        span = slice(np.searchsorted(times, start, "right") - 1, np.searchsorted(times, end) + 1)
        times, values = times[span], values[span]
        return None if np.isnan(values).any() or np.diff(times).max(initial=0) > _LONGEST_GAP else (times, values)
