"""From one plan to the next, on a clock that does not wait."""

import numpy as np
import pytest

from domain.actuator import CLOSED, OPEN, Setpoint
from domain.limits import Hold
from domain.plan import Bill, Plan, Trace
from domain.site.control import ControlSection
from service.control.planning.cycle_timing import CycleTiming, TimeBudget
from service.control.planning.setpoint_schedule import SetpointSchedule, overlaid, without_overlaps


def plan(*points):
    setpoints = tuple(Setpoint(time, "P", setting) for time, setting in points)
    return Plan("test", points[0][0], 9000, setpoints, Bill(), Trace(np.zeros(0), {}))


def following(*points):
    schedule = SetpointSchedule()
    schedule.adopt("old", plan(*points), 0, {})
    return schedule


def settings(schedule, *times):
    return [schedule.settings_at(time)["P"] for time in times]


def test_the_old_plan_holds_until_the_new_one_starts():
    schedule = following((0, CLOSED), (500, OPEN), (700, CLOSED))
    schedule.adopt("new", plan((600, OPEN), (2000, CLOSED)), 400, {"P": CLOSED})
    assert settings(schedule, 400, 500, 800, 2000) == [CLOSED, OPEN, OPEN, CLOSED]
    assert schedule.next_change(400) == 500


def test_a_switch_waits_a_little_for_a_late_plan_but_not_for_ever():
    schedule = following((0, CLOSED), (650, OPEN))
    schedule.expect(600, grace=200)
    assert settings(schedule, 700, 800) == [CLOSED, OPEN]


def test_a_late_plan_does_not_start_a_run_that_is_all_but_over():
    schedule = following((0, CLOSED))
    schedule.adopt("new", plan((600, OPEN), (1000, CLOSED), (2000, OPEN)), 950, {"P": CLOSED})
    assert settings(schedule, 950, 2000) == [CLOSED, OPEN]


def test_the_later_hold_wins_and_the_plan_resumes_after_it():
    holds = without_overlaps([Hold("P", OPEN, 0, 900), Hold("P", CLOSED, 300, 600)], 100)
    points = overlaid(plan((0, CLOSED), (2000, OPEN)).setpoints, holds, 100)
    assert {point.time: point.setting for point in points} == {
        100: OPEN,
        300: CLOSED,
        600: OPEN,
        900: CLOSED,
        2000: OPEN,
    }


def test_the_pace_follows_a_fast_clock_and_is_not_fooled_by_a_jump(monkeypatch):
    timing, jumps = CycleTiming(ControlSection(period=3600)), []
    for second in range(12):
        monkeypatch.setattr("time.monotonic", lambda second=second: second)
        jumps.append(timing.read_clock(900 * second + 86400 * (second >= 10)))
    monkeypatch.undo()
    assert (timing.rate, [jump for jump in jumps if jump]) == (900, [86400])
    timing.note_cycle(1.0)
    assert timing.budget() == TimeBudget(lead=1170, seconds=pytest.approx(1.6), deadline=10)


async def test_a_plan_is_made_for_the_state_at_its_hand_over(rig):
    works = rig()
    await works.hours(1)
    await works.loop.cycle(TimeBudget(lead=1800))
    foreseen = works.hmi.live.problem.state
    await works.hours(0.5)
    assert foreseen.time == works.plant.time
    assert foreseen.tank_levels == pytest.approx(works.plant.tank_levels(), abs=0.02)
