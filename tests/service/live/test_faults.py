"""What happens when a sensor, the link, a write, the clock or the database fails, over a real socket."""

import asyncio
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from adapters.database import tables
from domain.actuator import CLOSED, OPEN
from tests.databases import marked_alone, share_with_leases
from tests.service.live.works import (
    LEVEL,
    RUN_1,
    RUN_2,
    assert_whole,
    in_control,
    running_instance,
    running_works,
    until,
)

pytestmark = pytest.mark.usefixtures("clock")
soak = pytest.mark.soak


@pytest.mark.parametrize("fault", ["full", pytest.param("frozen", marks=soak), pytest.param("nan", marks=soak)])
async def test_a_level_sensor_fails_and_recovers(site, fault):
    async with in_control(site(), speed=2400) as (works, service):
        await until(lambda: works.plant.tank_levels()["T1"] < 3)
        works.faults.sensors[LEVEL] = fault
        await until(lambda: any(event.subject == LEVEL and event.severity != "info" for event in service.events))
        await works.hours(14)  # longer than the tank lasts without a pump
        del works.faults.sensors[LEVEL]
        await until(lambda: any(event.subject == LEVEL and event.clears for event in service.events))
        await until(lambda: not works.plc.in_charge)


async def test_the_server_restarts_and_then_the_link_stalls(site):
    async with in_control(site(), speed=900) as (works, service):
        await works.server.go_down()
        await until(lambda: works.plc.in_charge and service.hmi.live.rung == "plc")
        await works.server.come_up()
        await until(lambda: not works.plc.in_charge)

        works.faults.stall()
        await until(lambda: works.plc.in_charge and service.hmi.live.rung == "plc")
        works.faults.resume()
        await until(lambda: not works.plc.in_charge and service.hmi.live.in_control)
        steps = [event.details["to"] for event in service.said("ladder")]
        assert steps[:5] == ["plan", "plc", "plan", "plc", "plan"]


async def test_the_heartbeat_and_the_scans_go_on_while_the_solver_hangs(site, monkeypatch):
    async with in_control(site(), speed=900) as (works, service):
        freed, solve, cycles = asyncio.Event(), service.loop.planner.solve, []

        async def hung(*arguments):
            cycles.append(service.hmi.live.cycles)
            await freed.wait()
            return await solve(*arguments)

        monkeypatch.setattr(service.loop.planner, "solve", hung)
        await until(lambda: cycles)
        beats = works.beats
        await asyncio.sleep(8)
        assert works.beats > beats + 16 and not works.plc.in_charge
        assert service.hmi.data_age < 1 and [service.hmi.live.cycles] == cycles
        freed.set()
        await until(lambda: service.hmi.live.cycles > cycles[0])


async def test_a_refused_start_leaves_the_other_pump_running_and_takes_its_own_out(site):
    async with in_control(site(), speed=900) as (works, service):
        holds = service.force("P1", CLOSED), service.force("P2", OPEN)
        await until(lambda: works.runs("P2") and not works.runs("P1"))
        works.faults.refused.add(RUN_1)
        service.force("P1", OPEN)
        service.hmi.release(holds[1].id)
        await until(lambda: service.said("write", "BadNotWritable"))
        assert works.runs("P2")
        await until(lambda: service.said("actuator-fault", "P1"))
        await until(lambda: [hold.setting for hold in service.hmi.live.problem.limits.holds] == [CLOSED])


@soak
async def test_a_batch_is_half_applied_and_then_a_write_times_out(site):
    async with in_control(site(control=', answer_within = "3 h"'), speed=300) as (works, service):
        service.force("P1", CLOSED), service.force("P2", CLOSED)
        await until(lambda: not works.runs("P1") and not works.runs("P2"))
        works.faults.refused.add(RUN_2)
        service.force("P1", OPEN), service.force("P2", OPEN)
        await until(lambda: works.runs("P1") and service.said("write", "P2"))
        assert service.hmi.live.settings["P2"] == CLOSED
        works.faults.refused.clear()
        await until(lambda: works.runs("P2") and service.said("write", "P2 takes writes again"))

        works.faults.write_delay = 4.5  # past both the timeout and the read-back
        service.force("P2", CLOSED)
        outcomes = lambda: {row["outcome"] for row in service.store.history.entries(tables.writes, 100)}  # noqa: E731
        await until(lambda: "unknown" in outcomes())
        works.faults.write_delay = 0
        await until(lambda: not works.runs("P2") and service.hmi.live.settings["P2"] == CLOSED)


