import html
import inspect
import json
import os
import pydoc
import subprocess
import sys
from datetime import date, time, timedelta
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command

import watermaster
from service.cli import build_app
from tests.command_line import WORKS, write
from tests.command_line import watermaster as command

QUICK = {"method": "hysteresis", "hours": 3}
EXAMPLE = Path(__file__).parents[2] / "examples" / "python" / "plan_a_day.py"


@pytest.fixture
def works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write(tmp_path / "works.inp", WORKS)


def python(*arguments, env=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=env)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("function", "name", "left_out"),
    [
        (watermaster.plan, "plan", set()),
        (watermaster.sweep, "simulate", set()),
        (watermaster.simulate, "simulate", {"seeds", "methods", "tariffs", "workers", "scheduler"}),
        (watermaster.forecast, "forecast", set()),
    ],
)
def test_keywords_and_their_defaults_mirror_the_flags(function, name, left_out):
    flags = {
        flag.opts[0].lstrip("-").replace("-", "_").lower(): flag
        for flag in get_command(build_app()).commands[name].params
    }
    keywords = inspect.signature(function).parameters
    assert keywords.keys() - {"verbose"} == flags.keys() - left_out
    optional = [key for key in keywords if key in flags and not flags[key].required]
    assert {key: keywords[key].default for key in optional} == {key: flags[key].default for key in optional}


def test_help_names_each_keyword_and_a_misspelt_one_is_refused():
    assert "min_pressure: 'NumberOrById | None' = None" in pydoc.plain(pydoc.render_doc(watermaster.sweep))
    with pytest.raises(TypeError, match="min_presure"):
        watermaster.simulate("works.inp", min_presure=20)


def test_python_values_give_the_files_of_the_flags_and_nothing_is_printed_or_written_unasked(works, capfd):
    tariff = write(works.parent / "night.csv", "time,price\n00:00,0.1\n07:00,0.3\n")
    result = watermaster.plan(
        works,
        tariff=pd.Series({time(0): 0.1, time(7): 0.3}),
        hours=timedelta(hours=4),
        min_pressure=[10, {"town": 18}],
        pump_speed={"P1": (0.85, 1)},
        out_of_service={"P2": (1, 2)},
        min_run=timedelta(minutes=30),
        peak_price=0.5,
        start=date(2025, 3, 3),
        timezone="Europe/Paris",
        rounds=1,
        workers=1,
    )
    assert capfd.readouterr() == ("", "")
    assert set(Path().iterdir()) == {Path("works.inp"), Path("night.csv")}
    flags = "--hours 4 --min-pressure 10 --min-pressure town=18 --pump-speed P1=0.85:1 --out-of-service P2=1:2"
    flags += " --min-run 30min --peak-price 0.5 --start 2025-03-03 --timezone Europe/Paris --rounds 1 --workers 1"
    command("plan", works, "--tariff", tariff, "--out", "flags", *flags.split())
    result.write("python")
    for name in ("setpoints.csv", "prices.csv", "plan.inp"):
        assert Path("python", name).read_text() == Path("flags", name).read_text()
    assert result.summary == json.loads(Path("python/summary.json").read_text())
    assert result.cost == result.summary["cost"]
    assert result.tank_levels.index[0] == pd.Timestamp("2025-03-03 06:00", tz="Europe/Paris")
    assert result.tank_levels["T1"].iloc[0] == result.baseline_tank_levels["T1"].iloc[0] == pytest.approx(2.5)
    assert list(result.setpoints.link) == list(pd.read_csv("flags/setpoints.csv").link)
    hours = result.tank_levels.index.diff()[1:] / pd.Timedelta(hours=1)
    assert result.pump_power.sum(axis=1) @ hours.to_numpy() == pytest.approx(result.summary["bill"]["energy_kwh"])
    assert 10 < result.demand.mean() < 30
    assert 10 < result.pump_flows["P1"].max() < 100
    assert result.lowest_pressure.min() > 9.9
    assert f"{result.cost:,.2f}" in repr(result)
    assert result._repr_html_().startswith("<iframe sandbox ")
    assert html.escape(Path("python/report.html").read_text(encoding="utf-8")) in result._repr_html_()


@pytest.mark.parametrize("zone", [None, "Europe/Paris", "US/Eastern", "UTC"])
def test_a_dated_series_keeps_its_zone_and_unit(works, zone):
    times = pd.date_range("2025-10-26", periods=30, freq="h", tz=zone)
    prices = pd.Series(range(30), times, name="EUR/MWh")
    found = watermaster.plan(works, tariff=prices, **QUICK).prices["price"]
    assert (str(found.index.tz), found.index[0].hour) == (zone or "UTC", 6)
    assert list(found) == pytest.approx(list(prices[found.index if zone else found.index.tz_localize(None)] / 1000))


