import pytest
from pydantic import ValidationError

from domain.actuator import OPEN, Actuator
from domain.clock import DAY, HOUR
from domain.limits import Limits
from domain.state import State
from hydraulics.inp_file import open_network
from tests.controllers.waterworks import controller_for, problem_for, town

NETWORK = town()


def test_each_pump_finds_its_tank_from_the_hydraulics():
    plan = controller_for(NETWORK, "hysteresis").plan(problem_for(NETWORK, horizon=HOUR))
    assert plan.details["tank_of_station"] == {"P1+P2": "LOW", "BOOST": "HIGH"}


def test_plain_rules_keep_to_their_band():
    controller = controller_for(NETWORK, "hysteresis", price_aware=False, on_percent=30, off_percent=70)
    levels = controller.plan(problem_for(NETWORK, horizon=2 * DAY)).trace.tank_levels["HIGH"]
    # The usable range is 0.24 to 3.92 m.
    assert (levels.min(), levels.max()) == pytest.approx((0.24 + 0.3 * 3.68, 0.24 + 0.7 * 3.68), abs=0.02)


def test_following_the_price_is_cheaper():
    problem = problem_for(NETWORK, horizon=3 * DAY)
    aware, plain = (controller_for(NETWORK, "hysteresis", price_aware=on).plan(problem).bill for on in (True, False))
    assert aware.cost / aware.energy_kwh < 0.9 * plain.cost / plain.energy_kwh


def test_a_tank_is_kept_high_enough_for_its_customers():
    plan = controller_for(NETWORK, "hysteresis").plan(
        problem_for(NETWORK, limits=Limits(min_pressure_at={"HILL": 21.5}))
    )
    assert plan.violations == ()
    assert plan.trace.tank_levels["HIGH"].min() > 1.5


def test_a_start_limit_gives_way_before_a_tank_empties():
    state = State(0.0, tank_levels={"HIGH": 0.3}, starts={"BOOST": (-600.0,)})
    problem = problem_for(NETWORK, state=state, closed_loop=True, limits=Limits(max_starts_per_day=1), horizon=6 * HOUR)
    plan = controller_for(NETWORK, "hysteresis").plan(problem)
    assert [(violation.kind, violation.where) for violation in plan.violations] == [("starts", "BOOST")]
    assert 0 < plan.trace.tank_levels["HIGH"].min() < 0.1


def test_a_valve_keeps_the_files_setting():
    network = town("[JUNCTIONS]\nVALE 0 1\n[VALVES]\nV CITY VALE 100 PRV 25 0")
    plan = controller_for(network, "hysteresis").plan(problem_for(network, [Actuator("V", "pressure", 10, 40)]))
    assert [point.setting for point in plan.setpoints if point.link == "V"] == [pytest.approx(25)]


def test_a_bypass_switches_against_its_pump(shared):
    network = open_network(shared / "data/networks/Net3.inp")
    plan = controller_for(network, "hysteresis").plan(problem_for(network))
    assert plan.violations == ()
    for point in plan.setpoints:
        settings = plan.settings_at(point.time)
        assert (settings["335"] == OPEN) != (settings["330"] == OPEN)


def test_the_band_must_be_open():
    with pytest.raises(ValidationError, match="under off_percent"):
        controller_for(NETWORK, "hysteresis", on_percent=90, off_percent=50)
