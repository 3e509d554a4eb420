from dataclasses import replace

import numpy as np
import pytest

from domain.actuator import Actuator, Setpoint
from domain.clock import HOUR
from service.api.views.operation import plan_view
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
