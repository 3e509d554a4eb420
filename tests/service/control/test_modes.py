"""Modes, operators' orders, and what outlasts a restart."""

import numpy as np
import pytest

from domain.actuator import CLOSED, OPEN
from domain.errors import InputError
from domain.tariff import DatedPrices
from service.control.operators.interface import Refused

BACKWARDS = {"link": "P1", "setting": "closed", "start": "2025-06-03T12:00:00", "end": "2025-06-03T11:00:00Z"}


async def test_shadow_plans_and_never_writes_and_its_accounts_match_the_plants_own_rules(rig):
    works = rig(mode="shadow")
    await works.hours(6.1)
    assert (works.writes, works.beats) == ([], 0)
    assert works.hmi.live.plan.plan.setpoints
    total, run = works.hmi.live.estimation.total, works.plant.replay()
    assert total.energy_kwh == pytest.approx(run.pump_power.sum(axis=1) @ run.durations / 3600, rel=0.1)
    assert abs(total.saving_percent) < 10


async def test_handing_over_either_way_moves_no_pump(rig):
    works = rig(mode="shadow", limits=', min_run = "2 h", min_rest = "2 h"')
    while not works.loop.monitor.duty.switched_at:
        await works.hours(0.5)
    settings = works.plant.settings()
    works.hmi.set_mode("automatic")
    await works.hours(0.5)
    assert works.hmi.live.in_control and works.plant.settings()["P1"] == settings["P1"]
    works.hmi.set_mode("shadow")
    written, beats = len(works.writes), works.beats
    await works.hours(0.5)
    assert (len(works.writes), works.beats) == (written, beats)
    assert works.rungs == ["plan", "plc"] and not [event for event in works.events if event.severity == "alarm"]


async def test_advisory_writes_only_an_approved_plan_until_the_approval_expires(rig):
    works = rig(mode="advisory", control=', approval_lasts = "2 h"')
    await works.hours(0.5)
    rejected = works.hmi.live.proposal
    works.hmi.reject(rejected.id)
    with pytest.raises(Refused):
        works.hmi.approve(rejected.id)
    await works.hours(0.6)
    assert (works.writes, works.beats) == ([], 0)

    approved = works.hmi.live.proposal
    works.hmi.approve(approved.id)
    await works.hours(1)
    works.restart()
    await works.hours(0.9)
    assert works.hmi.live.in_control and works.hmi.live.plan.id == approved.id
    assert works.plant.settings() == approved.plan.settings_at(works.plant.time - 1)
    await works.hours(0.3)
    assert not works.hmi.live.in_control and works.said("ladder", "the approval has expired")


async def test_an_approval_ends_when_its_plan_no_longer_verifies(rig):
    works = rig(mode="advisory")
    await works.hours(0.1)
    works.hmi.approve(works.hmi.live.proposal.id)
    await works.hours(0.1)
    assert works.hmi.live.in_control
    works.hmi.change_limits({"min_level_m": {"T1": 4.5}})
    await works.hours(0.1)
    assert not works.hmi.live.in_control and works.hmi.orders.approval is None
    assert works.said("ladder", "no longer holds: tank T1")


async def test_orders_reach_the_plant_and_the_plan_at_once_and_outlast_a_restart(rig):
    works = rig(mode="shadow")
    await works.hours(0.1)
    hmi, now = works.hmi, works.hmi.now
    hmi.set_mode("automatic")
    hmi.override("P2", OPEN, now + 7200)
    hmi.override("P1", OPEN, now + 7200)
    hmi.maintain("P1", None, now + 3600)
    hmi.change_limits({"min_pressure_m": 17})
    hmi.upload_prices(DatedPrices(np.array([now, now + 4 * 3600]), np.array([9.0, np.nan])))
    await works.hours(0.1)
    starts = works.loop.monitor.duty.starts
    works.restart()
    await works.hours(0.1)
    problem = works.hmi.live.problem
    assert works.runs("P2") and not works.runs("P1")
    assert works.hmi.live.plan.plan.settings_at(now + 1800) == {"P1": CLOSED, "P2": OPEN}
    assert (problem.limits.min_pressure, problem.prices.energy.at(now + 1800)) == (17, 9)
    assert problem.state.starts["P2"] == tuple(starts["P2"]) == (now,)
    assert works.said("prices", "like day")[0].severity == "alarm"
    await works.hours(1)
    assert works.runs("P1")


async def test_a_mode_that_is_edited_in_the_site_file_beats_the_stored_one(rig):
    works = rig(mode="advisory")
    works.hmi.set_mode("automatic")
    works.path.write_text(works.path.read_text().replace('"advisory"', '"shadow"'))
    works.restart()
    assert works.hmi.orders.mode == "shadow"


async def test_orders_that_an_edited_site_has_no_place_for_are_dropped_aloud_and_the_rest_stay(rig):
    works = rig()
    works.hmi.maintain("P2", None, works.hmi.now + 3600)
    works.hmi.change_limits({"min_pressure_m": 18, "min_pressure_at_m": {"low": 20}})
    network = works.path.with_name("works.inp")
    network.write_text(network.read_text().replace(" low ", " lower "))
    works.path.write_text(works.path.read_text().replace(', { tag = "ns=2;s=P2", link = "P2" }', ""))
    works.restart()
    assert (works.hmi.orders.holds, works.hmi.orders.limits) == ((), {"min_pressure_m": 18})
    assert works.said("orders", "maintenance of P2") and works.said("orders", "min_pressure_at_m")


@pytest.mark.parametrize(
    ("order", "words"),
    [
        (lambda hmi: hmi.override("P9", OPEN, hmi.now + 60), "not one of the actuators"),
        (lambda hmi: hmi.override("P1", 0.5, hmi.now + 60), 'takes "open" or "closed"'),
        (lambda hmi: hmi.maintain("P1", None, hmi.now - 60), "must end in the future"),
        (lambda hmi: hmi.change_limits({"min_level_m": {"T9": 1}}), "no tank T9"),
        (lambda hmi: hmi.change_limits({"holds": [BACKWARDS]}), "must end after it starts"),
        (lambda hmi: hmi.change_limits({"max_starts": 3}), "max_starts"),
    ],
)
def test_a_bad_order_changes_nothing(rig, order, words):
    hmi = rig().hmi
    before = hmi.orders
    with pytest.raises(InputError, match=words):
        order(hmi)
    assert hmi.orders is before


async def test_a_call_for_a_new_plan_that_comes_during_a_scan_is_kept(rig, monkeypatch):
    loop = rig().loop

    async def interrupted(poll):
        loop.replan = True
        return False

    loop.replan = False
    monkeypatch.setattr(loop.monitor, "update", interrupted)
    await loop.scan()
    assert loop.replan


async def test_a_what_if_plan_leaves_control_alone(rig):
    works = rig()
    await works.hours(0.1)
    live = works.hmi.live
    try:
        plan = await works.hmi.what_if(pumps_out=["P1"], demand_factor=1.1)
    finally:
        await works.hmi.close()
    assert {point.setting for point in plan.setpoints if point.link == "P1"} == {CLOSED}
    assert plan.trace.demand[0] == pytest.approx(1.1 * live.plan.plan.trace.demand[0], rel=0.01)
    assert works.hmi.live is live
