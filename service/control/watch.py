"""Reading the plant: every scan, checked and recorded."""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Protocol

from adapters.opcua.client import Poll, WriteResult
from adapters.turns import in_turns
from domain.actuator import OPEN, Setpoint, Setting
from domain.clock import DAY
from domain.events import Event
from domain.limits import Hold
from domain.readings import Reading
from estimation.checks import UNCONFIRMED, ReadingChecker
from estimation.estimate import Estimate
from service.control.desk import Desk
from service.control.duty_log import DutyLog
from service.control.equipment import Equipment
from service.control.layout import Layout
from service.control.records import Alarms, Records

_LEARNERS = ("plug-and-play", "equitable")  # they use the readings between cycles too
_SAMPLE_EVERY = 60.0  # s
_MOST_SAMPLES = 100_000
_MOST_CHANGES = 20_000


class PlantLink(Protocol):
    """The plant and its clock. `poll` and `beat` raise `ScadaError` where it does not answer."""

    async def poll(self) -> Poll: ...

    async def write(self, settings: Mapping[str, Setting]) -> list[WriteResult]: ...

    async def beat(self) -> None: ...


class Watch:
    def __init__(self, desk: Desk, layout: Layout, records: Records, alarms: Alarms) -> None:
        self._desk, self._records, self._alarms = desk, records, alarms
        self._checker = ReadingChecker(desk.site, desk.network)
        self._sampled = -inf
        self._written: dict[str, WriteResult] = {}
        self._changes: deque[Setpoint] = deque(maxlen=_MOST_CHANGES)
        self.equipment = Equipment(desk.site.control, desk.network, layout, alarms)
        self.duty = DutyLog()
        self.tags: dict[str, Setting] = {}  # what the actuators' tags hold
        self.levels: dict[str, float] = {}  # the lowest that each tank's good gauges show
        self.local: frozenset[str] = frozenset()
        self.samples: deque[Reading] = deque(maxlen=_MOST_SAMPLES)
        self.estimate: Estimate | None = None

    def resume(self, now: float) -> None:
        """Take up what the last run, or the last leader, remembered."""
        self._checker = ReadingChecker(self._desk.site, self._desk.network, self._alarms.resume(now))
        self.duty = DutyLog.from_json(self._records.recall("duty", {}))
        self.duty.settings = {k: setting for k, setting in self.duty.settings.items() if k in self._desk.actuators}
        for fault in self._records.recall("faults", []):
            if fault["link"] in self._desk.actuators:
                self.equipment.fail(Hold(**fault), f"{fault['link']} did not answer before the restart")

    @property
    def learnable(self) -> Sequence[Reading]:
        """The readings that the method wants, if it is one that learns from them."""
        return (self.samples or self._desk.live.readings) if self._desk.site.control.method in _LEARNERS else ()

    async def take(self, poll: Poll) -> bool:
        """Check a scan, and learn from it what the actuators do. True if that calls for a new plan."""
        desk, now = self._desk, poll.time
        readings, events = await self._checked(poll)
        self.tags = {link: self._as_written(link, setting) for link, setting in poll.settings.items()}
        self.local, self.levels = poll.local, self._gauged(readings)
        out = {hold.link for hold in self.equipment.faults} | poll.local | poll.unavailable
        driven = [link for link in desk.actuators if link not in out] if desk.live.in_control else []
        known = self.duty.settings
        commanded = {link: self.tags.get(link, known[link]) for link in driven if link in known}
        settings = self.equipment.settings(replace(poll, settings=self.tags), readings, known, commanded)
        news = False
        if desk.live.leader:
            if (behind := max(self.duty.switched_at.values(), default=now) - now) > 1:
                self.shift(-behind)  # the clock went back while the service was down
            self._alarms.report(events)
            self._records.record_readings(readings)
            for link, setting in settings.items():
                self.note(Setpoint(now, link, setting))
            news = self.equipment.inspect(poll, settings, driven, desk.live.plan.plan if desk.live.plan else None)
            self._records.remember("faults", [vars(hold) for hold in self.equipment.failed.values()])
            if desk.site.control.method in _LEARNERS and not 0 <= now - self._sampled < _SAMPLE_EVERY:
                self._sampled = now
                self._sample(readings, now)
        seen = {"time": now, "connected": True, "read_at": time.time(), "readings": readings, "settings": settings}
        desk.publish("scan", **seen, faults=self.equipment.faults)
        return news

    def note(self, point: Setpoint) -> None:
        """An actuator is at this setting."""
        before = self.duty.settings.get(point.link)
        if before == point.setting:
            return
        self._changes.append(point)
        if self.duty.note(point) or before is None:
            self._records.remember("duty", self.duty.to_json())
        self._records.record_values(point.time, "setting", {point.link: _as_number(point.setting)})

    def record_settings(self) -> None:
        numbers = {link: _as_number(setting) for link, setting in self.duty.settings.items()}
        self._records.record_values(self._desk.now, "setting", numbers)

    def wrote(self, now: float, result: WriteResult) -> None:
        if result.outcome == "applied":
            self._written[result.link], self.tags[result.link] = result, result.setting
            self.note(Setpoint(now, result.link, result.setting))

    def done_since(self, time: float) -> list[Setpoint]:
        """Each actuator's setting at `time`, and every change since. Earlier ones are forgotten."""
        before = {point.link: replace(point, time=time) for point in self._changes if point.time <= time}
        later = [point for point in self._changes if time < point.time <= self._desk.now]
        self._changes = deque([*before.values(), *later], _MOST_CHANGES)
        return list(self._changes)

    def shift(self, seconds: float) -> None:
        self.duty.shift(seconds)
        self._records.remember("duty", self.duty.to_json())
        self.samples.clear()
        self._changes = deque((replace(point, time=point.time + seconds) for point in self._changes), _MOST_CHANGES)

    async def _checked(self, poll: Poll) -> tuple[tuple[Reading, ...], list[Event]]:
        readings, events = list[Reading](), list[Event]()
        async for part in in_turns(poll.readings):
            checked, raised = self._checker.check(part, poll.time, self.estimate)
            readings += checked
            events += raised
        return tuple(readings), events

    def _gauged(self, readings: tuple[Reading, ...]) -> dict[str, float]:
        levels: dict[str, float] = {}
        fits = self.estimate.sensors if self.estimate else {}
        for reading in readings:
            if reading.quantity == "level" and reading.fault in (None, UNCONFIRMED):
                level = self.levels.get(reading.element) if reading.fault else reading.value
                if level is not None:
                    if (fit := fits.get(reading.tag)) and fit.suspect:  # it may have failed reading full
                        level = min(level, fit.modelled)
                    levels[reading.element] = min(level, levels.get(reading.element, inf))
        return levels

    def _sample(self, readings: tuple[Reading, ...], now: float) -> None:
        self.samples.extend(replace(reading, time=now) for reading in readings)
        while self.samples and self.samples[0].time < now - DAY:
            self.samples.popleft()

    def _as_written(self, link: str, held: Setting) -> Setting:
        """A tag rounds a number, and has no word for "open". While it holds what a write left, it means that write."""
        last = self._written.get(link)
        return last.setting if last and last.read_back == held else held


def _as_number(setting: Setting) -> float:
    return float(setting == OPEN) if isinstance(setting, str) else setting
