"""Reading the plant: every scan, checked and recorded."""

import asyncio
import time
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Protocol

from adapters.cooperative import cooperatively
from adapters.opcua.client import Poll, WriteResult
from domain.clock import DAY, HOUR
from domain.commands import Command
from domain.events import Event
from domain.limits import Hold
from domain.readings import Reading
from estimation.diagnosis.diagnosis import Diagnosis
from estimation.readings.checks import ReadingChecker
from estimation.state.estimate import Estimate
from service.control.monitoring.actuator_log import as_number
from service.control.monitoring.actuator_monitor import ActuatorMonitor
from service.control.monitoring.gauges import Gauges
from service.control.monitoring.meter_readings import MeterReadings
from service.control.operators.interface import OperatorInterface
from service.control.plant.stations import PlcStation
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records
from service.control.records.duty_log import DutyLog

_LEARNERS = ("plug-and-play", "equitable")  # they use the readings between cycles too
_SAMPLE_EVERY = 60.0  # s
_MOST_SAMPLES = 100_000
_KEEP_TIMING_EVERY = HOUR


class PlantLink(Protocol):
    """The plant and its clock. `poll` and `beat` raise `ScadaError` where it does not answer."""

    async def poll(self) -> Poll: ...

    async def write(self, commands: Mapping[str, Command], /) -> list[WriteResult]: ...

    async def beat(self, tags: Collection[str] | None = None) -> dict[str, str]: ...


class ScadaMonitor:
    def __init__(
        self,
        hmi: OperatorInterface,
        topology: SupplyTopology,
        stations: Sequence[PlcStation],
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._records, self._alarms = hmi, records, alarms
        self._checker = ReadingChecker(hmi.site, hmi.network)
        self._sampled = self._timing_kept = -inf
        self.gauges = Gauges()
        self.diagnosis = Diagnosis(hmi.site, hmi.network, [*hmi.actuators.values()]) if hmi.network else None
        self.meters = MeterReadings(hmi.site, alarms)
        self.actuators = ActuatorMonitor(hmi, topology, stations, self.gauges, records, alarms)
        self.tag_faults: Mapping[str, str] = {}  # of the actuators' own tags
        self.samples: deque[Reading] = deque(maxlen=_MOST_SAMPLES)
        self.estimate: Estimate | None = None

    @property
    def duty(self) -> DutyLog:
        return self.actuators.log.duty

    @property
    def unwritable_links(self) -> frozenset[str]:
        return frozenset(self.actuators.faults.unwritable)

    def begin_poll(self) -> None:
        """Call before each poll, so that one which overlaps a write is not taken for the write's result."""
        self.actuators.begin_poll()

    def resume(self, now: float) -> None:
        """Take up what the last run, or the last leader, remembered."""
        self._checker = ReadingChecker(self._hmi.site, self._hmi.network, self._alarms.resume(now))
        self._checker.timing.restore(self._records.recall("report-timing", {}))
        self.actuators.log.resume(self._hmi.actuators)
        for fault in self._records.recall("faults", []):
            if fault["link"] in self._hmi.actuators:
                self.actuators.faults.fail(Hold(**fault), f"{fault['link']} did not answer before the restart")

    @property
    def learnable(self) -> Sequence[Reading]:
        """The readings that the method wants, if it is one that learns from them."""
        return (self.samples or self._hmi.live.readings) if self._hmi.site.control.method in _LEARNERS else ()

    async def update(self, poll: Poll) -> bool:
        """Check a scan, and learn from it what the actuators do. True if that calls for a new plan."""
        hmi, actuators, now, news = self._hmi, self.actuators, poll.time, False
        poll = self.meters.take_meter_tags(poll, hmi.live.leader)
        readings, events = await self._checked(poll)
        # Each pass over a large site's readings takes milliseconds, so the heartbeat and the API go in between.
        if self.diagnosis:
            await asyncio.sleep(0)
            self.diagnosis.scan(now, readings)
        await asyncio.sleep(0)
        if hmi.live.leader:
            self._records.record_readings(readings)
        await asyncio.sleep(0)
        self.gauges.update(now, readings, self.estimate, self._checker.timing)
        self.tag_faults = poll.faults
        if hmi.live.leader:
            if (ahead := actuators.log.ahead_of(now)) > 1:
                self.shift(-ahead)  # the clock went back while the service was down
            self._alarms.report(events)
            self.meters.sample(now, readings, self.gauges)
            news = actuators.update(poll, readings, hmi.live.supervised)
            self._remember(now)
            if hmi.site.control.method in _LEARNERS and not 0 <= now - self._sampled < _SAMPLE_EVERY:
                self._sampled = now
                self._sample(readings, now)
        settings = actuators.log.settings_at(now) if hmi.live.leader else actuators.as_seen(poll, readings)
        seen = {"time": now, "connected": True, "read_at": time.time(), "readings": readings, "settings": settings}
        learned = {"timing": self._checker.timing, "delays": actuators.log.delays.by_link}
        hmi.publish("scan", **seen, **learned, faults=actuators.faults.holds)
        return news

    def record_settings(self) -> None:
        now = self._hmi.now
        settings = self.actuators.log.settings_at(now)
        self._records.record_values(now, "setting", {link: as_number(setting) for link, setting in settings.items()})

    def shift(self, seconds: float) -> None:
        self.actuators.log.shift(seconds)
        self.samples.clear()

    async def _checked(self, poll: Poll) -> tuple[tuple[Reading, ...], list[Event]]:
        readings, events = list[Reading](), list[Event]()
        async for part in cooperatively(poll.readings):
            checked, raised = self._checker.check(part, poll.time, self.estimate)
            readings += checked
            events += raised
        return tuple(readings), events

    def _remember(self, now: float) -> None:
        self._records.remember("faults", [vars(hold) for hold in self.actuators.faults.failed.values()])
        if not 0 <= now - self._timing_kept < _KEEP_TIMING_EVERY:
            self._timing_kept = now
            self._records.remember("report-timing", self._checker.timing.to_json())

    def _sample(self, readings: tuple[Reading, ...], now: float) -> None:
        self.samples.extend(replace(reading, time=now) for reading in readings)
        while self.samples and self.samples[0].time < now - DAY:
            self.samples.popleft()
