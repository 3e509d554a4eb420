import csv
import json
import pickle
import subprocess
import sys

import pytest

from hydraulics.disturbances import Burst, Disturbances, FireFlow, PumpFailure
from service.studies.options import StudyOptions
from service.studies.simulation.run import simulate
from service.studies.simulation.scenario import Scenario, parse_incidents
from tests.command_line import WORKS, watermaster, write


@pytest.fixture
def network(tmp_path):
    return write(tmp_path / "works.inp", WORKS)


@pytest.mark.parametrize(("end", "hours"), [("priced", 28), pytest.param("start", 24, marks=pytest.mark.soak)])
def test_the_referee_agrees_with_what_was_applied(shared, network, tmp_path, end, hours):
    flags = [str(word) for word in ("--hours", hours, "--end", end, "--max-starts", 2, "--min-pressure", 20)]
    result = watermaster("simulate", network, "--out", tmp_path / "out", "--period", "4h", *flags)
    assert result.status == 0, result.said
    referee = [sys.executable, shared / "referee.py", network, tmp_path / "out/schedule.csv", *flags]
    verdict = json.loads(subprocess.run(referee, capture_output=True).stdout)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert verdict["faults"] == [] and verdict["saving_percent"] > 10
    assert summary["cost"] == pytest.approx(verdict["schedule"]["cost"], rel=0.002)
    assert (summary["hours_on_rung"], summary["guard_actions"]) == ({"plan": hours}, 0)


def test_a_run_that_prices_stored_water_does_not_end_in_debt_for_it(tmp_path):
    """With days of water in store, plans that never end would stop pumping, and the run be charged the dearest rate."""
    roomy = WORKS.replace("T1 35 2.5 0.5 5 14", "T1 35 3.9 0.5 5 60").replace("ABOVE 4", "ABOVE 4.9")
    outcome = simulate(Scenario(StudyOptions(write(tmp_path / "works.inp", roomy), hours=30), period="6h"))
    assert outcome.saving_percent > 0


def test_a_disturbed_run_keeps_its_tank_and_repeats_with_its_seed(network):
    options = StudyOptions(network, method="hysteresis", hours=12)
    errors = Disturbances(seed=3, demand_error=0.2, sensor_noise=0.01, roughness_error=0.1)
    first, second = (simulate(pickle.loads(pickle.dumps(Scenario(options, errors)))) for _ in range(2))
    assert first.run.setpoints == second.run.setpoints and not first.run.violations
    assert first.replay.demand.mean() == pytest.approx(first.today_replay.demand.mean(), rel=0.02)


def test_a_pump_that_is_out_of_service_stays_stopped(network, tmp_path):
    flags = "--method", "hysteresis", "--hours", 4, "--out-of-service", "P1"
    assert watermaster("simulate", network, "--out", tmp_path / "out", *flags).status == 0
    with (tmp_path / "out/schedule.csv").open() as file:
        assert {row["setting"] for row in csv.DictReader(file) if row["link"] == "P1"} == {"closed"}


def test_incidents_are_read_in_hours_and_litres():
    assert parse_incidents(["P1@2:3"], ["a:b=40@1"], ["n=10"]) == (
        PumpFailure("P1", 7200, 10800),
        Burst("a:b", 0.04, 3600),
        FireFlow("n", 0.01, 0),
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--period", "soon"], "--period"),
        (["--period", "30h"], "--period"),
        (["--burst", "town@3"], "NODE=L/s"),
        (["--pump-failure", "P9@3"], 'no pump "P9"'),
        (["--demand-error", "10"], "such as 0.1"),
    ],
)
def test_a_bad_option_is_named(network, tmp_path, flags, words):
    result = watermaster("simulate", network, "--out", tmp_path / "out", *flags)
    assert result.status == 2 and words in result.said
