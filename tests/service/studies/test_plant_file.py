import json

import pytest

import watermaster as package
from tests.command_line import WORKS, watermaster, write

SHORT = "--method", "hysteresis", "--hours", 6


def test_the_run_and_its_baseline_are_the_plants(tmp_path):
    model = write(tmp_path / "model.inp", WORKS)
    real = write(tmp_path / "real.inp", WORKS.replace("T1 35 2.5 0.5 5 14", "T1 39 2.5 0.5 5 11"))
    costs = {}
    for name, words in {"model": [model], "real": [real], "both": [model, "--plant", real]}.items():
        result = watermaster("simulate", *words, "--out", tmp_path / name, *SHORT)
        assert result.status in (0, 1), result.said
        costs[name] = json.loads((tmp_path / name / "summary.json").read_text())["baseline_cost"]
    assert costs["both"] == pytest.approx(costs["real"], rel=1e-3)
    assert costs["both"] != pytest.approx(costs["model"], rel=0.01)
    assert "The loop knows only model.inp" in result.said


def test_a_plant_with_other_ids_is_refused(tmp_path):
    model, real = write(tmp_path / "model.inp", WORKS), write(tmp_path / "real.inp", WORKS.replace("T1", "Tower"))
    result = watermaster("simulate", model, "--plant", real, "--out", tmp_path / "out", *SHORT)
    assert result.status == 2
    assert "it lacks the tanks T1" in result.said and "the model lacks its tanks Tower" in result.said


@pytest.mark.soak
def test_a_sweep_behind_slow_telemetry_runs_on_the_plant(tmp_path):
    model = write(tmp_path / "model.inp", WORKS)
    real = write(tmp_path / "real.inp", WORKS.replace("T1 35 2.5 0.5 5 14", "T1 39 2.5 0.5 5 11"))
    slow = "--telemetry", "15min", "--command-delay", "4min", "--restamp", "--deadband", 0.01, "--loss", 0.05
    result = watermaster(
        "simulate", model, "--plant", real, "--seeds", 2, "--workers", 1, *slow, "--out", tmp_path / "out", *SHORT
    )
    assert result.status in (0, 1), result.said
    runs = [json.loads(file.read_text()) for file in sorted(tmp_path.glob("out/*/summary.json"))]
    assert [run["telemetry"]["seed"] for run in runs] == [0, 1]
    alone = package.simulate(real, method="hysteresis", hours=6)
    assert [run["baseline_cost"] for run in runs] == pytest.approx([alone.baseline_cost] * 2, rel=1e-3)
