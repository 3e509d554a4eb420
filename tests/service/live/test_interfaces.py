"""The closed loop through each kind of PLC interface, over a real socket."""

import asyncio

import numpy as np
import pytest

from adapters.plant.outstations import Telemetry
from domain.actuator import CLOSED, OPEN
from domain.clock import HOUR
from domain.commands import LevelPair
from tests.command_line import WORKS
from tests.service.live.works import in_control, in_lock_step, until

pytestmark = pytest.mark.usefixtures("clock")

TWINS = WORKS.replace("HEAD small", "HEAD big")


def each_pump(keys):
    return ", ".join(f'{{ link = "{pump}"{keys.replace("#", "ns=2;s=" + pump)} }}' for pump in ("P1", "P2"))


def alarms(service):
    return [event.message for event in service.events if event.severity == "alarm"]


def follows_its_plans(works, plans):
    """The level after each hour, beside what the plan in force had foreseen."""
    replay, ends = works.plant.replay(), works.plant.start + HOUR * np.arange(1, len(plans) + 1)
    foreseen = [
        np.interp(end, plan.trace.times, plan.trace.tank_levels["T1"]) for end, plan in zip(ends, plans, strict=True)
    ]
    return np.abs(np.interp(ends, replay.times, replay.tank_levels[:, 0]) - foreseen).max() < 0.2


async def test_a_plan_is_carried_out_by_start_and_stop_levels_that_are_always_safe(site):
    path = site(actuators=each_pump(', tank = "T1", start_level_tag = "#.On_at", stop_level_tag = "#.Off_at"'))
    works, service, plans = await in_lock_step(path, 18, Telemetry(interval=900))
    pairs = {(time, link): pair for time, link, pair in works.writes}.values()  # once both of its tags are written
    assert all(isinstance(p, LevelPair) and 0.7 < p.start < p.stop - 0.2 and p.stop < 5 for p in pairs)
    assert len(works.plant.applied()) > 4 and follows_its_plans(works, plans) and not alarms(service)
    assert works.plc.level_pairs()["P1"].stop - works.plc.level_pairs()["P1"].start > 3


async def test_pulses_are_sent_only_to_switch(site):
    path = site(actuators=each_pump(', start_tag = "#.Start", stop_tag = "#.Stop"'))
    works, service, plans = await in_lock_step(path, 10)
    assert follows_its_plans(works, plans) and not alarms(service)
    assert 2 < len(works.writes) <= len(works.plant.applied()) + 2


async def test_a_station_that_takes_a_number_may_choose_its_own_pumps(site):
    path = site(network=TWINS, actuators=each_pump(""), starts=24)
    path.write_text(
        path.read_text() + '[[stations]]\nname = "Well"\nlinks = ["P2", "P1"]\ncount_tag = "ns=2;s=Count"\n'
    )
    works, service, plans = await in_lock_step(path, 14)
    assert works.plant.replay().pump_running.any(axis=0).all()
    assert follows_its_plans(works, plans) and not alarms(service)
    assert service.hmi.live.settings == works.plant.settings()


async def test_a_slow_write_holds_up_neither_the_scans_nor_the_heartbeat(site):
    async with in_control(site(), speed=60) as (works, service):
        works.faults.write_delay = 1.8  # within the site's timeout
        written, wanted = len(works.writes), CLOSED if works.runs("P2") else OPEN
        service.force("P2", wanted)
        await until(lambda: service.loop.monitor.actuators._writing)
        scans = set()
        while len(works.writes) == written:
            scans.add(service.hmi.live.read_at)
            await asyncio.sleep(0.02)
        assert len(scans) > 1 and not works.plc.in_charge
        await until(lambda: service.hmi.live.settings["P2"] == wanted)
        assert [write[1:] for write in works.writes[written:]].count(("P2", wanted)) == 1
