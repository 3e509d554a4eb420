from dataclasses import replace

import numpy as np
import pytest

from domain.actuator import Actuator, Setpoint
from domain.clock import HOUR
from domain.tariff import RepeatingPrices
from service.api.views.operation import plan_view
from service.api.views.running import running_pumps
from tests.service.api.harness import NOW, night_plan, open_hmi, run_a_cycle


@pytest.fixture
def hmi(tmp_path):
    hmi = open_hmi(tmp_path)
    run_a_cycle(hmi)
    return hmi


def reasons(hmi, *rows):
    """Each row is an hour, pump 10's setting from then on, and the tank's level then."""
    hours, settings, levels = zip(*rows, strict=True)
    times = NOW + HOUR * np.array(hours, float)
    setpoints = tuple(Setpoint(time, "10", setting) for time, setting in zip(times, settings, strict=True))
    trace = replace(night_plan().trace, times=times, tank_levels={"1": np.array(levels, float)}, demand=None)
    plan = replace(night_plan(), setpoints=setpoints, trace=trace)
    return [action.reason for action in plan_view(hmi, "p", plan).actions]


def test_each_switch_has_the_reason_that_the_plan_shows(hmi):
    day = [(0, "closed", 3), (1, "open", 3), (3, "closed", 5.9), (6, "open", 4), (7, "closed", 5), (15, "open", 0.7)]
    assert reasons(hmi, *day, (16, "closed", 2), (22, "open", 2), (23, "closed", 3)) == [
        "Pump 10 starts 01:00 to fill Tank 1 before the price rises at 07:00",
        "Pump 10 stops 03:00 because Tank 1 is near its upper limit of 6.0 m",
        "Pump 10 starts 06:00 to fill Tank 1 before the price rises at 07:00",
        "Pump 10 stops 07:00 as the price rises",
        "Pump 10 starts 15:00 because Tank 1 is near its lower limit of 0.6 m",
        "Pump 10 stops 16:00 until 22:00, when energy is cheaper",
        "Pump 10 starts 22:00 to fill Tank 1 while energy is cheap",
        "Pump 10 stops 23:00: the rest of the plan does without it",
    ]


def test_a_hold_is_the_reason_and_a_switch_that_is_due_is_listed_until_it_is_made(hmi):
    hmi.override("10", "open", NOW + HOUR)
    assert reasons(hmi, (0, "open", 3), (1, "open", 4)) == ["Pump 10 starts 00:00 because of an override"]
    hmi.publish("scan", settings={"10": "open"})
    assert reasons(hmi, (0, "open", 3), (1, "open", 4)) == []


def test_a_setting_is_given_in_an_operators_units(hmi):
    hmi.actuators["10"] = Actuator("10", "flow", 0, 0.05)
    assert reasons(hmi, (0, "closed", 3), (5, 0.03, 3), (7, 0.01, 4)) == [
        "Pump 10 starts 05:00 at 30 L/s to fill Tank 1",
        "Pump 10 goes to 10 L/s at 07:00 as the price rises",
    ]


def test_a_price_that_falls_is_never_said_to_rise(hmi):
    """At 09:00 it falls, but stays over the mean. The run begins in the peak, or in the cheap hours before it."""
    hmi.upload_prices(RepeatingPrices(HOUR * np.array([0.0, 8, 9, 10]), np.array([0.1, 3, 2, 0.1])))
    early, _ = reasons(hmi, (0, "closed", 3), (5, "open", 2), (7, "closed", 4), (23, "closed", 3))
    late, _ = reasons(hmi, (0, "closed", 3), (8.9, "open", 2), (22, "closed", 4), (23, "closed", 3))
    assert early == "Pump 10 starts 05:00 to fill Tank 1 before the price rises at 08:00"
    assert late == "Pump 10 starts 08:54 to fill Tank 1"


def test_a_pump_that_comes_back_from_maintenance_says_so(hmi):
    hmi.maintain("10", None, NOW + 5 * HOUR)
    assert reasons(hmi, (0, "closed", 3), (5, "open", 2), (6, "open", 3)) == [
        "Pump 10 starts 05:00 as maintenance ends"
    ]


def test_a_dear_run_names_the_limit_that_it_is_for(hmi):
    first, _ = reasons(hmi, (0, "closed", 4), (10, "open", 2), (12, "closed", 3), (20, "closed", 0.6))
    assert first == "Pump 10 starts 10:00 because Tank 1 comes down to its lower limit of 0.6 m at 20:00"


def test_a_running_pump_is_explained_by_whoever_commands_it(hmi):
    def why(**live):
        hmi.publish("scan", **live)
        (pump,) = running_pumps(hmi)
        return pump.reason

    assert running_pumps(hmi) == []
    assert why(time=NOW + 3 * HOUR, settings={"10": "open"}) == "Its PLC runs it"
    planned = why(supervised=frozenset({"10"}), commanded={"10": "open"})
    assert planned == "The plan runs it until 07:00 to fill Tank 1 before the price rises at 07:00"
    assert why(time=NOW + 8 * HOUR) is None
    assert why(objections={"10": "tank 1 is low"}) == "The guard keeps it running: tank 1 is low"
    assert "told to stop" in why(objections={}, commanded={"10": "closed"})
    hmi.override("10", "open", NOW + 9 * HOUR)
    assert why(commanded={"10": "open"}) == "An override keeps it running until 09:00"
