"""What level rules, `lpv` and `robust` all owe a user."""

from dataclasses import replace

import pytest

from controllers.verification import verify
from domain.actuator import CLOSED, Actuator
from domain.clock import HOUR
from domain.errors import InputError
from domain.limits import Hold, Limits
from domain.problem import End
from hydraulics.inp_file import parse_network
from hydraulics.simulator import Simulator
from tests.controllers.waterworks import closed_loop, controller_for, problem_for, town

NETWORK = town()
LIMITS = Limits(min_pressure=15, tank_reserve=0.2, max_starts_per_day=4, min_run=1200, min_rest=1200)
DAY_AHEAD = problem_for(NETWORK, limits=LIMITS, end=End("levels", {"LOW": 2.5, "HIGH": 2.0}))


@pytest.fixture(scope="module", params=["hysteresis", "lpv", "robust"])
def method(request):
    return request.param


@pytest.fixture(scope="module")
def controller(method):
    return controller_for(NETWORK, method, **({} if method == "hysteresis" else {"step": "2 h"}))


def test_a_plan_keeps_the_limits_and_replays_to_the_same_bill(method, controller):
    plan = controller.plan(DAY_AHEAD)
    again = verify(Simulator(NETWORK, DAY_AHEAD.actuators), DAY_AHEAD, plan.setpoints, method)
    assert (plan.method, plan.violations, again.violations) == (method, (), ())
    assert plan.bill.cost == pytest.approx(again.bill.cost, rel=1e-4)
    assert plan.bill.cost < 0.55 * plan.bill.energy_kwh  # the mean price is 0.67


def test_a_pump_that_is_a_zones_only_source_never_stops(controller):
    assert [p.setting for p in controller.plan(DAY_AHEAD).setpoints if p.link == "DIRECT"] == ["open"]


def test_the_twin_takes_over_from_a_pump_that_is_held(controller):
    limits = replace(LIMITS, holds=(Hold("P1", CLOSED, 0, 30 * HOUR),))
    plan = controller.plan(problem_for(NETWORK, limits=limits))
    assert plan.violations == ()
    assert plan.trace.pump_flows["P1"].max() == 0 < plan.trace.pump_flows["P2"].max()


def test_pumps_that_take_a_speed_or_a_flow_get_numbers_in_range(controller):
    given = Actuator("P1", "speed", 0.85, 1.0), Actuator("BOOST", "flow", 0.002, 0.010)
    plan = controller.plan(problem_for(NETWORK, given, limits=LIMITS))
    assert plan.violations == ()
    for pump in given:
        numbers = [p.setting for p in plan.setpoints if p.link == pump.link and p.setting != CLOSED]
        assert numbers
        assert all(pump.low <= number <= pump.high for number in numbers)


def test_replanning_spends_no_more_starts_than_it_has(controller):
    problem = problem_for(NETWORK, limits=replace(LIMITS, max_starts_per_day=2))
    assert [plan.violations for plan in closed_loop(NETWORK, controller, problem, 27, 3 * HOUR)] == [()] * 9


@pytest.mark.parametrize("method", ["lpv", "robust"])
def test_a_network_with_no_tank_is_refused_for_slp(method):
    direct = "[JUNCTIONS]\nJ 0 5\n[RESERVOIRS]\nR 0\n[PUMPS]\nP R J HEAD C\n[CURVES]\nC 20 30\n[OPTIONS]\nUnits LPS\n"
    network = parse_network(direct)
    with pytest.raises(InputError, match=r"fills a tank.*`slp`"):
        controller_for(network, method).plan(problem_for(network))
    assert controller_for(network, "hysteresis").plan(problem_for(network)).violations == ()


def test_no_network_is_refused_for_plug_and_play(method):
    with pytest.raises(InputError, match="plug-and-play"):
        controller_for(None, method)
