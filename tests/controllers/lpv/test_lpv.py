from dataclasses import replace

import numpy as np
import osqp
import pytest

from controllers.lpv.model import LpvEmbedding, Trajectory
from controllers.scheduling.station_model import StationModel
from domain.actuator import Actuator
from domain.clock import HOUR
from domain.errors import InputError
from domain.limits import Limits
from hydraulics.inp_file import open_network
from hydraulics.reduction import reduce_network
from tests.controllers.waterworks import closed_loop, controller_for, problem_for, town

NETWORK = town()
PROBLEM = problem_for(NETWORK)


def test_series_pipes_and_dead_ends_are_reduced_away():
    network = town("[JUNCTIONS]\nLANE 5 1\nFARM 5 1\n[PIPES]\nL1 CITY LANE 90 80 100\nL2 LANE FARM 90 80 100")
    reduction = reduce_network(network, [])
    assert {network.node_ids[node] for node in reduction.nodes} == {"OUT", "LIFT", "VILLAGE", "WELL", "LOW", "HIGH"}
    branches = {frozenset(np.array(network.link_ids)[row > 0]) for row in reduction.members.toarray()}
    assert {frozenset({"MAIN", "RISER"}), frozenset({"UP", "TOP"})} < branches
    assert (
        reduction.representatives[network.node_index["FARM"]] == reduction.representatives[network.node_index["CITY"]]
    )


def test_the_linear_model_predicts_epanet_at_other_shares():
    embedding = LpvEmbedding(StationModel(NETWORK, PROBLEM))
    here, there = (
        embedding.linearise(PROBLEM, Trajectory(np.array([0.0, HOUR]), np.full((2, 2), 2.0), np.array([shares])))
        for shares in ([0.7, 0.0, 0.2], [1.0, 0.5, 0.9])
    )
    moved = there.trajectory.shares[0] - here.trajectory.shares[0]
    for now, then in ((here.inflows, there.inflows), (here.cost, there.cost)):
        assert now.value[0] + now.by_share[0] @ moved == pytest.approx(then.value[0], rel=0.01)


def test_each_replan_is_one_qp_on_a_solver_that_was_set_up_once(monkeypatch):
    setups, setup = [], osqp.OSQP.setup
    monkeypatch.setattr(osqp.OSQP, "setup", lambda *given, **named: setups.append(setup(*given, **named)))
    plans = closed_loop(NETWORK, controller_for(NETWORK, "lpv"), PROBLEM, 2, HOUR // 2)
    assert [plan.details["qp_count"] for plan in plans[1:]] == [1, 1, 1]
    assert len(setups) == 1


def test_a_rolling_plan_ends_where_it_began_and_a_safety_level_holds_it_up():
    free, safe = (
        controller_for(NETWORK, "lpv", **more).plan(PROBLEM) for more in ({}, {"safety_levels_m": {"LOW": 2.4}})
    )
    assert free.trace.tank_levels["LOW"][-1] == pytest.approx(2.5, abs=0.15)
    assert free.trace.tank_levels["LOW"].min() < 1.5 < 2.0 < safe.trace.tank_levels["LOW"].min()


def test_a_pressure_limit_keeps_the_planned_level_up():
    plan = controller_for(NETWORK, "lpv").plan(replace(PROBLEM, limits=Limits(min_pressure_at={"CITY": 32.0})))
    assert plan.violations == ()
    assert np.array(plan.memory["levels"])[:, 0].min() > 1.9


def test_smoothing_calms_a_flow_setpoint():
    problem = problem_for(NETWORK, [Actuator("BOOST", "flow", 0.001, 0.012)])
    plans = (controller_for(NETWORK, "lpv", smoothing=weight).plan(problem) for weight in (0, 50))
    rough, smooth = (np.abs(np.diff(plan.trace.pump_flows["BOOST"])).max() for plan in plans)
    assert smooth < rough / 2


def test_an_unknown_tank_is_named():
    with pytest.raises(InputError, match="safety_levels_m names MID"):
        controller_for(NETWORK, "lpv", safety_levels_m={"MID": 1})


def test_richmond_with_its_check_valves_and_its_full_tank(shared):
    network = open_network(shared / "data/networks/Richmond_skeleton.inp")
    plan = controller_for(network, "lpv").plan(problem_for(network, limits=Limits(max_starts_per_day=6)))
    assert (plan.method, plan.violations) == ("lpv", ())
