"""The accounts in the running loop, against the plant's own energy use."""

import csv
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from adapters.plant.simulation import Plant
from controllers.evaluation.billing import bill
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.prices import Prices
from domain.series import Steps
from service.control.records.baseline_file import EARLIER_OPERATION, history_baseline
from service.control.records.fitted_baseline import EarlierOperation, fit_baseline
from service.site.installation import open_installation
from service.studies.simulation.in_process_plant import InProcessPlant
from tests.service.api.harness import serving
from tests.service.control.rig import Rig
from tests.service.live.works import MONDAY, site_file

POWER = "".join(f'{{ tag = "ns=2;s=W{k}", link = "P{k}", quantity = "power" }}, ' for k in (1, 2))
WATER_PRICE = 0.04  # per m3: what the works pays to pump it in its dear hours


@pytest.fixture
def metered(tmp_path):
    rigs = []

    def build(more="", disturbances=None, **keys):
        path = site_file(tmp_path, **keys)
        path.write_text(path.read_text().replace("sensors = [", f"sensors = [{POWER}", 1) + more)
        rigs.append(Rig(path, **disturbances or {}))
        return rigs[-1]

    yield build
    for each in rigs:
        each.close()


def total(rig):
    return rig.hmi.live.estimation.total


def true_bill(rig, plant):
    return bill(plant.network, plant.replay(), rig.hmi.tariff.prices(MONDAY, plant.time))


def restart_plant(rig, at):
    """As `watermaster plant` does: at the file's own levels again."""
    installation = open_installation(rig.path)
    site = installation.site
    rig.plant = Plant(installation.network, at, installation.actuators, site.sensors, clock=installation.clock)
    InProcessPlant.__init__(rig, rig.plant, site)


def earlier_operation(days=8, fixed_kwh=0.0):
    """All of it by P1 in the first six hours of the day, at 0.25 kWh per m3."""
    volumes = {date(2025, 5, 1 + day): 1000.0 + 50 * day for day in range(days)}
    rows = {day: (DAY, m3, fixed_kwh + 0.25 * m3) for day, m3 in volumes.items()}
    return EarlierOperation(rows, [days * HOUR] * 24, {"P1": [100.0] * 6 + [0.0] * 18})


async def test_the_cost_is_what_the_meters_saw_and_stored_water_stands_apart(metered):
    rig = metered(disturbances={"pump_wear": 0.15})
    await rig.loop.scan()
    rig.hmi.override("P1", "open", MONDAY + 3 * HOUR)
    await rig.hours(2)
    real = true_bill(rig, rig.plant)
    await rig.hours(0.01)
    found = total(rig)
    assert (found.energy_kwh, found.cost) == pytest.approx((real.energy_kwh, real.cost), rel=0.01)
    assert found.metered_kwh == pytest.approx(found.energy_kwh, rel=0.02)
    assert found.baselines == ("model",) and found.stored_water_value != 0
    assert found.saving == pytest.approx(found.baseline_cost - found.cost + found.stored_water_value)


@pytest.mark.parametrize(("shift", "service_too"), [(60, False), (60, True), (-2 * HOUR, False), (5 * HOUR, True)])
async def test_a_restarted_plant_adds_no_saving_and_takes_no_total_back(metered, shift, service_too):
    rig = metered()
    await rig.loop.scan()
    for pump in ("P1", "P2"):
        rig.hmi.override(pump, "open", MONDAY + 2 * HOUR)
    await rig.hours(2.01)
    before, level = total(rig), rig.plant.tank_levels()["T1"]
    restart_plant(rig, rig.plant.time + shift)
    vanished = (level - rig.plant.tank_levels()["T1"]) * rig.plant.network.tanks[0].area(level) * WATER_PRICE
    assert vanished > before.baseline_cost  # counted as lost, it would take over 100 points off the saving
    if service_too:
        rig.restart()
    await rig.hours(3.1)
    after, since_restart = total(rig), true_bill(rig, rig.plant)
    assert after.since <= before.since
    assert 0 <= after.energy_kwh - before.energy_kwh <= 1.1 * since_restart.energy_kwh + 5
    assert abs(after.saving - before.saving) < 0.4 * vanished
    assert sum(day.cost for day in rig.hmi.accounts.days.values()) == pytest.approx(after.cost)


