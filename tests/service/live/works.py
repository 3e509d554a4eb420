"""A small works on a real OPC UA socket, and the checks that every fault scenario must pass."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import numpy as np

from adapters.database import tables
from adapters.database.store import Store
from adapters.opcua.client import ScadaClient
from adapters.plant.outstations import Telemetry
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from domain.actuator import is_running
from domain.clock import DAY
from domain.commands import LevelPair
from hydraulics.disturbances import Disturbances
from service.control.loop.assembly import assemble
from service.control.loop.lock_step import run_in_lock_step
from service.control.loop.real_time import RealTimeRunner
from service.control.planning.cycle_timing import TimeBudget
from service.control.workers.executor import InlineExecutor
from service.site.installation import open_installation
from tests.command_line import WORKS, write

MONDAY = datetime(2025, 6, 2, 6, tzinfo=UTC).timestamp()
LEVEL, RUN_1, RUN_2 = "ns=2;s=T1", "ns=2;s=P1", "ns=2;s=P2"
MAX_STARTS = 8
INSTANT = Telemetry()

SITE = """
network = "works.inp"
timezone = "{timezone}"
sensors = [
    {{ tag = "ns=2;s=T1", node = "T1", quantity = "level" }},
    {{ tag = "ns=2;s=Town", node = "town", quantity = "pressure" }},
    {{ tag = "ns=2;s=P1.Flow", link = "P1", quantity = "flow" }},
    {{ tag = "ns=2;s=P2.Flow", link = "P2", quantity = "flow" }},
    {{ tag = "ns=2;s=P1.On", link = "P1", quantity = "status" }},
    {{ tag = "ns=2;s=P2.On", link = "P2", quantity = "status" }},
]
actuators = [{actuators}]
control = {{ method = "{method}", mode = "{mode}", period = "{period}", horizon = "{horizon}"{control} }}
limits = {{ max_starts_per_day = {starts}, min_pressure_m = 15{limits} }}
tariff = {{ water_price = {water_price} }}
database = {{ lease = "{lease} s" }}

[scada]
endpoint = "opc.tcp://127.0.0.1:{port}"
poll = "0.25 s"
timeout = "{timeout} s"
heartbeat = "ns=2;s=Beat"
clock = "ns=2;s=Time"
"""
PUMPS = '{ tag = "ns=2;s=P1", link = "P1", remote_tag = "ns=2;s=P1.Remote" }, { tag = "ns=2;s=P2", link = "P2" }'
USUAL = {
    "timezone": "UTC", "method": "hysteresis", "mode": "automatic", "period": "60 min", "horizon": "12 h",
    "control": "", "limits": "", "starts": MAX_STARTS, "water_price": 0, "lease": 10, "actuators": PUMPS, "port": 1,
    "timeout": 2,
}  # fmt: skip


def site_file(folder, network=WORKS, **keys):
    write(folder / "works.inp", network)
    return write(folder / "site.toml", SITE.format(**USUAL | keys))


def plant_for(installation, start=MONDAY, **disturbances):
    site = installation.site
    disturbed = Disturbances(**disturbances)
    return Plant(installation.network, start, installation.actuators, site.sensors, disturbed, installation.clock)


async def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        await asyncio.sleep(0.02)
    return result


async def cancel(task):
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


class Works:
    """The plant's side. `writes` is every command that reached its PLC."""

    def __init__(self, path, start, disturbances, telemetry=INSTANT):
        self.path, self.installation = path, open_installation(path)
        self.plant = plant_for(self.installation, start, **disturbances)
        self.server = PlantServer(self.installation.site, self.plant, watchdog=2.5, telemetry=telemetry)
        self.plc, self.faults, self.writes, self.beats = self.server.plc, self.server.faults, [], 0
        obey, hear = self.plc.write, self.plc.beat

        def noted_write(link, setting):
            self.writes.append((self.plant.time, link, setting))
            obey(link, setting)

        def noted_beat(heartbeat=None):
            self.beats += 1
            hear(heartbeat)

        self.plc.write, self.plc.beat = noted_write, noted_beat

    async def run(self, speed):
        """The works stands still while this process is starved or blocked, or a slow machine would drain it.

        The watchdog and the poll are in real seconds, so mind the `speed`: at 7200 the PLC takes over after 5 hours.
        """
        due = self.plant.time
        while True:
            began = time.monotonic()
            await asyncio.sleep(0.02)
            passed = min(time.monotonic() - began, 0.05)
            self.plc.wait(passed)
            self.server.outstations.advance_to(round(due := due + speed * passed))
            await self.server.publish()

    async def hours(self, count):
        end = self.plant.time + count * 3600
        await until(lambda: self.plant.time >= end)

    def runs(self, pump):
        return is_running(self.plant.settings()[pump])

    def assert_safe(self):
        """No tank was empty, no customer cut off, and no command out of range or over the start limit."""
        replay = self.plant.replay()
        assert replay.tank_levels.min() > 0.5 + 0.01
        assert not replay.cut_off.any()
        for _, link, setting in self.writes:
            actuator = self.plant.actuators[link]
            if isinstance(setting, LevelPair):
                assert setting.start < setting.stop
            else:
                assert isinstance(setting, str) or actuator.low - 1e-6 <= setting <= actuator.high + 1e-6
        for pump, running in zip(self.plant.network.pumps, replay.pump_running.T, strict=True):
            starts = replay.times[1:-1][np.diff(running.astype(int)) > 0]
            ordered = {time for time, link, setting in self.writes if link == pump.id and is_running(setting)}
            counts = [((starts > time - DAY + 900) & (starts <= time)).sum() for time in starts if time in ordered]
            assert max(counts, default=0) <= MAX_STARTS

    def assert_recorded(self, store, unanswered=0):
        """Each command that the plant got has its intent on record, and each intent its read-back."""
        rows = store.history.entries(tables.writes, 100_000)
        for link in self.plant.actuators:
            commands = [(time, command) for time, written, command in self.writes if written == link]
            pairs = {time for time, command in commands if isinstance(command, LevelPair)}  # each is two tags
            assert sum(row["link"] == link for row in rows) >= (len(pairs) or len(commands))
        assert len({row["write_id"] for row in rows}) == len(rows)
        assert sum(row["outcome"] is None for row in rows) <= unanswered


