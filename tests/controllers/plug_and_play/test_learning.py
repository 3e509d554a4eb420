from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plug_and_play import chain_error
from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from controllers.plug_and_play.pressure_model import TERMS, fit_pressure, pressure_terms
from tests.controllers.plug_and_play.toy import AREA, HIGH, LOW, Toy, demand, head

DAY = 1440  # minutes


def phase(plan):
    return plan.details["phase"]


def test_the_pressure_model_is_within_4_percent_on_random_chains():
    random = np.random.default_rng(1)
    assert max(chain_error(random, most_demand=75) for _ in range(200)) < 0.04


def test_on_off_data_give_a_pressure_model_that_holds_between():
    demands = np.tile(np.linspace(0.005, 0.015, 50), 2)
    flows = np.repeat([0.0, 0.04], 50)
    fit = fit_pressure(RecursiveLeastSquares.initial(TERMS), flows, demands, head(flows, demands, 0))
    assert pressure_terms(0.025, 0.01) @ fit.parameters == pytest.approx(head(0.025, 0.01, 0), rel=0.02)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_it_learns_the_area_on_level_rules_and_takes_over_after_two_days(noise):
    toy = Toy(noise)
    plans = toy.controlled(50)
    assert {phase(plan) for plan in plans[:48]} == {"level-rules"}
    assert "day 2 of at least 2" in plans[30].details["reason"]
    assert phase(plans[48]) == "predictive"
    assert plans[48].details["tank_area_m2"] == pytest.approx(AREA, rel=0.05)
    assert LOW < min(row[1] for row in toy.log) < max(row[1] for row in toy.log) < HIGH


@pytest.mark.parametrize("days", [12, 15])  # to a Saturday, and to a Tuesday
def test_workdays_and_weekends_each_have_their_profile(days):
    trace = Toy().minutes(days * DAY).plan().trace
    middles = (trace.times[1:] + trace.times[:-1]) / 2
    assert trace.demand == pytest.approx([demand(time) for time in middles], abs=0.0006)


def test_it_hands_back_when_predictions_fail_and_returns_once_it_has_learned_the_change():
    toy = Toy()
    assert phase(toy.minutes(2 * DAY + 60).plan()) == "predictive"
    toy.leak = 0.008
    plan = toy.minutes(DAY // 2).plan()
    assert phase(plan) == "level-rules"
    assert "level was off by" in plan.details["reason"]
    assert [phase(toy.minutes(DAY).plan()) for _ in range(7)][-1] == "predictive"


def test_a_failed_flow_meter_is_never_learned_from_and_hands_back():
    toy = Toy()
    area = toy.minutes(3 * DAY).plan().details["tank_area_m2"]
    toy.minutes(DAY)
    toy.readings = [replace(r, value=1e6, fault="bad status") if r.tag == "flow" else r for r in toy.readings]
    details = toy.plan().details
    assert (details["phase"], details["tank_area_m2"]) == ("level-rules", area)
    assert "no recent readings" in details["reason"]


def test_it_does_not_take_over_a_station_that_has_never_switched():
    toy = Toy().minutes(3 * DAY)
    toy.readings = [replace(r, value={"level": 3.0, "flow": 0.01, "pressure": 35.0}[r.tag]) for r in toy.readings]
    toy.level, toy.setting = 3.0, "open"
    plan = toy.plan()
    assert "area is not yet clear" in plan.details["reason"]
    assert plan.settings_at(toy.time) == {"P": "closed"}  # which will make it clear


def test_memory_of_another_station_is_dropped():
    toy = Toy()
    toy.minutes(3 * DAY).plan()
    other = Toy(actuators=[{"tag": "run", "link": "Q"}])
    other.memory = toy.memory
    assert other.plan().details["days_learned"] == 0