@soak
async def test_a_pump_on_local_is_left_alone(site):
    async with in_control(site(), speed=900) as (works, service):
        works.plc.switch_to_local(["P1"])
        await until(lambda: service.said("actuator-out", "P1 is on local"))
        written = len(works.writes)
        service.force("P1", CLOSED if works.runs("P1") else OPEN)
        await works.hours(0.3)
        assert "P1" not in [link for _, link, _ in works.writes[written:]]
        works.plc.switch_to_local([])
        await until(lambda: service.said("actuator-out", "back in the plan"))


@soak
async def test_the_clock_jumps_forward_and_back(site):
    async with in_control(site(), speed=1800) as (works, service):
        for offset, word in ((5 * 3600, "forward"), (-3 * 3600, "back")):
            works.faults.clock_offset = offset
            await until(lambda word=word: service.said("clock", word))
            await until(lambda: (live := service.hmi.live).plan and abs(live.plan.plan.start - live.time) < 3600)
            await works.hours(1.5)
        assert not works.plc.in_charge


@soak
@pytest.mark.parametrize("night", [datetime(2025, 3, 30, 0, 30), datetime(2025, 10, 26, 0, 30)])
async def test_the_clocks_change_for_daylight_saving(site, night):
    start = night.replace(tzinfo=ZoneInfo("Europe/Zagreb")).timestamp()
    async with in_control(site(timezone="Europe/Zagreb"), speed=3600, start=start) as (works, service):
        await until(lambda: works.plant.time > start + 5 * 3600)
        assert [event.details["to"] for event in service.said("ladder")] == ["plan"]
        assert not service.said("clock")
        times = [row["time"] for row in service.store.history.entries(tables.estimates, 100)]
        assert np.abs(np.diff(times)).max() < 2 * 3600


async def test_control_goes_on_through_a_database_outage(clock, site, postgres, link):
    clock.haste = 1
    async with in_control(site(lease=2), link.url, speed=900) as (works, service):
        await until(lambda: marked_alone(postgres))
        link.cut = True
        await until(lambda: service.store.spool_writer.fault)
        service.force("P2", OPEN)
        await until(lambda: works.runs("P2"))
        await asyncio.sleep(3)  # longer than the lease, and than the PLC's watchdog
        assert not works.plc.in_charge
        link.cut = False
        await until(lambda: not service.store.spool_writer.fault)


async def test_a_leader_that_loses_the_database_gives_way_and_the_two_never_both_write(
    clock, site, postgres, link, monkeypatch
):
    share_with_leases(clock, monkeypatch)
    async with running_works(site(lease=3), speed=600) as works, running_instance(works, link.url) as first:
        await until(lambda: first.hmi.live.in_control)
        first.force("P2", OPEN, hours=24)
        async with running_instance(works, postgres) as second:
            await until(lambda: second.hmi.live.connected and works.runs("P2"))
            await until(lambda: not marked_alone(postgres))
            assert not second.hmi.live.leader
            link.cut = True

            def taken_over():
                assert not (first.hmi.live.in_control and second.hmi.live.in_control)
                return second.hmi.live.in_control

            await until(taken_over)
            assert first.said("ladder", "cannot prove that it leads")
            assert [order.hold.link for order in second.hmi.orders.holds] == ["P2"]
            assert first.loop.monitor.duty.starts["P2"][0] in second.loop.monitor.duty.starts["P2"]
            link.cut = False
            await until(lambda: not first.store.spool_writer.fault)
            assert not first.hmi.live.leader
    assert_whole(works, database=postgres)
