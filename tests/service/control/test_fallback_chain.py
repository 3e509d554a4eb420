"""Down the fallback chain, and up again."""

import math
from dataclasses import replace

import pytest

from domain.actuator import CLOSED, Setpoint
from domain.plan import Violation
from hydraulics.disturbances import FireFlow, PumpFailure
from tests.command_line import WORKS


async def test_each_rung_in_turn(rig):
    works = rig(horizon="4 h")
    await works.hours(1)
    works.broken = {"plan"}
    await works.hours(4)
    works.broken = {"plan", "level_rules"}
    await works.hours(1)
    beats = works.beats
    await works.hours(1)
    assert works.beats == beats
    works.broken = set()
    await works.hours(1)
    assert works.rungs == ["plan", "last-plan", "level-rules", "plc", "plan"]
    assert [event.clears for event in works.said("solver")] == [False, True]
    assert works.plant.replay().tank_levels.min() > 0.9


async def test_the_last_plan_is_dropped_once_it_no_longer_verifies(rig):
    works = rig({"incidents": (FireFlow("town", 0.02, 3600),)})
    await works.hours(1)
    works.broken = {"plan"}
    await works.hours(4)
    assert works.hmi.live.rung == "level-rules"


async def test_a_plan_that_is_not_a_number_is_never_written(rig):
    works = rig()
    works.tamper = lambda plan: replace(plan, setpoints=(Setpoint(plan.start, "P1", math.nan),))
    await works.hours(1)
    assert works.rungs == ["level-rules"] and works.said("solver", "not a number")


def emptying_after(hours):
    return lambda plan: replace(
        plan, violations=(Violation("low-level", "T1", plan.start + hours * 3600, 0.5, 1, "T1 empties"),)
    )


@pytest.mark.parametrize("horizon", ["12 h", "24 h"])
async def test_a_plan_that_would_empty_a_tank_is_passed_over(rig, horizon):
    works = rig(horizon=horizon)
    await works.hours(1)
    works.tamper = emptying_after(12)
    await works.hours(2)
    assert works.hmi.live.rung != "plan" and works.said("ladder", "T1 empties")


async def test_a_tank_that_empties_at_the_far_end_of_a_plan_is_left_to_later_plans(rig):
    works = rig(horizon="24 h")
    await works.hours(1)
    works.tamper = emptying_after(24)
    await works.hours(2)
    assert works.rungs == ["plan"] and works.said("plan-limits", "T1 empties")


async def test_a_tank_that_starts_under_its_reserve_is_refilled(rig):
    works = rig(network=WORKS.replace("T1 35 2.5", "T1 35 0.6"))
    await works.hours(3)
    assert works.rungs == ["plan"] and works.plant.tank_levels()["T1"] > 0.95
    assert [event.clears for event in works.said("plan-limits")] == [False, True]


async def test_the_guard_saves_a_tank_from_a_plan_that_is_wrong(rig):
    works = rig()
    works.tamper = lambda plan: replace(plan, setpoints=tuple(Setpoint(plan.start, p, CLOSED) for p in ("P1", "P2")))
    await works.hours(9)
    assert works.said("guard", "tank T1 is low") and works.plant.replay().tank_levels.min() > 0.55


async def test_a_pump_that_does_not_answer_is_taken_out_of_the_plan(rig):
    works = rig({"incidents": (PumpFailure("P1", 0, 4 * 3600),)}, network=WORKS.replace("T1 35 2.5", "T1 35 1.1"))
    await works.hours(1)
    assert works.said("actuator-fault", "P1 does not run")[0].severity == "alarm"
    assert works.runs("P2")
    await works.hours(5)
    assert works.said("hand-back", "tank T1 is low") and works.rungs[-1] == "plan"  # P2 alone cannot hold it
    assert not works.hmi.live.faults and works.plant.replay().tank_levels.min() > 0.55


async def test_the_plc_takes_over_when_the_state_cannot_be_estimated(rig):
    works = rig()
    await works.hours(1)
    works.broken = {"estimate"}
    await works.hours(1)
    assert works.rungs == ["plan", "plc"] and works.said("ladder")[-1].severity == "alarm"
