import json

import pytest

from adapters.plant.outstations import Telemetry
from service.studies.options import StudyOptions
from service.studies.simulation.run import simulate
from service.studies.simulation.scenario import Scenario
from service.studies.sweep.cases import list_cases
from tests.command_line import WORKS, watermaster, write


@pytest.fixture
def network(tmp_path):
    return write(tmp_path / "works.inp", WORKS)


def test_a_run_says_what_telemetry_it_had(network, tmp_path):
    flags = "--telemetry", "15min", "--command-delay", "90s", "--restamp", "--deadband", 0.02, "--loss", 0.1
    out = tmp_path / "out"
    result = watermaster("simulate", network, "--out", out, "--hours", 1, "--method", "hysteresis", "--seed", 4, *flags)
    assert "every 15 min" in result.said and "90 s late" in result.said and "10% of reports" in result.said
    assert json.loads((out / "summary.json").read_text())["telemetry"] == {
        "interval_seconds": 900,
        "command_delay_seconds": 90,
        "restamped": True,
        "deadband": 0.02,
        "loss": 0.1,
        "seed": 4,
    }


def test_a_command_reaches_the_plant_after_its_delay(network):
    options = StudyOptions(network, method="hysteresis", hours=1, out_of_service=["P1"])
    late = simulate(Scenario(options, telemetry=Telemetry(command_delay=240))).run
    stops = [point.time - late.start for point in late.setpoints if (point.link, point.setting) == ("P1", "closed")]
    assert 240 <= stops[0] <= 360


def test_seeds_are_worth_sweeping_where_only_the_telemetry_is_random(network):
    cases = list_cases(Scenario(StudyOptions(network), telemetry=Telemetry(interval=900)), 2, None, ())
    assert [(case.seed, case.scenario.telemetry.interval) for case in cases] == [(0, 900), (1, 900)]


@pytest.mark.parametrize("command", ["simulate", "plant"])
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--telemetry", "15"), '--telemetry: "15" is not a duration'),
        (("--telemetry", "1ms"), "from 1 s to 24 h"),
        (("--command-delay", "-4min"), "--command-delay"),
        (("--loss", "5"), "--loss is a share"),
        (("--deadband", "nan"), "--deadband is a share"),
        (("--restamp",), "add --telemetry or --deadband"),
        (("--seed", "-1"), "seed"),
    ],
)
def test_bad_telemetry_is_refused_by_name(network, tmp_path, command, flags, words):
    result = watermaster(command, network, *(("--out", tmp_path / "out") if command == "simulate" else ()), *flags)
    assert result.status == 2 and words in result.said