async def test_hours_with_no_data_are_left_out_and_shown_in_the_statement(metered):
    rig = metered(water_price='0, currency = "EUR"')
    await rig.hours(1.01)
    before = total(rig)
    await rig.advance_to(MONDAY + 2 * DAY)
    rig.restart()
    await rig.hours(0.01)
    assert (total(rig).cost, total(rig).saving) == pytest.approx((before.cost, before.saving))
    await rig.hours(1)
    async with serving(rig.hmi, rig.store) as api:
        found, statement = await api.read("/savings"), await api.read("/savings/statement")
        text = (await api.client.get("/savings/statement", params={"month": "2025-06", "format": "csv"})).text
        assert (await api.client.get("/savings/statement", params={"month": "2025-13"})).status_code == 422
    assert (found["currency"], found["baseline"]["kind"], len(found["months"])) == ("EUR", "model", 1)
    assert (found["total"]["recorded_hours"], found["total"]["unrecorded_hours"]) == (2, 47)
    assert [day["recorded_hours"] for day in statement["days"]] == [1, 0, 1]
    *days, month = csv.DictReader(text.removeprefix("\ufeff").splitlines())
    assert (len(days), month["currency"], float(month["cost"])) == (3, "EUR", round(total(rig).cost, 2))


@pytest.mark.parametrize(
    ("keys", "hours"),
    [
        ({}, 0),
        ({"limits": ", min_level_m = { T1 = 4.5 }"}, 1),
        ({"limits": ", min_pressure_at_m = { town = 90 }"}, 1),
        ({"limits": ", min_level_m = { T1 = 4.5 }", "mode": "shadow"}, 0),
    ],
)
async def test_a_saving_says_for_how_long_limits_were_not_kept(metered, keys, hours):
    rig = metered(**keys)
    await rig.hours(1.01)
    assert total(rig).under_limit_hours == pytest.approx(hours, abs=0.1)
    assert total(rig).warnings == ()


async def test_a_weak_baseline_is_named_in_service(metered, tmp_path):
    rig = metered()
    network = tmp_path / "works.inp"
    network.write_text("\n".join(line for line in network.read_text().splitlines() if " IF NODE " not in line))
    rig.restart()
    await rig.hours(1.01)
    async with serving(rig.hmi, rig.store) as api:
        for found in (await api.read("/status"), await api.read("/savings/statement")):
            assert "the file has no controls" in found["total"]["warnings"][0]


def test_the_fit_follows_demand_and_prices():
    assert fit_baseline(earlier_operation(6), "shadow") is None
    fitted = fit_baseline(earlier_operation(14, fixed_kwh=40), "shadow")
    assert (fitted.kwh_per_day, fitted.kwh_per_m3, fitted.cv_rmse) == pytest.approx((40, 0.25, 0), abs=1e-6)
    midnight = MONDAY - MONDAY % DAY
    prices = Prices(Steps(midnight + HOUR * np.array([0.0, 3.0]), np.array([0.1, 0.3])))
    assert fitted.mean_price(prices, date(2025, 6, 2), "UTC") == pytest.approx(0.2)


async def test_a_baseline_file_is_used_and_named(metered, tmp_path):
    (tmp_path / "baseline.json").write_bytes(EARLIER_OPERATION.dump_json(earlier_operation()))
    rig = metered('\n[savings]\nbaseline = "baseline.json"\n', water_price="0, price = 0.2")
    await rig.hours(1.01)
    assert total(rig).baselines == ("history",)
    assert total(rig).baseline_cost == pytest.approx(0.2 * 0.25 * rig.hmi.accounts.total.demand_m3)
    installation = open_installation(rig.path)
    (tmp_path / "baseline.json").write_text(EARLIER_OPERATION.dump_json(earlier_operation()).decode(), "utf-16")
    assert history_baseline(installation.site, installation.network).kwh_per_m3 == pytest.approx(0.25)
    for content, words in (
        (b"time,price", "is not a baseline.json"),
        (b"{}", "no 7 whole days"),
        (EARLIER_OPERATION.dump_json(replace(earlier_operation(), hour_kwh={"X": [1.0] * 24})), "has no pump X"),
    ):
        (tmp_path / "baseline.json").write_bytes(content)
        with pytest.raises(InputError, match=words):
            history_baseline(installation.site, installation.network)


@pytest.mark.soak
async def test_a_baseline_from_shadow_mode_follows_the_own_rules_of_a_worn_plant(metered):
    rig = metered(
        "\n[estimation]\nlearning = false\n",
        {"pump_wear": 0.1, "demand_bias": 0.1, "demand_error": 0.1},
        mode="shadow",
        period="2 h",
        horizon="6 h",
    )
    await rig.hours(8 * 24 - 6)
    rig.restart()
    await rig.hours(0.01)
    before = total(rig)
    assert (rig.hmi.accounts.baseline, before.saving) == ("shadow", pytest.approx(0))
    rig.hmi.set_mode("automatic")
    twin, since = rig.plant.twin(), rig.plant.time
    twin.advance_to(since)
    twin.forget()
    await rig.hours(4 * 24)
    twin.advance_to(rig.plant.time)
    real = true_bill(rig, twin)
    usual = total(rig).baseline_cost - before.baseline_cost
    produced = twin.replay().supplied @ twin.replay().durations + real.stored_m3
    assert usual == pytest.approx(real.cost * (1 - real.stored_m3 / produced), rel=0.05)
