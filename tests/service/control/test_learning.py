from functools import partial

import numpy as np
import pytest

from adapters.plant.outstations import Telemetry
from adapters.plant.simulation import Plant
from domain.clock import HOUR
from hydraulics.inp_file import parse_network
from service.api.views.learning import learning_view
from service.control.workers.calibration_worker import learned_solver
from service.control.workers.executor import ProcessExecutor
from service.control.workers.solver_worker import SolverWorker
from tests.estimation.calibration.aged_town import AGED, DRAWN, MONDAY, write_site
from tests.service.api.harness import serving
from tests.service.control import rig as rigs

SITE = """
actuators = [{ tag = "ns=2;s=Run1", link = "P1" }]
control = { method = "hysteresis", mode = "automatic", period = "2 h", horizon = "12 h" }
limits = { max_starts_per_day = 12 }
"""


@pytest.fixture
def town(tmp_path, monkeypatch):
    opened = []

    def open_town(plant=AGED, telemetry=None, more=""):
        def plant_for(site):
            return Plant(parse_network(plant), MONDAY, site.actuators, site.site.sensors, clock=site.clock)

        monkeypatch.setattr(rigs, "plant_for", plant_for)
        opened.append(rigs.Rig(write_site(tmp_path, more=SITE + more), telemetry))
        return opened[-1]

    yield open_town
    for rig in opened:
        rig.close()


def planned_power(rig):
    """The kW of the plan in force while its pump runs, as a share of what the plant's takes."""
    trace, real = rig.hmi.live.plan.plan.trace, parse_network(AGED).pumps[0]
    flows, power = trace.pump_flows["P1"], trace.pump_power["P1"]
    flow = flows[flows > 0].mean()
    return power[flows > 0].mean() / (9.8 * flow * real.head(flow) / real.efficiency(flow))


@pytest.mark.soak
async def test_the_demand_shape_is_counted_once_and_wear_is_priced(town):
    rig = town()
    await rig.hours(40)
    learned = rig.hmi.learning.calibration
    assert learned.areas["T1"].value == pytest.approx((12.7 / 12) ** 2, rel=0.02)
    assert learned.demand_multipliers(2 * HOUR)["T1"] == pytest.approx(0.5, abs=0.1)
    # The shape is in the model, so the forecast does not hold it a second time.
    assert np.abs(rig.hmi.live.problem.forecast.mean["T1"].values - 1).max() < 0.08
    yearly = 0.1 * 8760 * 9.8 * 0.014 * 45 / 0.66  # at 14 L/s on average, and a lift of about 45 m
    assert learning_view(rig.hmi).pumps[0].wear_cost_per_year == pytest.approx(yearly * (1 - 66 / 75), rel=0.3)


async def test_plans_use_what_is_learned_through_a_restart_until_a_reset(town):
    rig = town()
    await rig.hours(11)
    learned = rig.hmi.learning.calibration
    assert planned_power(rig) == pytest.approx(1, abs=0.015)
    rig.restart()
    await rig.hours(1)
    assert rig.hmi.learning.calibration == learned and planned_power(rig) == pytest.approx(1, abs=0.015)
    async with serving(rig.hmi, rig.store) as api:
        pump, spare = (await api.read("/learning"))["pumps"]
        assert pump["heads"][12] == pytest.approx(0.92 * pump["drawn_heads"][12], rel=0.02) and spare["heads"] is None
        assert (await api.client.post("/learning/reset", headers=api.signed("viewer"))).status_code == 403
        assert (await api.client.post("/learning/reset", headers=api.signed("operator"))).json()["values"] == []
        await rig.hours(0.2)
    assert planned_power(rig) < 0.97
    rig.restart()
    assert not rig.hmi.learning.calibration


@pytest.mark.soak
async def test_late_restamped_readings_are_learned_from(town):
    rig = town(telemetry=Telemetry(1800, 240, restamped=True))
    await rig.hours(24)
    learned = rig.hmi.learning.calibration
    assert learned.heads["P1"].at_duty.value == pytest.approx(0.92, abs=0.015)
    assert learned.efficiencies["P1"].factors == pytest.approx((0.88, 0.88), abs=0.02)


@pytest.mark.parametrize(
    ("plant", "more"), [(DRAWN, ""), (AGED, "estimation = { learning = false }")], ids=["true", "off"]
)
async def test_nothing_changes_where_the_model_is_true_or_learning_is_off(town, plant, more):
    rig = town(plant, more=more)
    await rig.hours(5)
    assert not rig.hmi.learning.calibration and (rig.hmi.learning.fitted_at is None) == bool(more)


async def test_what_was_learned_of_another_network_file_is_dropped(town, tmp_path):
    rig = town()
    await rig.hours(7)
    assert rig.hmi.learning.calibration
    write_site(tmp_path, AGED, more=SITE)
    rig.restart()
    assert not rig.hmi.learning.calibration and rig.said("learning", "the network file has changed")


@pytest.mark.soak
async def test_a_worker_process_keeps_the_learned_model_when_it_is_replaced(town):
    rig = town()
    await rig.hours(7)
    hmi, calibration = rig.hmi, rig.hmi.learning.calibration
    expected = learned_solver(hmi.site, hmi.network, calibration).plan(hmi.live.problem).bill.energy_kwh
    worker = ProcessExecutor(partial(SolverWorker, hmi.site, hmi.network))
    try:
        assert (await worker.call(120, SolverWorker.plan, hmi.live.problem)).bill.energy_kwh != expected
        await worker.rebuild(partial(learned_solver, hmi.site, hmi.network, calibration))
        for _ in range(2):
            assert (await worker.call(120, SolverWorker.plan, hmi.live.problem)).bill.energy_kwh == expected
            await worker.close()
    finally:
        await worker.close()
