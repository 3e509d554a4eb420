"""The readings that the guard acts on: each tank's level and each node's pressure, with how late they may be."""

from collections.abc import Iterable
from dataclasses import replace

from domain.clock import HOUR
from domain.readings import Reading
from estimation.readings.checks import UNCONFIRMED
from estimation.readings.report_timing import ReportTiming
from estimation.state.estimate import Estimate

_PROMPT = 90.0  # s; reports that are no further apart are as good as instant
_LONGEST_UNLEARNED = HOUR
_OVERDUE = 1.1  # intervals


class Gauges:
    def __init__(self) -> None:
        self.levels: dict[str, Reading] = {}  # the lowest of each tank's good gauges
        self.pressures: dict[str, Reading] = {}  # the highest of each node's
        self.longest_lag = 0.0  # of the levels
        self._timing: ReportTiming | None = None
        self._times: dict[str, float] = {}
        self._now = 0.0
        self._last_moved: dict[str, Reading] = {}  # by tank: the first reading of its last good value
        self._unseen_falls: dict[str, float] = {}  # m, by the model, since then
        self._estimate: Estimate | None = None

    def update(self, now: float, readings: Iterable[Reading], estimate: Estimate | None, timing: ReportTiming) -> None:
        fits = estimate.sensors if estimate else {}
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
        self._follow_standstills(estimate)

    def blind_for(self, tank: str) -> float:
        """The seconds since a tank that has lost all of its gauges was last seen to move."""
        last = self._last_moved.get(tank)
        return max(self._now - last.time, 0.0) if last and tank not in self.levels else 0.0

    def unseen_fall(self, tank: str) -> float:
        """The metres by which the model has a level falling while its gauge, which may be frozen, has stood still."""
        last = self._last_moved.get(tank)
        if last is None or tank not in self.levels or self._now - last.time < _OVERDUE * self.lag_of(last.tag):
            return 0.0
        return max(self._unseen_falls[tank], 0.0)

    def _follow_standstills(self, estimate: Estimate | None) -> None:
        is_new, self._estimate = estimate is not self._estimate, estimate
        for tank, reading in self.levels.items():
            last = self._last_moved.get(tank)
            if last is None or last.value != reading.value:
                self._last_moved[tank], self._unseen_falls[tank] = reading, 0.0
            elif is_new and estimate and estimate.state.time > last.time and reading.tag in estimate.sensors:
                share = min((estimate.state.time - last.time) / max(estimate.state.time - estimate.since, 1.0), 1.0)
                self._unseen_falls[tank] -= share * estimate.sensors[reading.tag].expected_change

    def lag_of(self, tag: str) -> float:
        """The seconds between a sensor's reports, or 0 if it is prompt. Until that is learned, its reading's age."""
        reporting = self._timing.describe(tag) if self._timing else None
        if reporting and reporting.interval is not None and reporting.kind != "on-change":
            lag = reporting.interval
        else:
            lag = min(self._now - self._times.get(tag, self._now), _LONGEST_UNLEARNED)
        return lag if lag > _PROMPT else 0.0
