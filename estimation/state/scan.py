"""Each sensor's newest reading with its time, and which of them the estimator has yet to use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from domain.actuator import Setpoint
from domain.arrays import Bools, Floats
from domain.readings import Reading
from estimation.readings.report_timing import InferredReading

_FRESH = 30.0  # s in which nothing changes much, unless a link switches
_SAME_SCAN = 5.0  # s; a switch that was noted this soon after a reading was seen in it


@dataclass(frozen=True, eq=False)
class Scan:
    """Arrays have an entry for each of the site's sensors, with NaN for no usable reading."""

    values: Floats
    times: Floats  # each was measured at some moment from this,
    untils: Floats  # to this,
    spans: Floats  # as a mean over so many seconds before
    deadbands: Floats  # within which a silent value holds
    fresh: Bools  # as good as measured now

    @classmethod
    def of(cls, readings: Iterable[Reading], numbers: Mapping[str, int], now: float, done: Sequence[Setpoint]) -> Self:
        rows = np.full((len(numbers), 5), np.nan)
        for tag, each in {reading.tag: reading for reading in readings}.items():
            if tag in numbers and not each.fault and np.isfinite(each.value):
                until, band = (each.until, each.deadband) if isinstance(each, InferredReading) else (each.time, 0.0)
                rows[numbers[tag]] = each.value, min(each.time, now), min(until, now), each.span, band
        values, times, untils, spans, deadbands = rows.T
        switched = max((point.time for point in done if point.time <= now), default=-np.inf)
        fresh = (times - spans >= max(now - _FRESH, switched - _SAME_SCAN)) & (deadbands == 0)
        return cls(values, times, untils, spans, deadbands, fresh)

    @cached_property
    def late(self) -> Bools:
        return ~np.isnan(self.values) & ~self.fresh

    @cached_property
    def starts(self) -> Floats:
        return self.times - self.spans

    @cached_property
    def middles(self) -> Floats:
        return (self.times + self.untils - self.spans) / 2


@dataclass(frozen=True, eq=False)
class UsedReadings:
    """The last reading of each sensor that an estimate has had."""

    times: Floats
    values: Floats

    @classmethod
    def none(cls, sensors: int) -> Self:
        return cls(np.full(sensors, -np.inf), np.full(sensors, np.nan))

    def unused(self, scan: Scan) -> Bools:
        """Which readings are new. A first value that was taken as fresh is new again once it proves to be older."""
        older = (scan.times < self.times - _FRESH) & (scan.untils <= self.times) & (scan.untils > scan.times)
        return scan.fresh | (scan.late & ((scan.times > self.times) | (scan.values != self.values) | older))

    def after(self, scan: Scan) -> Self:
        new = self.unused(scan)
        return type(self)(np.where(new, scan.times, self.times), np.where(new, scan.values, self.values))
