"""When the search stops, what its workers share, and the skeleton that it takes for a large network."""

import math
import time
from dataclasses import replace
from multiprocessing import Pipe

import numpy as np
import pytest

from controllers.slp import skeleton_search
from controllers.slp.controller import SlpController
from controllers.slp.exchange import Exchange, Incumbent
from controllers.slp.initial_guess import first_trial
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import Schedule
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.stopping import StoppingRule
from controllers.verification import verify
from controllers.worker_process import running, started_early
from domain.actuator import CLOSED, Actuator, Setpoint
from domain.limits import Limits
from domain.problem import Effort, End, Problem
from domain.state import State
from hydraulics.simulator import Simulator
from tests.controllers.slp.random_networks import DAY_NIGHT
from tests.hydraulics.test_skeleton import town

PROBLEM = Problem(State(0.0), DAY_NIGHT, (Actuator("pump"),), Limits(), end=End("levels", {"tower": 2.0}))


def test_a_search_goes_on_past_its_usual_time_only_with_no_safe_plan_or_after_a_large_gain(monkeypatch):
    rule = StoppingRule(100, 110, 150)
    assert rule.deadline == 150
    rule.has_safe_plan = True
    monkeypatch.setattr(time, "monotonic", lambda: 108)
    rule.note_gain(0.002)
    assert rule.deadline == 110
    rule.note_gain(0.02)
    assert rule.deadline == 112
    monkeypatch.setattr(time, "monotonic", lambda: 140)
    rule.note_gain(0.02)
    assert rule.deadline == 150


@pytest.mark.parametrize(
    ("changes", "deadline"),
    [({"effort": Effort(60)}, 60), ({"effort": Effort(rounds=3)}, math.inf), ({"closed_loop": True}, math.inf)],
)
def test_a_time_limit_is_used_whole_and_rounds_and_closed_loops_ignore_the_clock(changes, deadline):
    rule = StoppingRule.of(town(), replace(PROBLEM, **changes), 0)
    rule.has_safe_plan = True
    assert rule.deadline == deadline


def test_a_workers_best_schedule_reaches_the_other_workers_once():
    (near_1, far_1), (near_2, far_2) = Pipe(), Pipe()
    first = Exchange([near_1, near_2])
    for score in (5, 7, 3):
        far_1.send(Incumbent(score, Schedule((), np.zeros(0)), 0))
    assert [far_2.recv().score for _ in range(2)] == [5, 3]
    assert first.take().score == 3 and first.take() is None
    first.offer(Incumbent(4, Schedule((), np.zeros(0)), 0))
    first.offer(Incumbent(2, Schedule((), np.zeros(0)), 0))
    assert far_1.recv().score == far_2.recv().score == 2
    far_1.close()
    far_2.close()
    first.wait(math.inf)


def doubled(pipe, number):
    pipe.send(2 * number)


def test_a_worker_that_was_started_early_does_the_work_and_closes_its_pipe():
    with started_early(1, "math"), running(doubled, 21) as pipe:
        assert pipe.recv() == 42
        with pytest.raises(EOFError):
            pipe.recv()


@pytest.mark.parametrize("least_pressure", [0, 16.5])
def test_a_plan_from_the_skeleton_keeps_the_limits_of_a_dead_end(monkeypatch, least_pressure):
    network = town()
    problem = replace(PROBLEM, limits=Limits(min_pressure_at={"farm": least_pressure}), effort=Effort(rounds=2))
    whole = SlpController(network).plan(problem)
    monkeypatch.setattr(skeleton_search, "_FROM_NODES", 0)
    sizes = []
    monkeypatch.setattr(
        skeleton_search,
        "ParallelSearch",
        lambda one, *size, search=skeleton_search.ParallelSearch: sizes.append(len(one.node_ids)) or search(one, *size),
    )
    plan = SlpController(network).plan(problem)
    proof = verify(Simulator(network), problem, plan.setpoints, "test")
    assert len(sizes) == 1 and sizes[0] < 7
    assert plan.violations == proof.violations == ()
    assert plan.bill.cost == pytest.approx(proof.bill.cost) == pytest.approx(whole.bill.cost, rel=0.02)


def test_the_last_plan_is_the_first_guess_even_with_no_pumping_left_in_it():
    network, problem = town(), replace(PROBLEM, horizon=3600, end=End(), closed_loop=True)
    idle = verify(Simulator(network), problem, [Setpoint(0.0, "pump", CLOSED)], "slp")
    problem = replace(problem, previous=idle)
    assert not first_trial(SchedulingProblem(problem, SimulatorCache(network, problem)), 300).replay.pump_running.any()
