import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controllers.robust import controller as module
from controllers.solvers.quadratic_program import Piqp
from domain.clock import HOUR
from domain.forecast import DemandForecast
from domain.series import Steps
from tests.controllers.waterworks import controller_for, problem_for, town

NETWORK = town()
PROBLEM = problem_for(NETWORK, horizon=12 * HOUR)


@pytest.fixture(scope="module")
def first():
    return controller_for(NETWORK, "robust").plan(PROBLEM)


def replanned(first, network=NETWORK, settings=None, **changes):
    problem = replace(PROBLEM, memory=json.loads(json.dumps(first.memory)), **changes)
    return controller_for(network, "robust", **(settings or {})).plan(problem)


def test_the_fit_finds_the_tanks_areas_and_gives_a_guarantee(first):
    by_flow = np.array(first.memory["fit"]["by_flow"])
    assert by_flow == pytest.approx(
        np.array([[1, -1], [0, 1]]) / (np.pi * np.array([[8**2], [5**2]])), rel=0.1, abs=2e-4
    )
    assert (first.details["guarantee"], first.notes) == (True, ())


def test_the_fit_is_kept_over_a_restart_until_the_network_changes(first, monkeypatch):
    def refuse(*_):
        raise LookupError

    monkeypatch.setattr(module, "fit_surrogate", refuse)
    assert replanned(first).setpoints == first.setpoints
    with pytest.raises(LookupError):
        replanned(first, town("[DEMANDS]\nCITY 16 day"))


def test_the_forecasts_band_widens_the_box_until_the_guarantee_is_off(first):
    mean, low, high = ({"HIGH": Steps.constant(factor)} for factor in (1.0, 0.0, 3.5))
    plan = replanned(first, forecast=DemandForecast(mean, low, high))
    assert (plan.method, plan.details["guarantee"], plan.violations) == ("robust", False, ())
    assert "The guarantee is off" in plan.notes[0]
    assert "HIGH" in plan.notes[0]


def test_nominal_mpc_claims_no_guarantee(first):
    plan = replanned(first, settings={"policy": "nominal"})
    assert (plan.details["guarantee"], plan.violations) == (False, ())


def test_level_rules_stand_in_for_a_solver_that_fails(first, monkeypatch):
    monkeypatch.setattr(Piqp, "solve", lambda _, program: np.full(len(program.gradient), np.nan))
    plan = replanned(first)
    assert (plan.method, plan.violations) == ("hysteresis", ())
    assert "level rules apply" in plan.notes[-1]


def test_feedback_holds_the_limits_of_randers_where_nominal_mpc_does_not(shared):
    script = Path(__file__).resolve().parents[3] / "benchmarks" / "randers.py"
    options = ["--table", "1", "--days", "1", "--set", "extreme", "--method", "robust", "--method", "nominal", "--json"]
    robust, nominal = json.loads(subprocess.check_output([sys.executable, script, *options]))
    assert set(robust) == {"set", "method", "daily_cost", "violations", "step_seconds"}
    assert robust["violations"] == 0 < nominal["violations"]