@pytest.mark.parametrize("index", [[0, 7], ["00:00", "07:00"], pd.to_timedelta([0, 7], unit="h")])
def test_a_series_by_time_of_day(works, index):
    result = watermaster.plan(works, tariff=pd.Series([1e-5, 2], index), **QUICK)
    assert list(result.prices["price"]) == [1e-5, 2, 2]


def test_a_wntr_model_costs_what_its_file_does(works):
    import wntr

    model = wntr.network.WaterNetworkModel(str(works))
    assert watermaster.plan(model, **QUICK).baseline_cost == pytest.approx(
        watermaster.plan(works, **QUICK).baseline_cost, rel=1e-3
    )


async def test_simulate_is_silent_inside_a_running_event_loop_as_in_a_notebook(works, capfd):
    result = watermaster.simulate(
        works, **QUICK, min_pressure={"town": 90}, pump_failure={"P1": (1, 2)}, burst={"low": (5, 1)}
    )
    assert capfd.readouterr() == ("", "")
    flags = "--method hysteresis --hours 3 --min-pressure town=90 --pump-failure P1@1:2 --burst low=5@1 --out out"
    assert [each.message for each in result.violations] == [each["message"] for each in result.summary["violations"]]
    command_line = python(
        "-c", f"from tests.command_line import *; print(watermaster('simulate', 'works.inp', *{flags.split()}).status)"
    )
    assert command_line == f"{int(bool(result.violations))}\n"
    assert result.cost == json.loads(Path("out/summary.json").read_text())["cost"]


def test_an_unguarded_script_runs_once_with_workers_and_keeps_its_process_as_it_was(works):
    script = """
import multiprocessing, os, sys, watermaster
assert not {"numpy", "pandas", "wntr", "typer"} & set(sys.modules)
print("begun")
environment = dict(os.environ)
watermaster.plan("works.inp", hours=1, rounds=1, workers=2)
assert not {"pandas", "wntr"} & set(sys.modules)
import pandas, threadpoolctl
threadpoolctl.threadpool_limits(3)
tariffs = {"flat": pandas.Series([1.0]), "double": pandas.Series([2.0])}
runs = watermaster.sweep("works.inp", hours=1, methods=["hysteresis"], tariffs=tariffs, workers=1).table
print(*runs.tariff, round(runs.baseline_cost[1] / runs.baseline_cost[0], 3))
assert dict(os.environ) == environment
assert {library["num_threads"] for library in threadpoolctl.threadpool_info()} == {3}
multiprocessing.set_start_method("spawn")
"""
    env = {key: value for key, value in os.environ.items() if key != "OPENBLAS_NUM_THREADS"}
    assert python(write(Path("script.py"), script), env=env) == "begun\nflat double 2.0\n"
    assert set(Path().iterdir()) == {Path("works.inp"), Path("script.py")}


def test_a_series_is_forecast_as_its_file_is(works):
    times = pd.date_range("2025-01-06", periods=21 * 24, freq="h", tz="Europe/Rome", name="time")
    demand = pd.Series(10.0 + times.hour, times, name="flow")
    demand.iloc[30] = None
    demand.to_csv("flow.csv")
    result = watermaster.forecast(demand, hours=timedelta(hours=6), holiday=date(2025, 1, 20))
    flags = "--column flow --timezone Europe/Rome --hours 6 --holiday 2025-01-20"
    assert command("forecast", "flow.csv", *flags.split()).said.endswith(result.to_csv())
    assert result.table.index[0] == times[-1] + pd.Timedelta(hours=1)
    assert list(result.table["mean"]) == pytest.approx(range(10, 16), rel=0.02)


def test_write_never_replaces_an_input(works):
    result = watermaster.plan(works, tariff=write(Path("prices.csv"), "time,price\n00:00,1"), **QUICK)
    with pytest.raises(watermaster.InputError, match="is an input"):
        result.write(".")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"min_pressure": {"twon": 20}}, 'did you mean "town"'),
        ({"end": "soon"}, "end must be one of"),
        ({"hours": "long"}, "hours must be a number"),
        ({"max_starts": 2.5}, "whole number"),
        ({"workers": 0}, "at least 1"),
        ({"min_run": 30}, "not a duration"),
        ({"tariff": [1, 2]}, "a path or a pandas Series"),
        ({"tariff": pd.Series(range(48))}, "DatetimeIndex"),
        ({"tariff": pd.Series(["dear"])}, "must hold numbers"),
    ],
)
def test_bad_input_names_its_cause(works, keywords, words):
    with pytest.raises(watermaster.InputError, match=words):
        watermaster.plan(works, **keywords)


def test_the_example(tmp_path):
    assert python(EXAMPLE, tmp_path).count("All limits are met") == 1
    assert json.loads((tmp_path / "summary.json").read_text())["saving_percent"] > 0


def test_the_package_runs_as_the_command():
    assert "Usage: watermaster" in python("-m", "watermaster", "--help")
