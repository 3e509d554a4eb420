"""Outstations that report now and then, and commands that arrive late."""

from dataclasses import replace

import pytest

from adapters.plant.outstations import Telemetry
from domain.actuator import CLOSED, OPEN, Setpoint, is_running
from hydraulics.disturbances import PumpFailure
from service.control.monitoring.command_delays import CommandDelays
from tests.command_line import WORKS

QUARTERLY = Telemetry(interval=900, command_delay=240)


def test_commands_count_as_instant_until_a_report_shows_otherwise():
    delays = CommandDelays(["A", "B"], {})
    assert delays.expected == {"A": 0, "B": 0} and delays.by_link["A"].longest > 600
    for _ in range(3):
        delays.observe("A", 0, 60)
    assert delays.expected == {"A": 0, "B": 0} and delays.by_link["A"].longest <= 60


def test_reports_far_apart_close_in_on_a_delay_and_tell_of_the_other_actuators():
    delays = CommandDelays(["A", "B", "C", "given"], {"given": 30.0})
    for phase in range(60, 3600, 300):  # hourly reports, this long after commands that take 10 minutes
        delays.observe("A", *((0, phase) if phase >= 600 else (phase, phase + 3600)))
    for _ in range(3):
        delays.observe("C", 0, 30)
    assert 360 < delays.expected["A"] <= 660 and delays.expected["C"] == 0 and delays.expected["given"] == 30
    restored = CommandDelays(["A", "B", "C", "given"], {"given": 30.0})
    restored.restore(delays.to_json())
    assert restored.by_link == delays.by_link


@pytest.mark.parametrize(
    "telemetry",
    [
        QUARTERLY,
        Telemetry(interval=1800, restamped=True),
        Telemetry(interval=3600, command_delay=600, echo="report"),
        Telemetry(command_delay=600),
    ],
)
async def test_sound_pumps_are_not_blamed_and_the_tank_keeps_its_water(rig, telemetry):
    works = rig({"telemetry": telemetry, "demand_bias": 0.1})
    await works.hours(20)
    assert [event.message for event in works.events if event.severity == "alarm"] == []
    assert works.rungs == ["plan"] and works.plant.replay().tank_levels.min() > 0.85


async def test_a_learned_delay_sends_commands_early_and_outlasts_a_restart(rig):
    works = rig({"telemetry": Telemetry(command_delay=600)})
    start = works.plant.time
    times = [start + 3600 * hour + 1500 for hour in range(5)]
    points = [Setpoint(time, "P2", OPEN if k % 2 == 0 else CLOSED) for k, time in enumerate(times)]

    def fixed(plan):
        first = [Setpoint(plan.start, "P1", OPEN), Setpoint(plan.start, "P2", CLOSED)]
        now = [replace(point, time=plan.start) for point in points if point.time <= plan.start][-1:]
        return replace(plan, setpoints=(*first[: 2 - len(now)], *now, *(p for p in points if p.time > plan.start)))

    works.tamper = fixed
    await works.hours(3.9)
    works.restart()
    await works.hours(1.1)
    switches = [point.time for point in works.plant.applied() if point.link == "P2" and point.time > start]
    assert switches[0] == times[0] + 600 and switches[-1] == pytest.approx(times[-1], abs=150)


async def test_a_pump_that_really_fails_is_found_from_slow_reports(rig):
    works = rig({"telemetry": QUARTERLY, "incidents": (PumpFailure("P1", 0),)}, network=WORKS.replace("35 2.5", "35 2"))
    await works.hours(0.1)
    works.hmi.override("P1", OPEN, works.hmi.now + 4 * 3600)
    await works.hours(2)
    assert works.said("actuator-fault", "P1 does not run when it is told to: ns=2;s=P1.On shows that")
    assert sum(link == "P1" and is_running(setting) for _, link, setting in works.writes) >= 2


async def test_a_lost_command_is_sent_again_and_counts_as_one_start(rig):
    works = rig({"telemetry": QUARTERLY})
    await works.hours(0.1)
    works.hmi.override("P2", CLOSED, works.hmi.now + 4 * 3600)
    await works.hours(1.5)
    starts, deliver = len(works.loop.monitor.duty.starts.get("P2", ())), works.plc.write
    works.plc.write = lambda link, command: None
    works.hmi.override("P2", OPEN, works.hmi.now + 4 * 3600)
    await works.hours(0.05)
    works.plc.write = deliver
    await works.hours(1.5)
    assert works.runs("P2") and not works.said("actuator-fault")
    assert len(works.loop.monitor.duty.starts["P2"]) == starts + 1
