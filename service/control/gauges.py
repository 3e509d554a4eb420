"""The readings that the guard acts on: each tank's level and each node's pressure, with how late they may be."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from domain.clock import HOUR
from domain.readings import Reading
from estimation.checks import UNCONFIRMED
from estimation.estimate import SensorFit
from estimation.report_timing import ReportTiming

_PROMPT = 90.0  # s; reports that are no further apart are as good as instant
_LONGEST_UNLEARNED = HOUR


class Gauges:
    def __init__(self) -> None:
        self.levels: dict[str, Reading] = {}  # the lowest of each tank's good gauges
        self.pressures: dict[str, Reading] = {}  # the highest of each node's
        self.longest_lag = 0.0  # of the levels
        self._timing: ReportTiming | None = None
        self._times: dict[str, float] = {}
        self._now = 0.0

    def take(
        self, now: float, readings: Iterable[Reading], fits: Mapping[str, SensorFit], timing: ReportTiming
    ) -> None:
        levels: dict[str, Reading] = {}
        pressures: dict[str, Reading] = {}
        self._timing, self._now = timing, now
        for reading in readings:
            self._times[reading.tag] = reading.time
            if reading.quantity == "pressure" and reading.fault is None:
                if reading.value >= pressures.get(reading.element, reading).value:
                    pressures[reading.element] = reading
            elif reading.quantity == "level" and reading.fault in (None, UNCONFIRMED):
                level = self.levels.get(reading.element) if reading.fault else reading
                if level is None:
                    continue
                if (fit := fits.get(reading.tag)) and fit.suspect:  # it may have failed reading full
                    level = replace(level, value=min(level.value, fit.modelled))
                if level.value <= levels.get(reading.element, level).value:
                    levels[reading.element] = level
        self.levels, self.pressures = levels, pressures
        self.longest_lag = max((self.lag_of(reading.tag) for reading in levels.values()), default=0.0)

    def lag_of(self, tag: str) -> float:
        """The seconds between a sensor's reports, or 0 if it is prompt. Until that is learned, its reading's age."""
        reporting = self._timing.describe(tag) if self._timing else None
        if reporting and reporting.interval is not None and reporting.kind != "on-change":
            lag = reporting.interval
        else:
            lag = min(self._now - self._times.get(tag, self._now), _LONGEST_UNLEARNED)
        return lag if lag > _PROMPT else 0.0
