from dataclasses import replace

import pytest

from controllers.verification import verify
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint
from domain.clock import DAY, HOUR
from domain.limits import Hold, Limits
from domain.prices import Prices
from domain.problem import End, Problem
from domain.series import Steps
from domain.state import State
from hydraulics.simulator import Simulator
from tests.networks import town

ACTUATORS = (Actuator("small"), Actuator("valve", "pressure", 0, 40, max_travel=2))
PROBLEM = Problem(State(0.0), Prices(Steps.constant(0.1)), ACTUATORS)
TWO_RUNS = [Setpoint(hour * HOUR, "small", setting) for hour, setting in enumerate([OPEN, CLOSED, OPEN, CLOSED])]


def faults(setpoints=TWO_RUNS, problem=PROBLEM, **limits):
    plan = verify(Simulator(town(), ACTUATORS), replace(problem, limits=Limits(**limits)), setpoints, "test")
    return [(fault.kind, fault.where) for fault in plan.violations]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, []),
        ({"max_starts_per_day": 2}, []),
        ({"max_starts_per_day": 1}, [("starts", "small")]),  # the day repeats, so running at 00:00 is a start
        ({"min_run": 2 * HOUR}, [("run-time", "small")]),
        ({"min_rest": 2 * HOUR}, [("rest-time", "small")]),
        ({"min_level": {"east": 2.4}}, [("low-level", "east")]),
        ({"max_level": {"east": 3.0}}, [("high-level", "east")]),
        ({"min_pressure": 26}, [("low-pressure", "north")]),
        ({"max_pressure_at": {"valley": 25}}, [("high-pressure", "valley")]),
        ({"max_flow": {"main": 0.05}}, [("high-flow", "main")]),
        ({"min_flow": {"small": 0.005}}, []),  # a stopped pump is not under its least flow
        ({"holds": (Hold("small", CLOSED, 1.5 * HOUR, 5 * HOUR),)}, [("hold", "small")]),
        ({"holds": (Hold("small", CLOSED, HOUR, 2 * HOUR),)}, []),
    ],
    ids=str,
)
def test_each_limit(limits, expected):
    assert faults(**limits) == expected


def test_a_closed_loop_counts_the_starts_before_it():
    state = State(0.0, settings={"small": OPEN}, starts={"small": (1.5 * HOUR - DAY, -HOUR)})
    live = replace(PROBLEM, state=state, closed_loop=True)
    assert faults(problem=live, max_starts_per_day=2) == []
    later = replace(live, state=replace(state, starts={"small": (2.5 * HOUR - DAY, -HOUR)}))
    assert faults(problem=later, max_starts_per_day=2) == [("starts", "small")]


def test_travel():
    assert faults([Setpoint(0, "valve", 30.0), Setpoint(HOUR, "valve", 27.0)]) == [("travel", "valve")]


def test_running_dry_is_told_in_full():
    off = [Setpoint(0, "big", CLOSED)]
    found = faults(off, replace(PROBLEM, end=End("levels", {"east": 2.5})))
    assert {("low-level", "east"), ("low-level", "west"), ("end-level", "east"), ("cut-off", "")} <= set(found)
