"""What plans keep in hand for a plant that differs from its model."""

from dataclasses import replace

import numpy as np
import pytest

from adapters.plant.simulation import Plant
from domain.actuator import Actuator
from domain.clock import HOUR
from domain.forecast import DemandForecast
from domain.limits import Limits
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.site import Site
from domain.state import State
from hydraulics.inp_file import parse_network
from service.control.plant.topology import SupplyTopology
from service.control.safety.safety_stock import with_safety_stock
from tests.estimation.calibration.aged_town import DRAWN, MONDAY, write_site
from tests.service.control import rig as rigs

NETWORK, PUMPS = parse_network(DRAWN), (Actuator("P1"),)
DAY_AND_NIGHT = Steps(HOUR * np.array([0, 7, 21, 31.0]), np.array([0.2, 1.0, 0.2, 1.0]))
SITE = """
actuators = [{ tag = "ns=2;s=Run1", link = "P1" }]
control = { method = "hysteresis", mode = "automatic", period = "1 h", horizon = "4 h" }
limits = { min_pressure_m = 0 }
estimation = { learning = false }
"""


def floor(hour, level=4.0, high=1.1, **prices):
    problem = Problem(
        State(hour * HOUR, tank_levels={"T1": level}),
        replace(Prices(DAY_AND_NIGHT), **prices),
        PUMPS,
        Limits(min_level={"T1": 1.0}),
        DemandForecast({"T1": Steps.constant(1.0)}, {}, {"T1": Steps.constant(high)}),
    )
    return with_safety_stock(problem, NETWORK, SupplyTopology.of(Site(), NETWORK, PUMPS)).min_level["T1"]


def test_the_stock_is_the_band_of_the_dear_hours_times_the_share_saved():
    # 10% of 14 L/s for 14 h, at a saving of four fifths, in a tank of 113 m2
    assert floor(3) == pytest.approx(1 + 0.1 * 0.014 * 14 * HOUR * 0.8 / 113.1, abs=1e-3)


def test_it_is_released_in_dear_hours_and_not_kept_where_nothing_is_saved():
    assert floor(8) == floor(3, high=1.0) == floor(3, energy=Steps.constant(0.2)) == floor(3, peak=10.0) == 1.0


def test_it_waits_for_a_cheaper_hour_and_copes_with_negative_prices():
    assert floor(0, energy=Steps(HOUR * np.array([0, 2, 7.0]), np.array([0.5, 0.2, 1.0]))) == 1.0
    assert floor(3, energy=replace(DAY_AND_NIGHT, values=DAY_AND_NIGHT.values - 0.5)) == pytest.approx(1.624, abs=1e-3)


def test_it_never_asks_for_water_that_the_tank_does_not_hold():
    assert [floor(3, high=3.0), floor(3, level=1.5), floor(3, level=0.9)] == pytest.approx([2.0, 1.3, 1.0])


async def test_no_plan_may_go_to_the_pressure_at_which_its_station_is_handed_back(tmp_path, monkeypatch):
    rig = open_rig(write_site(tmp_path, more=SITE), DRAWN, monkeypatch)
    await rig.hours(0.5)
    rig.close()
    assert rig.hmi.live.problem.limits.least_pressure("town") >= 1.5


async def test_a_shift_of_demand_between_two_tanks_is_not_forecast_as_more_demand(tmp_path, monkeypatch):
    def town(near, far):
        text = DRAWN.replace("town 5 14 day", f"far 5 {far}\n town 5 {near}")
        return text.replace(
            "[PIPES]", " T2 35 2.5 0.5 5 20 0\n[PIPES]\n link T1 far 900 150 120\n up far T2 50 300 120"
        )

    gauge = '{ tag = "ns=2;s=L_T2", node = "T2", quantity = "level" }, '
    site = write_site(tmp_path, town(8, 8), more=SITE)
    site.write_text(site.read_text().replace("sensors = [", f"sensors = [{gauge}"))
    rig = open_rig(site, town(12, 4), monkeypatch)
    await rig.hours(4.5)
    rig.close()
    problem = rig.hmi.live.problem
    assert problem.state.demand_factors["T1"] > 1.1
    assert problem.forecast.mean["T1"].values[0] == pytest.approx(1, abs=0.05)


def open_rig(site, plant, monkeypatch):
    def plant_for(opened):
        return Plant(parse_network(plant), MONDAY, opened.actuators, opened.site.sensors, clock=opened.clock)

    monkeypatch.setattr(rigs, "plant_for", plant_for)
    return rigs.Rig(site)
