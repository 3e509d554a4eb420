import pickle

import numpy as np
import pytest

from domain.actuator import CLOSED, Actuator
from domain.readings import Reading
from domain.state import State
from estimation.state.estimate import Estimate
from hydraulics.inp_file import open_network, parse_network
from tests.command_line import ODD_NETWORKS, WORKS
from tests.estimation.rig import START, Rig, sensor, usual_sensors

WORKS_NETWORK = parse_network(WORKS)
SENSORS = [*usual_sensors(WORKS_NETWORK), sensor("pressure", "town"), sensor("pressure", "gate"), sensor("flow", "V1")]


def works(sensors=SENSORS, **options):
    return Rig(WORKS_NETWORK, sensors, **options)


def without(tag):
    return [each for each in SENSORS if each["tag"] != tag]


@pytest.fixture(scope="module")
def c_town(shared):
    return open_network(shared / "data/networks/CTOWN.INP")


@pytest.mark.parametrize("actuators", [None, ()], ids=["switches known", "pumps seen once a cycle"])
@pytest.mark.parametrize("text", [WORKS, (ODD_NETWORKS / "base.inp").read_text()], ids=["works", "a tank that fills"])
def test_exact_readings_of_an_exact_model_come_back_exact(text, actuators):
    rig = Rig(parse_network(text), period=3600, actuators=actuators)
    for _ in range(24):
        assert max(rig.run(1).values()) < 0.002
        assert list(rig.estimate.state.demand_factors.values()) == pytest.approx(
            [1] * len(rig.network.zones.names), abs=0.003
        )
    assert rig.estimate.pressures == pytest.approx(rig.plant.snapshot().pressures, abs=0.01)
    assert rig.raised() == []


@pytest.mark.parametrize(("kind", "setting"), [("speed", 0.95), ("flow", 0.02)])
def test_it_follows_commanded_speeds_flows_and_valves(kind, setting):
    rig = works(actuators=[Actuator("P1", kind), Actuator("V1", "pressure", 10, 40)])
    rig.run(1)
    rig.plant.command("P1", setting)
    rig.plant.command("V1", 20.0)
    assert rig.run(3)["T1"] < 0.002
    assert rig.estimate.state.demand_factors == pytest.approx({"T1": 1, "low": 1}, abs=0.005)
    assert rig.estimate.state.settings["P1"] == setting


def test_a_level_alone_measures_its_zone_s_demand():
    rig = works([sensor("level", "T1"), sensor("flow", "V1")])
    rig.scale_demand({"T1": 1.3})
    rig.run(8)
    assert rig.estimate.state.demand_factors["T1"] == pytest.approx(1.3, abs=0.04)
    assert rig.estimate.factor_sd["T1"] < 0.1


def test_it_follows_a_demand_step_in_one_zone_of_c_town(c_town):
    rig = Rig(c_town, sensor_noise=0.01)
    rig.run(2)
    rig.scale_demand({"T4": 1.2})
    rig.run(4)
    factors = [rig.cycle().state.demand_factors for _ in range(12)]
    means = {zone: np.mean([each[zone] for each in factors]) for zone in ("T1", "T3", "T4", "T5", "T7")}
    assert means == pytest.approx({"T1": 1, "T3": 1, "T4": 1.2, "T5": 1, "T7": 1}, abs=0.05)


def test_it_rides_through_six_hours_without_two_gauges_of_c_town(c_town):
    rig = Rig(c_town, sensor_noise=0.01, seed=1)
    rig.run(3)
    before = rig.estimate.level_sd["T4"]
    rig.lost = {"level:T1", "level:T4"}
    assert max(rig.run(6).values()) < 0.3
    assert rig.estimate.level_sd["T4"] > 2 * before
    assert sorted(rig.raised()) == [("reading-rejected", "level:T1"), ("reading-rejected", "level:T4")]


