"""Networks that the planner was not built on, and limits that it cannot keep."""

import re
from dataclasses import replace

import pytest

from controllers.evaluation.ranking import rank_key
from controllers.slp.controller import SlpController
from controllers.slp.direct_search import direct_search
from controllers.slp.initial_guess import first_trial
from controllers.slp.problem import SchedulingProblem
from controllers.slp.replanning import ReplanningPolicy
from controllers.slp.simulator_cache import SimulatorCache
from domain.actuator import CLOSED, OPEN, Actuator
from domain.clock import DAY, HOUR
from domain.limits import Hold, Limits
from domain.plan import Violation
from domain.problem import Effort, End, Problem
from domain.state import State
from hydraulics.inp_file import parse_network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import Simulator
from tests.controllers.slp.random_networks import DAY_NIGHT, known_case

# The pump gives 20 L/s against 30 m, and the tank holds 78.5 m3 in each metre.
VILLAGE = """
[JUNCTIONS]
 out 0 0
 street 5 {demand}
[RESERVOIRS]
 well 0
[TANKS]
 tower 30 2 0 4 10 0
[PIPES]
 rise out tower 10 300 130
 main tower street 10 300 130
[PUMPS]
 pump well out HEAD curve
[CURVES]
 curve 20 30
[OPTIONS]
 Units LPS
[END]
"""


def plan_village(demand, horizon=DAY, **limits):
    network = parse_network(VILLAGE.format(demand=demand), "village.inp")
    problem = Problem(
        State(0.0), DAY_NIGHT, (Actuator("pump"),), Limits(**limits), horizon=horizon, end=End("levels", {"tower": 2.0})
    )
    return SlpController(network).plan(replace(problem, effort=Effort(rounds=1)))


@pytest.mark.parametrize(
    "seed", [seed if seed in (3, 78) else pytest.param(seed, marks=pytest.mark.soak) for seed in range(200)]
)
def test_a_schedule_that_is_known_to_be_feasible_is_matched(seed):
    case = known_case(seed)
    for rounds in (1, 8):  # one is enough for most, and keeps the test short
        plan = SlpController(case.network).plan(replace(case.problem, effort=Effort(rounds=rounds)))
        if rank_key(plan) <= rank_key(case.known):
            break
    assert plan.violations == ()
    assert plan.bill.cost <= 1.001 * case.known.bill.cost


def test_a_pump_of_constant_power_is_stopped_by_day_with_no_derivatives():
    network = parse_network(VILLAGE.format(demand=3).replace("HEAD curve", "POWER 1.2"), "village.inp")
    problem = Problem(State(0.0), DAY_NIGHT, (Actuator("pump"),), end=End("levels", {"tower": 2.0}))
    first = first_trial(SchedulingProblem(problem, SimulatorCache(network, problem)), 300)
    *_, last = direct_search(first, lambda: False)
    assert last.plan.violations == ()
    assert last.plan.bill.cost < 0.7 * first.plan.bill.cost


def test_with_no_starts_a_pump_may_run_throughout():
    plan = plan_village(15, max_starts_per_day=0)
    assert plan.violations == ()
    assert [point.setting for point in plan.setpoints] == [OPEN]


def test_a_snapshot_that_epanet_cannot_solve_does_not_end_the_search(monkeypatch):
    snapshot, calls = Simulator.snapshot, iter(range(10**6))

    def fail_at_first(*arguments):
        if not next(calls):
            raise HydraulicsError("Error 110")
        return snapshot(*arguments)

    monkeypatch.setattr(Simulator, "snapshot", fail_at_first)
    assert plan_village(5).violations == ()


def test_a_zone_that_draws_more_than_its_pumps_give_is_named():
    plan = plan_village(31, horizon=6 * HOUR)
    assert plan.notes == ("Zone tower draws 31.0 L/s on average, and its pumps (pump) can give 20.0 L/s.",)


def test_a_pump_that_must_stay_off_is_part_of_the_cause():
    plan = plan_village(15, horizon=6 * HOUR, holds=(Hold("pump", CLOSED, 0, 3 * HOUR),))
    (cause,) = plan.details["causes"]
    assert "can give 10.0 L/s. That counts the time for which pump must stay off." in cause


def test_a_pressure_that_a_full_tank_cannot_give_is_named():
    (cause,) = plan_village(5, horizon=2 * HOUR, min_pressure=35).details["causes"]
    assert re.match(r"Node street needs 35\.0 m, and gets only 29\.0 m", cause)


def test_the_least_cost_is_estimated_below_a_plan_that_few_starts_hold_back():
    # By day the village draws 504 m3, of which the tank holds 314.
    free, held_back = plan_village(10), plan_village(10, max_starts_per_day=1)
    assert free.details["least_cost_estimate"] == pytest.approx(free.bill.cost, rel=0.01)
    assert held_back.bill.cost > 1.03 * free.bill.cost
    assert 0.9 * free.bill.cost < held_back.details["least_cost_estimate"] < 1.01 * free.bill.cost
    assert "not a bound" in held_back.notes[-1]


def test_a_closed_loop_searches_again_for_a_failed_limit_only_after_some_hours():
    policy, plan = ReplanningPolicy(), plan_village(5, horizon=HOUR)
    failed = replace(plan, violations=(Violation("low-level", "tower", 0.0, 0.0, 1.0, ""),))
    known = []
    for hour in range(5):
        problem = Problem(State(float(hour * HOUR)), DAY_NIGHT, (), closed_loop=True, previous=plan)
        policy.rounds(problem)
        known.append(bool(policy.unrepaired(problem)))
        policy.record(problem, failed)
    assert known == [False, True, True, False, True]
