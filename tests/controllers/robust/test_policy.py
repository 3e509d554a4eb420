from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.robust.policy import UncertainLinearModel
from controllers.robust.program import PolicyProgram
from controllers.solvers.errors import SolverError
from controllers.solvers.quadratic_program import Piqp

STEPS = 10


def each_step(values):
    return np.array([values] * STEPS, float)


MODEL = UncertainLinearModel(
    start_levels=np.array([1.0, 1.0]),
    state_matrix=each_step([[0.95, 0.05], [0.1, 0.9]]),
    input_matrix=each_step([[0.5, -0.1], [0.0, 0.6]]),
    drift=each_step([-0.2, -0.25]),
    box=each_step([0.07, 0.09]),
    box_by_flow=each_step([[0.03, 0], [0, 0]]),
    low=each_step([0.6, 0.6]),
    high=each_step([1.4, 1.4]),
    min_flows=each_step([0, 0]),
    max_flows=each_step([1, 1]),
    prices=np.outer([1, 1, 3, 3, 3, 1, 1, 3, 3, 3], [1.0, 1.0]),
    lift=np.array([20.0, 10.0]),
    lift_by_level=np.eye(2),
    lift_by_flow=np.diag([2.0, 0.0]),
    areas=np.ones(2),
    end_levels=np.full(2, -np.inf),
)


@cache
def policy_with(ages, tightening=0.0):
    return PolicyProgram(STEPS, 2, 2, ages, tightening).solve(MODEL)


def follow(policy, corners):
    """The levels and flows that the policy gives, step by step, against these disturbances."""
    levels, flows, answering = [MODEL.start_levels], [], []  # of each: its step, its size, and what is left of it
    for k, corner in enumerate(corners):
        answers = [policy.feedback[origin, k - origin - 1] @ size for origin, size, _ in answering]
        flows.append(policy.flows[k] + sum(answers))
        disturbance = corner * (MODEL.box[k] + MODEL.box_by_flow[k] @ flows[-1])
        levels.append(
            MODEL.state_matrix[k] @ levels[-1] + MODEL.input_matrix[k] @ flows[-1] + MODEL.drift[k] + disturbance
        )
        answering = [
            (origin, size, MODEL.state_matrix[k] @ left + MODEL.input_matrix[k] @ answer)
            for (origin, size, left), answer in zip(answering, answers, strict=True)
        ]
        if len(answering) == policy.feedback.shape[1]:
            disturbance = disturbance + answering.pop(0)[2]
        answering.append((k, disturbance, disturbance))
    return np.array(levels), np.array(flows)


@pytest.mark.parametrize("ages", [1, 3, STEPS])
@given(corners=st.lists(st.tuples(*[st.sampled_from([-1, 1])] * 2), min_size=STEPS, max_size=STEPS))
def test_levels_and_flows_keep_their_limits_at_the_corners_of_the_box(ages, corners):
    levels, flows = follow(policy_with(ages), np.array(corners))
    assert 0.6 - 1e-4 <= levels.min() <= levels.max() <= 1.4 + 1e-4
    assert -1e-4 <= flows.min() <= flows.max() <= 1 + 1e-4


def test_the_same_flows_without_feedback_would_not():
    policy = policy_with(STEPS)
    assert follow(replace(policy, feedback=0 * policy.feedback), -np.ones((STEPS, 2)))[0].min() < 0.5


@pytest.mark.parametrize("boxes", [0, 1, 1.5, 2])
def test_tightening_keeps_that_many_boxes_from_the_limit(boxes):
    assert MODEL.levels(policy_with(0, boxes).flows)[:, 1].min() == pytest.approx(0.6 + boxes * 0.09, abs=1e-3)


def test_the_condensed_cost_is_the_sum_of_the_steps():
    flows = np.random.default_rng(0).random((STEPS, 2))
    lifts = MODEL.lift + MODEL.levels(flows)[:-1] + flows @ MODEL.lift_by_flow
    hessian, gradient = MODEL.cost_terms()
    assert flows.ravel() @ (hessian @ flows.ravel() / 2 + gradient) == pytest.approx(
        (MODEL.prices * flows * lifts).sum()
    )


def test_a_box_too_wide_to_answer_softens_the_levels_but_not_the_flows():
    horizon_model = replace(MODEL, box=8 * MODEL.box)
    levels, flows = PolicyProgram(STEPS, 2, 2, STEPS).solve(horizon_model).excess(horizon_model)
    assert levels.max() > 0.1
    assert flows < 1e-3


def test_a_wrong_answer_from_the_solver_is_not_passed_on(monkeypatch):
    solve = Piqp.solve
    monkeypatch.setattr(Piqp, "solve", lambda *arguments: 1.2 * solve(*arguments))
    with pytest.raises(SolverError):
        PolicyProgram(STEPS, 2, 2, 2).solve(MODEL)
