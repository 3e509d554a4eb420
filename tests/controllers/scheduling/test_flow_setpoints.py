from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.scheduling.flow_setpoints import Headroom, flow_setpoints
from controllers.scheduling.stages import Stage
from domain.actuator import CLOSED, OPEN, Actuator
from domain.clock import DAY, HOUR
from domain.limits import Hold, Limits
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.state import State

EDGES = HOUR * np.arange(25.0)
ONE = [Stage({"A": CLOSED}, 0.0), Stage({"A": OPEN}, 0.04)]
TWO = [
    Stage({"A": CLOSED, "B": CLOSED}, 0.0),
    Stage({"A": OPEN, "B": CLOSED}, 0.04),
    Stage({"A": OPEN, "B": OPEN}, 0.06),
]
SPEEDS = [Stage({"A": CLOSED}, 0.0), Stage({"A": 0.8}, 0.02), Stage({"A": 1.0}, 0.04)]


def setpoints(stages, flows, state=None, headroom=None, travel=None, **limits):
    pumps = (Actuator("A", max_travel=travel), Actuator("B"))
    problem = Problem(
        state or State(0.0), Prices(Steps.constant(1.0)), pumps, Limits(**limits), closed_loop=bool(state)
    )
    return flow_setpoints(problem, stages, EDGES[: len(flows) + 1], np.array(flows), headroom)


def runs(points, link="A"):
    own = [(point.time, point.setting) for point in points if point.link == link]
    return [(since, until) for (since, setting), (until, _) in pairwise([*own, (DAY, CLOSED)]) if setting != CLOSED]


def test_part_steps_join_the_run_between_them():
    assert runs(setpoints(ONE, [0, 0.01, 0.04, 0.02, 0])) == [(1.75 * HOUR, 3.5 * HOUR)]


def test_the_second_pump_makes_up_what_the_first_cannot():
    points = setpoints(TWO, [0.05, 0])
    assert (runs(points, "A"), runs(points, "B")) == ([(0, HOUR)], [(HOUR / 2, HOUR)])


def test_a_speed_is_interpolated_and_runs_part_time_under_its_least():
    points = setpoints(SPEEDS, [0.03, 0.01, 0])
    assert [(p.time, p.setting) for p in points] == [(0, pytest.approx(0.9)), (HOUR, 0.8), (1.5 * HOUR, CLOSED)]


def test_a_setting_moves_no_further_than_its_travel():
    speeds = [point.setting for point in setpoints(SPEEDS, [0.02, 0.04, 0.04, 0.04], travel=0.08)]
    assert speeds == pytest.approx([0.8, 0.88, 0.96, 1.0])


def test_fewer_starts_keep_the_volume():
    found = runs(setpoints(ONE, [0.02] * 24, max_starts_per_day=3))
    assert len(found) <= 3
    assert sum(until - since for since, until in found) == pytest.approx(DAY / 2, abs=60)


def test_runs_are_joined_towards_the_side_that_has_room():
    flows, none, plenty = [0.04, 0, 0, 0.04, 0], np.zeros(6), np.full(6, 1000.0)
    assert runs(setpoints(ONE, flows, headroom=Headroom(plenty, none), max_starts_per_day=1)) == [(0, 2 * HOUR)]
    assert runs(setpoints(ONE, flows, headroom=Headroom(none, plenty), max_starts_per_day=1)) == [(2 * HOUR, 4 * HOUR)]


def test_a_pump_with_no_start_left_keeps_running_instead():
    state = State(0.0, settings={"A": OPEN}, starts={"A": (-2.0 * HOUR, -HOUR)}, switched_at={"A": -HOUR})
    assert runs(setpoints(ONE, [0, 0, 0.04, 0], state, max_starts_per_day=2)) == [(0, HOUR)]


def test_a_hold_comes_first():
    assert runs(setpoints(ONE, [0.04, 0.04, 0], holds=(Hold("A", CLOSED, 600, 1800),))) == [(0, 600), (1800, 2 * HOUR)]


@given(
    flows=st.lists(st.sampled_from([0, 0.001, 0.015, 0.04, 0.045, 0.06]), min_size=24, max_size=24),
    most=st.integers(0, 6),
    least_run=st.sampled_from([0, 1800, 7200]),
    least_rest=st.sampled_from([0, 2700]),
    past=st.lists(st.integers(-DAY + 1, -600), max_size=6, unique=True),
    running=st.booleans(),
)
def test_any_flows_keep_the_start_run_and_rest_limits(flows, most, least_run, least_rest, past, running):
    now = OPEN if running else CLOSED
    state = State(0.0, 0, {}, {"A": now, "B": now}, {}, dict.fromkeys("AB", tuple(past)), dict.fromkeys("AB", -300.0))
    points = setpoints(TWO, flows, state, max_starts_per_day=most, min_run=least_run, min_rest=least_rest)
    for pump in "AB":
        own = runs(points, pump)
        starts = [since for since, _ in own if since > 0 or not running]
        assert all(sum(start - DAY < other <= start for other in past + starts) <= most for start in starts)
        assert all(until - since + 300 * (since not in starts) >= least_run for since, until in own if until < DAY)
        assert all(later[0] - earlier[1] >= least_rest for earlier, later in pairwise(own))
