import math

import pytest

from controllers.scheduling.actuator_choice import choose_actuators
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint
from domain.clock import DAY
from domain.limits import Limits
from domain.site import Site
from hydraulics.inp_file import open_network, parse_network
from service.control.plant.topology import SupplyTopology
from service.control.records.duty_log import DutyLog
from service.control.safety.guard import Guard, LevelBand
from tests.command_line import WORKS

ACTUATORS = [Actuator("P1"), Actuator("P2", "speed", 0.6, 1.0), Actuator("V1", "pressure", 10, 40, max_travel=2)]
BANDS = {"T1": LevelBand(low=1.0, recovered=1.5, eased=4.0, high=4.5)}
NOW = 10.0 * DAY


@pytest.fixture(scope="module")
def topology():
    return SupplyTopology.of(Site(), parse_network(WORKS), ACTUATORS)


@pytest.fixture
def guard(topology):
    return Guard(ACTUATORS, topology, period=900)


def log(**settings):
    return DutyLog({"P1": CLOSED, "P2": CLOSED, "V1": 30.0} | settings)


def check(guard, duty, now=NOW, held=(), limits=None, **asked):
    return guard.check(now, duty.settings | asked, held, duty, limits or Limits())


@pytest.mark.parametrize(("asked", "written"), [(math.nan, 0.8), (math.inf, 0.8), (1.4, 1.0), (0.1, 0.6), (0.0, 0.0)])
def test_a_setting_is_finite_and_in_range(guard, asked, written):
    assert check(guard, log(P2=0.8), P2=asked).settings["P2"] == written


def test_a_valve_moves_by_its_travel_in_each_step(guard):
    assert check(guard, log(), V1=20.0).settings["V1"] == 28
    verdict = check(guard, log(V1=28.0), NOW + 1, V1=20.0)
    assert (verdict.settings["V1"], verdict.recheck_at) == (28, NOW + 300)
    assert check(guard, log(V1=28.0), NOW + 300, V1=20.0).settings["V1"] == 26


def test_a_start_waits_for_an_old_one_to_lapse_and_so_does_the_stop_that_it_relieves(guard):
    duty, limits = log(P2=1.0), Limits(max_starts_per_day=2)
    duty.starts["P1"] = [NOW - DAY + 60, NOW - 3600]
    verdict = check(guard, duty, limits=limits, P1=OPEN, P2=CLOSED)
    assert (verdict.settings["P1"], verdict.settings["P2"], verdict.recheck_at) == (CLOSED, 1.0, NOW + 60)
    verdict = check(guard, duty, NOW + 60, limits=limits, P1=OPEN, P2=CLOSED)
    assert (verdict.settings["P1"], verdict.settings["P2"], verdict.objections) == (OPEN, CLOSED, {})


def test_run_and_rest_times_hold_but_an_operators_stop_does_not_wait(guard):
    duty, limits = log(), Limits(min_run=600, min_rest=900)
    duty.note(Setpoint(NOW - 300, "P1", OPEN))
    assert check(guard, duty, limits=limits, P1=CLOSED).settings["P1"] == OPEN
    assert check(guard, duty, held=["P1"], limits=limits, P1=CLOSED).settings["P1"] == CLOSED
    duty.note(Setpoint(NOW, "P1", CLOSED))
    assert check(guard, duty, NOW + 1, limits=limits, P1=OPEN).recheck_at == NOW + 900


def test_a_low_tank_gets_a_pump_whatever_the_start_limit_and_more_as_it_falls(guard):
    def running(level, **keys):
        guard.track_levels({"T1": level}, BANDS)
        settings = check(guard, log(), limits=Limits(max_starts_per_day=0), **keys).settings
        return [pump for pump in ("P1", "P2") if settings[pump] != CLOSED]

    assert [running(level) for level in (1.1, 0.99, 1.4, 0.7, 1.6)] == [[], ["P1"], ["P1"], ["P1", "P2"], []]
    assert running(0.6, held=["P1"]) == ["P2"]


def test_no_pump_starts_into_a_tank_that_is_over_its_limit(guard):
    guard.track_levels({"T1": 4.6}, BANDS)
    assert check(guard, log(), P1=OPEN).settings["P1"] == CLOSED


def test_the_layout_knows_a_booster_and_a_bypass(shared):
    van_zyl, net3 = (open_network(shared / "data/networks" / name) for name in ("van_zyl.inp", "Net3.inp"))
    topology = SupplyTopology.of(Site(), van_zyl, choose_actuators(van_zyl, False))
    assert topology.feeders == {"t5": ("pmp1", "pmp2"), "t6": ("pmp6", "pmp1", "pmp2")}
    assert SupplyTopology.of(Site(), net3, choose_actuators(net3, False)).companions["335"] == {"330": CLOSED}
