"""The ledgers in the running loop, on a small works with a demand charge."""

from dataclasses import replace

import numpy as np
import pytest

from domain.clock import DAY, HOUR
from domain.readings import Reading
from service.control.operators.demand_response import draft_event, post_event
from tests.service.control.rig import Rig
from tests.service.live.works import MONDAY, site_file

METER = 'name = "works", pumps = ["P1", "P2"], demand_charges = [{ price = 10 }]'


@pytest.fixture
def billed(tmp_path):
    rigs = []

    def build(meter="", **keys):
        rigs.append(Rig(site_file(tmp_path, water_price=f"0, price = 0.1, meters = [{{ {METER}{meter} }}]", **keys)))
        return rigs[-1]

    yield build
    rigs[-1].close()


def plant_kw(rig):
    """The plant's mean power in each whole quarter hour, up to the last cycle."""
    run = rig.plant.replay()
    kwh = np.append(0, np.cumsum(run.pump_power.sum(axis=1) * run.durations / HOUR))
    return 4 * np.diff(np.interp(np.arange(MONDAY, rig.hmi.live.problem.start + 1, 900), run.times, kwh))


async def test_the_ledger_has_the_plant_s_peak_and_volume_across_a_restart(billed):
    rig = billed(
        method="slp",
        horizon="4 h",
        limits=', volume = [{ name = "licence", links = ["P1"], max_m3_per_year = 3650000 }]',
    )
    await rig.loop.scan()
    rig.hmi.override("P1", "open", MONDAY + 1.25 * HOUR)
    await rig.hours(1.5)
    rig.restart()
    await rig.hours(1.25)
    (month,) = rig.hmi.ledgers.meters["works"].months
    assert month.seconds == 2.5 * HOUR
    assert month.peaks["at all times"] == pytest.approx(plant_kw(rig).max(), rel=0.01)
    assert month.kwh == pytest.approx(plant_kw(rig).sum() / 4, rel=0.02)
    problem = rig.hmi.live.problem
    (charge,) = problem.prices.meters[0].demand_charges
    assert charge.paid_kw == month.peaks["at all times"] > 0
    assert charge.price == pytest.approx(10 * DAY / (0.5 * (charge.end - problem.start)))
    run = rig.plant.replay()
    pumped = (run.pump_flows[:, 0] * run.durations)[run.times[:-1] < problem.start].sum()
    (licence,) = problem.limits.volumes
    # The six hours before the service started count at the licence's rate.
    assert problem.state.volumes_today["licence"] == pytest.approx(pumped + 10_000 / 4, rel=0.01)
    assert licence.paced == pytest.approx(10_000, rel=1e-3)


async def test_demand_charges_count_in_the_live_cost(billed):
    rig = billed()
    await rig.loop.scan()
    rig.hmi.override("P1", "open", MONDAY + HOUR)
    await rig.hours(2.1)
    accounts = rig.store.recall("accounts")["now"]
    assert accounts["cost"] - 0.1 * accounts["energy_kwh"] == pytest.approx(
        10 * plant_kw(rig).max() * 2 / 720, rel=0.005
    )


async def test_other_load_from_a_tag_counts_and_is_forecast(billed):
    rig = billed(', load_tag = { tag = "ns=2;s=Lab" }, solar_tag = { tag = "ns=2;s=Roof" }')
    poll = rig.poll

    async def with_tags():
        seen = await poll()
        more = (("ns=2;s=Lab", "load at works", 70.0), ("ns=2;s=Roof", "solar at works", 20.0))
        return replace(seen, readings=(*seen.readings, *(Reading(t, e, "power", kw, seen.time) for t, e, kw in more)))

    rig.poll = with_tags
    await rig.hours(1.1)
    (month,) = rig.hmi.ledgers.meters["works"].months
    assert month.peaks["at all times"] == pytest.approx(plant_kw(rig).max() + 50, rel=0.01)
    assert rig.hmi.live.problem.prices.meters[0].other_kw.at(MONDAY + 5 * HOUR) == pytest.approx(50)
    assert rig.hmi.accounts.total.demand_charges == pytest.approx(10 * month.peaks["at all times"] / 720, rel=0.01)


async def test_an_event_at_half_an_hour_s_notice_stops_the_pumps_and_outlasts_a_restart(billed):
    rig = billed(method="slp", horizon="4 h")
    await rig.loop.scan()
    rig.hmi.override("P1", "open", MONDAY + HOUR)
    await rig.hours(0.5)
    post_event(rig.hmi, draft_event(rig.hmi, "grid", None, 0.0, MONDAY + HOUR, MONDAY + 1.5 * HOUR))
    rig.restart()
    await rig.hours(0.1)
    assert [cap.max_kw for cap in rig.hmi.live.problem.limits.power_caps] == [0]
    await rig.hours(1.1)
    assert plant_kw(rig)[3] > 0 and not plant_kw(rig)[4:6].any()
