"""A site's sensors, actuators and heartbeat over OPC UA, in SI units."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from asyncua import ua

from adapters.cooperative import LongJob, cooperatively
from adapters.opcua.commands.commander import Commander
from adapters.opcua.commands.commander import WriteResult as WriteResult
from adapters.opcua.commands.heartbeats import Heartbeats
from adapters.opcua.commands.writer import Writer
from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.connection import Connection
from adapters.opcua.sessions.node_ids import parse_tag
from adapters.opcua.sessions.session import value_of
from adapters.opcua.values.actuator_tags import actuator_tags
from adapters.opcua.values.sensor_values import SensorValues
from adapters.opcua.values.source_times import SourceTimes
from adapters.opcua.values.tag_values import instant_in, number_in
from domain.actuator import Actuator, Setting
from domain.commands import Command, LevelPair
from domain.errors import InputError
from domain.events import Event
from domain.readings import Reading
from domain.site import Site
from hydraulics.network import Network

SERVER_TIME = "i=2258"
_GATEWAY_SCAN = 2.0  # s that a tag may take to show a write


@dataclass(frozen=True)
class Poll:
    time: float  # the clock tag's, or else real time
    readings: tuple[Reading, ...]  # one for each sensor, in order
    settings: Mapping[str, Setting]  # what each actuator's `tag` and `run_tag` hold, by link, where they can be read
    local: frozenset[str]  # links that are not known to be on remote
    unavailable: frozenset[str]  # links that are known not to be available
    faults: Mapping[str, str]  # what is wrong with an actuator's tags, by tag
    level_pairs: Mapping[str, LevelPair] = field(default_factory=dict)  # what the start and stop level tags hold
    pump_counts: Mapping[str, int] = field(default_factory=dict)  # what each station's `count_tag` holds, by name


class ScadaClient:
    """The OPC UA client of a site. Use it with `async with`, which keeps the connection up in the background.

    Parameters
    ----------
    site : Site
        It must have a `[scada]` section.
    actuators : iterable of Actuator
        They give the ranges that the site leaves to the network file.
    network : Network, optional
        It tells which valves are PSVs, which close as their setpoint rises.
    report : callable
        It is given an event whenever the link, the server in use or the state of the standby changes.
    """

    def __init__(
        self,
        site: Site,
        actuators: Iterable[Actuator] = (),
        network: Network | None = None,
        report: Callable[[Event], None] = lambda event: None,
    ) -> None:
        if site.scada is None:
            raise InputError("the site has no [scada] section, which gives the OPC UA server's `endpoint`")
        self._scada, self._report = site.scada, report
        self._sensors = [
            (sensor.tag, sensor.element, sensor.quantity, sensor.scale * sensor.unit_size, sensor.to_si(0.0))
            for sensor in site.sensors
        ]
        self._actuators = actuator_tags(site.actuators, actuators, network)
        self._count_tags = {station.name: station.count_tag for station in site.stations if station.count_tag}
        switches = [tag for a in site.actuators for tag in (*a.command_tags, *a.switch_tags)]
        self._switches = list(dict.fromkeys([*switches, *self._count_tags.values()]))
        self._sensor_tags = [sensor.tag for sensor in site.sensors]
        self._sensor_values = SensorValues(site.sensors)
        self._heartbeat_tags = list(dict.fromkeys(filter(None, [site.scada.heartbeat, *site.heartbeats.values()])))
        for tag in filter(None, [*self._sensor_tags, *self._switches, *self._heartbeat_tags, site.scada.clock]):
            parse_tag(tag)
        self._connection = Connection(site.scada, self._report_link, self._report_server, self._report_standby)
        self._writer = Writer(self._connection, read_back_timeout=min(site.scada.timeout, _GATEWAY_SCAN))
        self._commander = Commander(self._connection, self._writer, self._actuators, site.stations)
        self._heartbeats = Heartbeats(self._connection)
        self._source_times = SourceTimes()
        self._clock_time: float | None = None

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._connection.keep())
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self._commander.close()
        finally:
            await self._disconnect()

    async def _disconnect(self) -> None:
        while not self._keeper.done():  # asyncua can swallow a cancellation as it closes a session
            self._keeper.cancel()
            await asyncio.wait([self._keeper], timeout=2)
        with contextlib.suppress(asyncio.CancelledError):
            self._keeper.result()

    @property
    def connected(self) -> bool:
        return self._connection.up.is_set()

    async def ready(self) -> None:
        """Wait until the link is up."""
        await self._connection.up.wait()

    async def poll(self) -> Poll:
        """Read every tag. Raises `ScadaError` where the link is down, or the clock tag cannot be read."""
        clock = self._scada.clock
        tags = [*self._sensor_tags, *self._switches, SERVER_TIME, *([clock] if clock else [])]
        # Reduced to numbers batch by batch: thousands of data values held at once set off full garbage collections.
        samples: list[tuple[float, str | None, float | None]] = []
        last: list[ua.DataValue] = []
        job = LongJob()
        async for batch in self._connection.session.read_batches(tags):
            sensors_left = len(self._sensor_tags) - len(samples)
            for position, value in enumerate(batch):
                # A forced switch holds, but a forced sensor is at fault.
                number, fault = number_in(value, measured=position < sensors_left)
                samples.append((number, fault, instant_in(value.SourceTimestamp)))
            last = [*last, *batch[-2:]][-2:]  # the tags end with the server's time and any clock tag
            if len(samples) < len(self._sensor_tags):
                await job.give_way()
        now = self._read_clock(last[-1]) if clock else time.time()
        server_now = instant_in(value_of(last[-2 if clock else -1])) or time.time()
        time_of = self._source_times.time_of
        readings: list[Reading] = []
        async for part in cooperatively([*zip(self._sensors, samples, strict=False)]):
            readings += [
                Reading(tag, element, quantity, raw * gain + offset, time_of(tag, stamp, now, server_now), fault)
                for (tag, element, quantity, gain, offset), (raw, fault, stamp) in part
            ]
        switches = dict(zip(self._switches, samples[len(readings) :], strict=False))
        numbers = {tag: number for tag, (number, fault, _) in switches.items() if not fault}
        self._sensor_values.refine(readings, samples, now)
        actuators = self._actuators.items()
        return Poll(
            time=now,
            readings=tuple(readings),
            settings={link: held for link, a in actuators if (held := a.held_setting(numbers)) is not None},
            local=frozenset(link for link, a in actuators if a.is_local(numbers)),
            unavailable=frozenset(link for link, a in actuators if a.is_unavailable(numbers)),
            faults={tag: fault for tag, (_, fault, _) in switches.items() if fault},
            level_pairs={link: pair for link, a in actuators if (pair := a.held_levels(numbers))},
            pump_counts={name: round(numbers[tag]) for name, tag in self._count_tags.items() if tag in numbers},
        )

    async def write(self, commands: Mapping[str, Command]) -> list[WriteResult]:
        """Send these commands, by link, and read them back. A failure is in the result, and is never raised.

        For a station that takes a number of pumps, give the settings of all of its pumps.
        """
        return await self._commander.write(commands)

    async def beat(self, tags: Collection[str] | None = None) -> dict[str, str]:
        """Advance these heartbeats, or all. Returns why, for each that the server did not take.

        Raises `ScadaError` where it took none of them.
        """
        wanted = self._heartbeat_tags if tags is None else list(dict.fromkeys(filter(None, tags)))
        failed = await self._heartbeats.count_up(wanted) if wanted else {}
        if failed and len(failed) == len(wanted):
            raise ScadaError(next(iter(failed.values())))
        return failed

    def _read_clock(self, value: ua.DataValue) -> float:
        if (now := instant_in(value_of(value))) is None:
            status = value.StatusCode.name if value.StatusCode else "Good"
            raise ScadaError(f"the clock tag {self._scada.clock} holds no date and time (status {status})")
        self._clock_time = now
        return now

    def _report_link(self, problem: str | None) -> None:
        now, endpoint = self._clock_time or time.time(), self._scada.endpoint
        if problem:
            self._report(Event(now, "scada-link", f"{problem}; trying again", "alarm", endpoint))
        else:
            message = f"connected to {self._connection.endpoint}"
            self._report(Event(now, "scada-link", message, subject=endpoint, clears=True))

    def _report_server(self, why: str) -> None:
        self._report(Event(self._clock_time or time.time(), "scada-server", why, subject=self._connection.endpoint))

    def _report_standby(self, problem: str | None) -> None:
        now = self._clock_time or time.time()
        if problem:
            self._report(Event(now, "scada-standby", f"no server could take over: {problem}", "alarm"))
        else:
            self._report(Event(now, "scada-standby", "both servers can be used again", clears=True))
