import pickle
from dataclasses import replace

import pytest

from adapters.plant.outstations import Telemetry
from domain.actuator import CLOSED, OPEN, Setpoint
from tests.estimation.rig import SlowRig
from tests.estimation.state.test_estimator import SENSORS, WORKS_NETWORK, works

REPORTS = {"15 min": Telemetry(900), "30 min restamped": Telemetry(1800, restamped=True), "60 min": Telemetry(3600)}


def slow(telemetry, **options):
    return SlowRig(WORKS_NETWORK, telemetry, SENSORS, **options)


def started(seconds_ago):
    """A rig whose pump, off until then, was started so long ago. Also the readings of just before, and the setpoint."""
    rig = works()
    rig.plant.command("P1", CLOSED)
    rig.run(1)
    rig.plant.advance_to(rig.plant.time + 840 - seconds_ago)
    before = rig.plant.readings()
    rig.plant.advance_to(rig.plant.time + 60)
    rig.plant.command("P1", OPEN)
    start = Setpoint(rig.plant.time, "P1", OPEN)
    rig.plant.advance_to(rig.plant.time + seconds_ago)
    return rig, before, start


def estimate(rig, readings, setpoints, previous=None, **options):
    previous = previous or rig.estimate
    return rig.estimator.estimate(rig.plant.time, readings, rig.plant.settings(), setpoints, previous, **options)


@pytest.mark.parametrize("told", [True, False], ids=["switches told", "on the PLC"])
@pytest.mark.parametrize("reports", REPORTS)
def test_slow_reports_give_close_levels_an_honest_sd_and_no_events(reports, told):
    rig = slow(REPORTS[reports], told=told, switch_sd=120, sensor_noise=0.01, demand_error=0.1)
    rig.run(24)
    metres, deviations = rig.accuracy()
    assert metres < 0.08
    assert 0.3 < deviations < 1.6
    assert rig.raised() == []


def test_readings_from_before_a_start_are_compared_with_the_network_before_it():
    rig, before, start = started(600)
    found = estimate(rig, before, [start])
    assert found.state.settings["P1"] == OPEN
    assert found.state.tank_levels == pytest.approx(rig.plant.tank_levels(), abs=0.005)
    assert found.sensors["pressure:out"].residual == pytest.approx(0, abs=0.02)
    assert not any(fit.suspect for fit in found.sensors.values())
    assert found.level_rates["T1"] > 0 > rig.estimate.level_rates["T1"]


def test_an_uncertain_switch_widens_the_level_and_leaves_out_the_readings_that_it_would_change():
    rig, before, start = started(600)
    sure = estimate(rig, before, [start])
    unsure = estimate(rig, before, [replace(start, time=start.time - 120)], switch_sd={"P1": 200})
    assert unsure.sensors["flow:P1"].residual is None
    assert unsure.sensors["level:T1"].residual is not None
    assert unsure.level_sd["T1"] ** 2 - sure.level_sd["T1"] ** 2 == pytest.approx(
        (200 * (sure.level_rates["T1"] - rig.estimate.level_rates["T1"])) ** 2, rel=0.3
    )


def test_a_report_is_used_once():
    rig, before, start = started(600)
    first = estimate(rig, before, [start])
    rig.plant.advance_to(rig.plant.time + 900)
    again, blind = estimate(rig, before, [], first), estimate(rig, [], [], first)
    assert again.level_sd == pytest.approx(blind.level_sd)
    assert again.level_sd["T1"] > first.level_sd["T1"]


def test_a_report_may_date_from_before_the_previous_estimate():
    rig, before, start = started(600)
    old = [replace(each, time=each.time - 3600) for each in before if each.quantity == "status"]
    first = pickle.loads(pickle.dumps(estimate(rig, old, [start])))
    rig.plant.advance_to(rig.plant.time + 900)
    found = estimate(rig, before, [], first)
    assert found.sensors["level:T1"].residual == pytest.approx(0, abs=0.005)
    assert found.state.tank_levels == pytest.approx(rig.plant.tank_levels(), abs=0.005)
    assert found.level_sd["T1"] < estimate(rig, [], [], first).level_sd["T1"]


def test_a_switch_that_is_learned_of_late_is_made_good():
    rig, _, start = started(600)
    unaware = rig.estimator.estimate(rig.plant.time, [], {"P1": CLOSED}, [], rig.estimate)
    rig.plant.advance_to(rig.plant.time + 900)
    assert estimate(rig, [], [start], unaware).state.tank_levels == pytest.approx(rig.plant.tank_levels(), abs=0.01)


def test_a_mean_over_a_start_is_not_compared_with_the_running_pump():
    rig, _, start = started(300)
    (flow,) = (each for each in rig.plant.readings() if each.tag == "flow:P1")
    assert estimate(rig, [replace(flow, value=flow.value / 2, span=600)], [start]).sensors[flow.tag].residual is None
    assert abs(estimate(rig, [replace(flow, span=200)], [start]).sensors[flow.tag].residual) < 1e-4


def test_a_pump_that_defies_the_file_s_controls_is_followed_by_its_hourly_reports():
    rig = slow(Telemetry(3600), told=False)
    rig.plant.command("P2", OPEN)
    rig.plant.command("P1", CLOSED)
    rig.run(4)
    assert rig.run(4)["T1"] < 0.05
    assert rig.estimate.state.settings["P2"] == OPEN


def test_a_restamped_first_value_loses_its_claim_to_be_fresh():
    rig = slow(Telemetry(3600, restamped=True))
    rig.field.advance_to(rig.plant.time + 2 * 3600 + 600)
    rig.run(3)
    assert rig.accuracy(settling=2)[1] < 2
    assert rig.raised() == []
