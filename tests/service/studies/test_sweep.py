import csv
import json
from pathlib import Path

import pytest

from hydraulics.disturbances import Disturbances
from service.studies.options import StudyOptions
from service.studies.simulation.scenario import Scenario
from service.studies.sweep.cases import list_cases
from tests.command_line import WORKS, watermaster, write

SHORT = "--hours", 2, "--horizon", "4h", "--demand-error", 0.1


@pytest.fixture
def simulate(tmp_path):
    network = write(tmp_path / "works.inp", WORKS)
    return lambda folder, *flags: watermaster("simulate", network, "--out", tmp_path / folder, *SHORT, *flags)


def table(folder):
    return list(csv.DictReader((folder / "study.csv").read_text().splitlines()))


def cost(folder):
    return json.loads((folder / "summary.json").read_text())["cost"]


def test_one_table_has_every_combination_and_a_failed_run_costs_no_other(simulate, tmp_path):
    flat = write(tmp_path / "flat.csv", "time,price\n00:00,1\n")
    double = write(tmp_path / "double.csv", "time,price\n00:00,2\n")
    flags = "--seeds", 2, "--seed", 3, "--methods", "hysteresis,equitable", "--tariffs", flat, "--tariffs", double
    result = simulate("study", *flags, "--workers", 2)
    assert result.status == 1
    assert "equitable did not finish" in result.said
    rows = table(tmp_path / "study")
    assert [(row["method"], row["tariff"], row["seed"]) for row in rows] == [
        (method, tariff, seed)
        for method in ("hysteresis", "equitable")
        for tariff in ("flat", "double")
        for seed in "34"
    ]
    assert [bool(row["error"]) for row in rows] == [False] * 4 + [True] * 4
    costs = [cost(tmp_path / "study" / row["folder"]) for row in rows[:4]]
    assert [float(row["cost"]) for row in rows[:4]] == pytest.approx(costs)
    assert costs[0] != costs[1]
    assert float(rows[2]["baseline_cost"]) == pytest.approx(2 * float(rows[0]["baseline_cost"]))

    simulate("alone", "--seed", 4, "--method", "hysteresis", "--tariff", double)
    assert cost(tmp_path / "alone") == pytest.approx(costs[3])


def test_a_dask_cluster_gives_the_same_as_a_run_here(simulate, tmp_path, missing):
    try:
        from distributed import LocalCluster
    except ImportError:
        missing("the dask extra")
    own = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path / "dask")}
    with LocalCluster(n_workers=1, threads_per_worker=1, scheduler_port=0, **own) as cluster:
        result = simulate("study", "--method", "hysteresis", "--seeds", 2, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 2
    assert result.status == 0, result.said
    simulate("alone", "--method", "hysteresis", "--seed", 1)
    assert float(table(tmp_path / "study")[1]["cost"]) == pytest.approx(cost(tmp_path / "alone"))


def test_a_scheduler_that_is_not_there_is_named(simulate, free_port, monkeypatch):
    monkeypatch.setattr("service.studies.sweep.executors._CONNECT_SECONDS", 0.3)
    result = simulate("study", "--scheduler", f"tcp://127.0.0.1:{free_port()}")
    assert result.status == 2
    assert "Dask" in result.said


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--seeds", 0], "--seeds"),
        (["--seeds", 20_000], "the limit is"),
        (["--seeds", 2, "--demand-error", 0], "the same run"),
        (["--seeds", 2, "--workers", 0], "--workers"),
        (["--methods", "slp,magic"], "magic"),
        (["--methods", "slp", "--method", "lpv"], "not both"),
        (["--tariffs", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_stops_the_study_before_any_run(simulate, tmp_path, flags, words):
    result = simulate("study", *flags)
    assert result.status == 2
    assert words in result.said
    assert not list(tmp_path.glob("study/*"))


def test_tariffs_of_one_name_get_folders_of_their_own():
    scenario = Scenario(StudyOptions(Path("works.inp")), Disturbances())
    cases = list_cases(scenario, None, None, [Path("a/=2024 prices.csv"), Path("b/=2024 Prices.csv")])
    assert [case.folder for case in cases] == ["1-2024-prices_seed-0", "2-2024-Prices_seed-0"]
