from dataclasses import replace

import pytest

from controllers.protocol import create_controller
from domain.actuator import CLOSED
from domain.clock import HOUR
from domain.errors import InputError
from domain.limits import Hold, Limits
from domain.prices import Prices
from domain.problem import Problem
from domain.readings import Reading
from domain.series import Steps
from domain.site import Site
from domain.state import State
from hydraulics.consumers import connect_consumers
from hydraulics.inp_file import parse_network

# Two consumers want 10 and 5 L/s. Left alone, the lower takes all that it wants of the source's 9.
NETWORK = """
[JUNCTIONS]
 works 0
 fork 0
 low 0 10
 high 15 5
[RESERVOIRS]
 source 40
[PIPES]
 feed source works 10 200 130
[VALVES]
 limit works fork 200 FCV {supply}
 A fork low 50 TCV 5
 B fork high 50 TCV 5
[PATTERNS]
 1 {pattern}
[OPTIONS]
 Units LPS
"""
TANK = {"tank_area_m2": 40, "tank_height_m": 2}
VALVES = [{"tag": link, "link": link, "kind": "opening"} for link in "AB"]


def plan_for(low=(), high=(), supply=9, pattern="1", valves=VALVES, text=NETWORK, problem=(), **settings):
    consumers = [{"node": "low", **dict(low)}, {"node": "high", **dict(high)}]
    sections = {"control": {"method": "equitable"}, "equitable": {"consumers": consumers, **settings}}
    site = Site.model_validate({**sections, "actuators": valves})
    network = parse_network(text.format(supply=supply, pattern=pattern))
    network = connect_consumers(network, site.equitable.consumers)
    actuators = tuple(entry.to_actuator() for entry in site.actuators)
    usual = Problem(State(0.0), Prices(Steps.constant(0)), actuators, horizon=4 * HOUR)
    return create_controller(site, network).plan(replace(usual, **dict(problem)))


def shares(plan, key="planned_share"):
    return [consumer[key] for consumer in plan.details["consumers"]]


def test_the_papers_objective_shares_the_missing_volume_equally():
    plan = plan_for()
    assert shares(plan) == pytest.approx([7 / 10, 2 / 5], abs=0.02)
    assert not plan.violations  # the source forces the shortfall


def test_worst_share_gives_each_the_same_part_of_its_demand():
    assert shares(plan_for(objective="worst-share")) == pytest.approx([0.6, 0.6], abs=0.02)


def test_twice_the_priority_is_half_the_shortfall():
    plan = plan_for(high={"priority": 2}, objective="worst-share")
    assert shares(plan) == pytest.approx([0.52, 0.76], abs=0.02)


def after_an_hour(levels=(), settings=(("A", 1.0), ("B", CLOSED)), readings=(), **keys):
    state = State(HOUR, HOUR, dict(levels), dict(settings))
    return plan_for(problem={"state": state, "memory": plan_for(**keys).memory, "readings": readings}, **keys)


def test_whoever_went_short_is_made_up_to():
    plan = after_an_hour(objective="worst-share")
    assert shares(plan, "share") == pytest.approx([0.9, 0.0], abs=0.01)
    assert shares(plan) == pytest.approx([0.525, 0.75], abs=0.02)  # so that both end at 0.6


def test_a_meter_on_an_outlet_overrules_the_model():
    plan = after_an_hour(readings=(Reading("meter", "low.outlet", "flow", 0.005, 1800.0),))
    assert shares(plan, "share")[0] == pytest.approx(0.5)


def test_an_overdrawn_tank_is_made_good_only_without_the_correction():
    def opening(correct):
        keys = {"low": TANK | {"initial_level_m": 0.5}, "supply": 100, "correct_mismatch": correct}
        before = plan_for(**keys).settings_at(0)
        return after_an_hour({"low.tank": 0.2}, before, **keys).settings_at(HOUR)["A"]

    assert opening(True) < opening(False) - 0.02


def test_a_longer_control_horizon_lets_valves_follow_demand():
    keys = {"low": TANK, "high": TANK, "supply": 100, "pattern": "0.3 0.3 1.5 1.5"}
    held, moving = plan_for(**keys), plan_for(**keys, control_horizon="4 h")
    assert {point.time for point in held.setpoints} == {0}
    assert moving.settings_at(3 * HOUR)["A"] > moving.settings_at(0)["A"] + 0.1
    assert moving.trace.tank_levels["low.tank"].max() < held.trace.tank_levels["low.tank"].max()
    assert shares(moving) == pytest.approx([1, 1], abs=0.005)


def test_travel_and_holds_are_kept():
    state, limits = State(0.0, settings={"A": 0.9, "B": 0.9}), Limits(holds=(Hold("B", CLOSED, HOUR, 2 * HOUR),))
    problem = {"state": state, "limits": limits, "closed_loop": True}
    plan = plan_for(valves=[valve | {"max_travel": 0.05} for valve in VALVES], problem=problem, control_horizon="3 h")
    assert not plan.violations
    assert plan.settings_at(1.5 * HOUR)["B"] == CLOSED


def test_a_service_reservoir_is_drawn_down_no_further_than_its_reserve():
    text = NETWORK.replace("[RESERVOIRS]\n source 40", "[TANKS]\n source 38 2 0 4 10 0")
    plan = plan_for(text=text, supply=100, objective="worst-share", problem={"limits": Limits(tank_reserve=0.1)})
    assert plan.trace.tank_levels["source"][-1] == pytest.approx(0.4, abs=0.03)
    assert shares(plan) == pytest.approx([0.58, 0.58], abs=0.03)  # 126 of the 216 m3 wanted


@pytest.mark.parametrize(("valves", "words"), [([], "at least one valve"), ([{"tag": "A", "link": "A"}], "A is")])
def test_it_needs_valves_that_take_an_opening(valves, words):
    with pytest.raises(InputError, match=words):
        plan_for(valves=valves)
