"""A change is named once, by its cause. An old model is no alarm."""

import pytest

from domain.clock import HOUR
from estimation.diagnosis.districts import find_districts
from estimation.state.estimator import Estimator
from hydraulics.disturbances import Burst, FireFlow, PumpDamage
from hydraulics.inp_file import parse_network
from tests.command_line import WORKS
from tests.estimation.rig import START, Rig, sensor, usual_sensors

NETWORK = parse_network(WORKS)
SENSORS = [*usual_sensors(NETWORK), sensor("pressure", "town"), sensor("flow", "V1"), sensor("power", "P1")]
AGED = {"pump_wear": 0.1, "roughness_error": 0.2, "demand_bias": 0.25, "sensor_noise": 0.005}


def aged(*incidents, period=1800):
    return Rig(NETWORK, SENSORS, period, incidents=incidents, **AGED)


def said(rig):
    return [event for event in rig.events if event.severity != "info"]


def test_meters_cut_the_network_into_districts():
    def districts(sensors):
        found = find_districts(NETWORK, Rig(NETWORK, sensors).site.sensors)
        return {each.name: (dict(each.meters), [*each.gauges]) for each in found}

    assert districts(SENSORS) == {
        "T1": ({"flow:P1": 1, "flow:P2": 1, "flow:V1": -1}, ["level:T1"]),
        "low": ({"flow:V1": 1}, []),
    }
    assert districts(usual_sensors(NETWORK)) == {"T1": ({"flow:P1": 1, "flow:P2": 1}, ["level:T1"])}
    assert districts([sensor("level", "T1")]) == {"T1": ({}, []), "low": ({}, [])}


def test_an_old_model_raises_nothing_and_nor_does_its_replacement():
    rig = aged()
    rig.run(24)
    learned = parse_network(WORKS.replace("big 35 42", "big 35 37.8").replace("town 5 10", "town 5 12.5"))
    rig.estimator = Estimator(rig.site, learned, [*rig.plant.actuators.values()], rig.plant.clock)
    rig.run(24)
    assert rig.raised() == []


def test_a_burst_is_named_once_with_its_size_and_cleared_when_it_is_mended():
    rig = aged(Burst("town", 0.004, 30 * HOUR, 38 * HOUR))
    rig.run(36)
    (alarm,) = said(rig)
    assert (alarm.kind, alarm.subject) == ("demand-gap", "T1") and "look for a leak" in alarm.message
    assert float(alarm.message.split("drawn ")[1].split()[0]) == pytest.approx(4, abs=1.5)
    (suspicion,) = rig.diagnosis.suspicions
    assert suspicion.raised and suspicion.zones == {"T1"} and abs(suspicion.since - START - 30 * HOUR) <= 4 * HOUR
    rig.run(12)
    assert [event.clears for event in rig.events if event.kind == "demand-gap"] == [False, True]


def test_one_odd_hour_is_no_leak():
    rig = aged(FireFlow("town", 0.01, 30 * HOUR, 30.5 * HOUR))
    rig.run(38)
    assert rig.raised() == []


def test_a_damaged_pump_is_named_and_its_meters_are_not():
    rig = aged(PumpDamage("P1", 0.1, 20 * HOUR))
    rig.run(44)
    assert rig.raised() == [("pump-off-curve", "P1")]
    assert int(said(rig)[0].message.split("% less head")[0].split()[-1]) == pytest.approx(10, abs=3)


@pytest.mark.parametrize(("tag", "offset"), [("pressure:out", -6.0), ("level:T1", -1.5)])
def test_a_shifted_sensor_is_not_taken_for_a_pump_or_a_leak(tag, offset):
    rig = aged()
    rig.run(24)
    rig.offsets[tag] = offset
    rig.run(12)
    assert rig.raised() == [("sensor-biased", tag)]


def test_a_pump_s_meter_that_reads_low_is_told_from_damage_by_the_water_balance():
    rig = aged()
    rig.run(24)
    for _ in range(36):
        rig.plant.command("P1", "open" if rig.plant.tank_levels()["T1"] < 4.3 else "closed")
        rig.offsets["flow:P1"] = -0.008 * (rig.plant.settings()["P1"] == "open")
        rig.cycle()
    assert rig.raised() == [("sensor-biased", "flow:P1")]


def test_a_clock_that_goes_back_raises_nothing():
    rig = aged(period=3600)
    rig.run(30)
    again = aged(period=3600)
    again.diagnosis = rig.diagnosis
    again.run(20)
    assert again.raised() == []


def test_a_stuck_gauge_keeps_its_alarm_while_the_water_passes_its_value():
    rig = Rig(NETWORK, [sensor("level", "T1", frozen_after="0 s"), *SENSORS[1:]], 900, **AGED)
    rig.run(24)
    rig.stuck["level:T1"] = 3.8
    rig.run(30)
    assert [event.clears for event in rig.events if event.subject == "level:T1"] == [False]
    rig.stuck.clear()
    rig.run(6)
    assert rig.diagnosis.distrusted_tags == frozenset()


def test_a_pump_that_can_no_longer_lift_the_water_is_named():
    rig = aged(PumpDamage("P1", 0.5, 20 * HOUR))
    rig.run(40)
    (alarm,) = [event for event in said(rig) if event.kind == "pump-off-curve"]
    assert alarm.subject == "P1" and "delivered nothing" in alarm.message
    assert rig.diagnosis.distrusted_tags == frozenset()


def test_a_meter_that_reads_nothing_is_no_stalled_pump():
    rig = aged()
    rig.run(24)
    rig.stuck["flow:P1"] = 0.0
    rig.run(16)
    assert ("pump-off-curve", "P1") not in rig.raised()