def test_pressures_give_a_level_that_has_no_gauge():
    rig = works(without("level:T1"), sensor_noise=0.002)
    rig.plant.advance_to(START + 3 * 3600)  # so that the file's own starting level is no help
    rig.run(2)
    assert rig.run(6)["T1"] < 0.1
    assert rig.estimate.unobservable_tanks == ()


def test_it_says_what_is_unobservable():
    rig = works([sensor("flow", "V1")], period=3600)
    rig.run(14)
    assert (rig.estimate.unobservable_tanks, rig.estimate.unobservable_zones) == (("T1",), ("T1",))
    assert [(event.kind, event.subject) for event in rig.events] == [
        ("level-unobservable", "T1"),
        ("demand-unobservable", "T1"),
    ]


@pytest.mark.parametrize(("tag", "offset"), [("pressure:town", 5.0), ("level:T1", 1.2), ("level:T1", -1.0)])
def test_it_names_a_biased_sensor_and_is_not_misled_by_it(tag, offset):
    rig = works(sensor_noise=0.005)
    rig.run(2)
    rig.offsets[tag] = offset
    fit = rig.cycle().sensors[tag]
    assert fit.suspect
    assert fit.residual == pytest.approx(offset, rel=0.15)
    assert rig.run(4)["T1"] < 0.2
    rig.offsets.clear()
    rig.run(8)
    assert [(event.kind, event.subject, event.clears) for event in rig.events] == [
        ("sensor-biased", tag, False),
        ("sensor-biased", tag, True),
    ]


def test_with_nothing_to_contradict_a_gauge_a_fall_is_believed_but_not_a_leap_to_full():
    for value, believed in ((1.0, True), (5.0, False)):
        rig = works([sensor("level", "T1")], period=3600)
        rig.run(1)
        rig.stuck["level:T1"] = value
        assert (abs(rig.cycle().state.tank_levels["T1"] - value) < 0.1) == believed


def test_a_worn_pump_is_measured_and_not_taken_for_demand():
    rig = works(pump_wear=0.1, sensor_noise=0.01, period=1800)
    rig.run(30)
    assert rig.estimate.head_shortfalls["P1"] == pytest.approx(0.1, abs=0.03)
    assert rig.raised() == []


def test_noise_and_an_imperfect_model_raise_nothing():
    rig = works(sensor_noise=0.01, roughness_error=0.1, demand_bias=0.05, period=1800)
    assert rig.run(48)["T1"] < 0.12
    assert rig.raised() == []


def test_a_status_outranks_a_flow_meter_s_offset():
    readings = [Reading("status:P1", "P1", "status", 0, START), Reading("flow:P1", "P1", "flow", 0.01, START)]
    assert works().estimator.estimate(START, readings, {}).state.settings["P1"] == CLOSED


def test_another_process_can_carry_on_from_an_estimate_or_a_stored_state():
    rig = works()
    rig.run(2)
    last = pickle.loads(pickle.dumps(rig.estimate))
    truth = rig.cycle().state
    for previous in (last, last.state):
        blind = works().estimator.estimate(truth.time, [], {}, (), previous)
        assert blind.state.tank_levels == pytest.approx(truth.tank_levels, abs=0.005)


@pytest.mark.parametrize("jump", [0, -3600, 7 * 86400])
def test_a_clock_that_pauses_or_jumps_leaves_the_levels_as_read(jump):
    rig = works()
    rig.run(1)
    estimate = rig.estimator.estimate(rig.plant.time + jump, rig.plant.readings(), {}, (), rig.estimate)
    assert estimate.state.tank_levels == pytest.approx(rig.plant.tank_levels(), abs=0.03)


def test_with_no_model_the_levels_are_as_read():
    readings = [Reading("a", "A", "level", 2.0, 0), Reading("b", "B", "level", 9.0, 0, "stale")]
    estimate = Estimate.as_read(0, readings, {})
    assert (estimate.state, estimate.unobservable_tanks) == (State(0, tank_levels={"A": 2.0}), ("B",))
