import json
from dataclasses import replace

import numpy as np
import pytest

import watermaster as package
from adapters.plant.simulation import Plant
from controllers.evaluation.billing import bill
from domain.clock import DAY, HOUR
from hydraulics.disturbances import Burst
from hydraulics.inp_file import parse_network
from hydraulics.zones import zone_demands
from service.control.records.baseline_file import history_baseline
from service.site.installation import open_installation
from service.studies.backtest import period
from service.studies.backtest.part import run_part
from service.studies.backtest.preparation import BacktestRequest, prepare_backtest
from service.studies.calibration.run import open_history
from tests.command_line import watermaster
from tests.estimation.calibration.aged_town import AGED, MONDAY, SENSORS, recorded, write_history, write_site

SETTINGS = """[control]
method = "hysteresis"
period = "2 h"
horizon = "6 h"
[estimation]
learning = false
[tariff]
file = "night.csv"
"""


def files(folder, rows=None, **site):
    (folder / "night.csv").write_text("time,price\n00:00,0.05\n07:00,0.25\n22:00,0.05\n")
    return write_site(folder, more=SETTINGS, **site), write_history(folder, rows or recorded(days=2))


def true_cost(site, start, end):
    plant = Plant(parse_network(AGED), MONDAY)
    plant.advance_to(start)
    plant.forget()
    plant.advance_to(end)
    return bill(plant.network, plant.replay(), open_installation(site).tariff.prices(start, end)).cost


def prepared(folder, rows=None, **keys):
    request = BacktestRequest(*files(folder, rows), **keys)
    return prepare_backtest(request, open_history(request.site, request.history))


def test_the_command_bills_the_record_and_its_days_add_up_to_the_saving(tmp_path, monkeypatch):
    monkeypatch.setattr(period, "PART_DAYS", 1)
    (site, history), out = files(tmp_path), tmp_path / "out"
    flags = "--from", "2026-03-02T15:00", "--to", "2026-03-03T09:00", "--workers", "1"
    result = watermaster("backtest", site, history, "--out", out, *flags)
    assert result.status == 0 and "for the recorded operation" in result.said, result.said
    summary = json.loads((out / "summary.json").read_text())
    assert summary["baseline_cost"] == pytest.approx(true_cost(site, MONDAY + 15 * HOUR, MONDAY + 33 * HOUR), rel=0.02)
    found = summary["backtest"]
    assert (len(found["days"]), found["parts"], summary["hours"], summary["warnings"]) == (2, 2, 18, [])
    assert sum(day["saving"] for day in found["days"]) == pytest.approx(summary["baseline_cost"] - summary["cost"])
    low, high = found["saving_range_percent"]
    assert 2 < high - low < 10 and low < summary["saving_percent"] < high
    assert 'id="days"' in (out / "report.html").read_text("utf-8")
    assert (out / "schedule.csv").read_text().startswith("seconds,link,setting\n0,")


@pytest.mark.soak
def test_the_plant_has_the_real_demand_and_the_loop_only_its_past(tmp_path):
    burst = Burst("town", 0.006, 36 * HOUR, 2 * DAY)
    (part,) = prepared(tmp_path, recorded(days=2, incidents=(burst,)), since="2026-03-03T06:00").parts
    plant, hours = part.study.network, np.arange(30, 47) * HOUR
    (zone,) = plant.zones.names
    drawn = part.demand[zone].at(MONDAY + hours) * zone_demands(plant, hours)[:, 0]
    extra = drawn - zone_demands(parse_network(AGED), hours)[:, 0]
    assert (extra[:6].mean(), extra[6:].mean()) == pytest.approx((0, 0.006), abs=0.001)
    assert np.ptp(zone_demands(part.study.installation.network, hours)) == 0  # as drawn, which is flat
    assert part.past[zone].times[-1] + HOUR <= part.study.problem.start

    part = replace(part, study=replace(part.study, problem=replace(part.study.problem, horizon=8 * HOUR)))
    later = part.demand[zone].times >= MONDAY + 36 * HOUR
    other = replace(part, demand={zone: replace(part.demand[zone], values=part.demand[zone].values * (1 + later))})
    one, two = (run_part(each).run for each in (part, other))
    early = [[point for point in run.setpoints if point.time < MONDAY + 36 * HOUR] for run in (one, two)]
    assert early[0] == early[1] and one.bill != two.bill


@pytest.mark.soak
def test_a_dask_cluster_gives_the_same_as_a_run_here(tmp_path, monkeypatch, missing):
    try:
        from distributed import LocalCluster
    except ImportError:
        missing("the dask extra")
    monkeypatch.setattr(period, "PART_DAYS", 1)
    inputs, span = files(tmp_path), {"from_": "2026-03-02T18:00", "to": "2026-03-03T06:00"}
    own = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path / "dask")}
    with LocalCluster(n_workers=1, threads_per_worker=1, scheduler_port=0, **own) as cluster:
        there = package.backtest(*inputs, **span, scheduler=cluster.scheduler_address, out=tmp_path / "out")
        assert cluster.scheduler.n_tasks == 2
    here = package.backtest(*inputs, **span, workers=1)
    assert (there.cost, there.baseline_cost) == pytest.approx((here.cost, here.baseline_cost))


def test_no_saving_is_given_where_the_model_cannot_reproduce_the_meters(tmp_path):
    rows = [
        (time, tag, value * (1.5 if tag == "W_P1" and time > MONDAY + 36 * HOUR else 1))
        for time, tag, value in recorded(days=2)
    ]
    result = package.backtest(*files(tmp_path, rows), from_="2026-03-03T11:00", out=tmp_path / "out")
    assert (result.saving_percent, result.saving_range_percent) == (None, None)
    assert "misses the metered cost" in result.summary["no_saving"]
    assert result.baseline_cost > 0 and result.days["saving"].isna().all()
    assert "None is given" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_hours_with_no_readings_count_against_their_day(tmp_path):
    rows = [row for row in recorded(days=2) if not 30 * HOUR < row[0] - MONDAY < 42 * HOUR]
    assert [day.coverage for day in prepared(tmp_path, rows).days] == pytest.approx([1, 0.5], abs=0.02)


@pytest.mark.soak
def test_hourly_readings_with_no_power_run_in_two_processes_and_say_what_is_missing(tmp_path):
    plant_rows = recorded(days=9)
    rows = [row for row in plant_rows if row[1] not in ("W_P1", "S_P1", "S_P2") and not row[0] % HOUR]
    result = package.backtest(
        *files(tmp_path, rows, tags=[tag for tag in SENSORS if tag != "W_P1"]), workers=2, out=tmp_path / "out"
    )
    assert result.summary["backtest"]["parts"] == 2 and len(result.days) == 9
    site = tmp_path / "site.toml"
    site.write_text(site.read_text() + '[savings]\nbaseline = "out/baseline.json"\n')
    installation = open_installation(site)
    assert len(history_baseline(installation.site, installation.network).days) == 9
    assert result.saving_range_percent and "Power meters cover 0%" in result.warnings[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"from_": "last week"}, '--from: "last week" is not a date'),
        ({"from_": "2026-04-01"}, "the history runs from 2026-03-02T00:00"),
        ({"from_": "2026-03-03", "to": "2026-03-02"}, "--to must come after --from"),
        ({"to": "2026-03-02T03:00"}, "from 12 hours"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "cannot go with --scheduler"),
    ],
)
def test_bad_input_is_named(tmp_path, keys, words):
    with pytest.raises(package.InputError, match=words):
        package.backtest(*files(tmp_path), **keys)