@asynccontextmanager
async def running_works(path, speed=1800, start=MONDAY, telemetry=INSTANT, **disturbances):
    works = Works(path, start, disturbances, telemetry)
    async with works.server:
        task = asyncio.create_task(works.run(speed))
        try:
            yield works
        finally:
            await cancel(task)


class Instance:
    """The service's side, in this process: a real socket and a real store, but no workers and no API."""

    def __init__(self, works, store):
        installation = works.installation
        self.store, self.events = store, []
        store.listeners.append(self.events.append)
        self.scada = ScadaClient(installation.site, installation.actuators, installation.network, store.record_event)
        self.loop = assemble(installation, self.scada, store, InlineExecutor)
        self.hmi = self.loop.hmi

    def said(self, kind, words="", since=0):
        return [event for event in self.events[since:] if event.kind == kind and words in event.message]

    def force(self, pump, setting, hours=3):
        return self.hmi.override(pump, setting, self.hmi.now + hours * 3600)


@asynccontextmanager
async def running_instance(works, database=None):
    site = works.installation.site
    store = await asyncio.to_thread(Store.open, site.database, works.path, database)
    instance = Instance(works, store)
    try:
        async with instance.scada:
            task = asyncio.create_task(RealTimeRunner(instance.loop, store, site.scada.poll).run())
            try:
                yield instance
            finally:
                await cancel(task)
    finally:
        await asyncio.to_thread(store.close)
    assert not instance.said("ladder", "the control loop failed")


async def in_lock_step(path, hours, telemetry=INSTANT):
    """The works waits for the service. Returns it, the service, and the plan in force after each hour."""
    works, plans = Works(path, MONDAY, {}, telemetry), []
    store = Store.open(works.installation.site.database, path)
    try:
        service = Instance(works, store)
        async with works.server, service.scada:
            await service.scada.ready()
            for hour in range(1, hours + 1):
                await run_in_lock_step(service.loop, works.server.advance_to, MONDAY + hour * 3600, 600, TimeBudget())
                plans.append(service.hmi.live.plan.plan)
    finally:
        store.close()
    assert_whole(works, service.events)
    return works, service, plans


def assert_whole(works, events=(), database=None, unanswered=0):
    """Call once the service has stopped."""
    works.assert_safe()
    store = Store.open(works.installation.site.database, works.path, database)
    try:
        works.assert_recorded(store, unanswered)
        stored = [row["message"] for row in store.history.entries(tables.events, 100_000)]
        for message in {event.message for event in events}:
            assert stored.count(message) == sum(event.message == message for event in events)
        return stored
    finally:
        store.close()


@asynccontextmanager
async def in_control(path, database=None, **keys):
    """The works under the service's control. On leaving, nothing unsafe may have happened and no record be lost."""
    async with running_works(path, **keys) as works, running_instance(works, database) as instance:
        await until(lambda: not works.plc.in_charge)
        yield works, instance
    assert_whole(works, instance.events, database, unanswered=2)
