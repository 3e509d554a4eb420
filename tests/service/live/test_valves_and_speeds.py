"""Setpoints that are numbers, from the plan to the plant, over a real socket."""

import pytest

from tests.service.live.works import MONDAY, in_lock_step

pytestmark = pytest.mark.usefixtures("clock")

PUMP_2 = '{ tag = "ns=2;s=P2", link = "P2" }'
VALVE = '{ tag = "ns=2;s=V1", link = "V1", kind = "pressure", unit = "bar", min = 1, max = 3.5 }'


async def operate(path, hours):
    works, service, plans = await in_lock_step(path, hours)
    assert not service.said("guard") and not service.said("write")
    return works, plans


async def test_prv_setpoints_cut_leakage_and_a_variable_speed_pump_follows_its_plan(site):
    drive = '{ tag = "ns=2;s=P1", link = "P1", kind = "speed", unit = "%", min = 70, max = 100 }'
    path = site(
        method="slp",
        water_price=2,
        horizon="6 h",
        limits=", min_level_m = { T1 = 2.4 }",
        actuators=f"{drive}, {PUMP_2}, {VALVE}",
    )
    works, plans = await operate(path, 3)
    today = works.plant.twin()
    today.advance_to(works.plant.time)
    run, usual = works.plant.replay(), today.replay()
    assert run.leakage @ run.durations < 0.8 * usual.leakage @ usual.durations
    assert run.customer_pressure.min() > 15 - 0.1
    speeds = [point for point in works.plant.applied() if point.link == "P1" and not isinstance(point.setting, str)]
    assert any(0.7 <= point.setting < 0.99 for point in speeds)
    for point in speeds:
        assert plans[int(point.time - MONDAY) // 3600].settings_at(point.time + 0.5)["P1"] == pytest.approx(
            point.setting, abs=1e-3
        )


@pytest.mark.parametrize("drive", ['kind = "flow", max = 35', 'kind = "head", min = 36, max = 44'])
async def test_a_pump_that_holds_a_flow_or_a_head_fills_the_tank_as_planned(site, drive):
    actuators = f'{{ tag = "ns=2;s=P1", link = "P1", {drive} }}, {PUMP_2}'
    works, (plan,) = await operate(
        site(method="slp", horizon="3 h", limits=", min_level_m = { T1 = 2.4 }", actuators=actuators), 1
    )
    foreseen = plan.trace.tank_levels["T1"][list(plan.trace.times).index(works.plant.time)]
    assert works.plant.tank_levels()["T1"] == pytest.approx(foreseen, abs=0.02)
