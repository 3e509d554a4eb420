import csv
import json
import runpy
import subprocess
import sys

import pytest
from pytest import approx

from controllers.hysteresis import LevelRules
from controllers.slp import SlpController
from domain.actuator import Actuator
from hydraulics.project import HydraulicsError
from service.studies.options import StudyOptions
from service.studies.study import open_study
from tests.command_line import ODD_NETWORKS, WORKS, watermaster, write

QUICK = "--rounds", 1, "--workers", 1
RULES = "--method", "hysteresis"


@pytest.fixture
def works(tmp_path):
    return write(tmp_path / "works.inp", WORKS)


@pytest.fixture(scope="module")
def referee(shared):
    names = runpy.run_path(str(shared / "referee.py"))
    return lambda *arguments: names["judge"](names["parser"]().parse_args([*map(str, arguments)]))


def plan(target, *options):
    out = target.parent / "out"
    result = watermaster("plan", target, "--out", out, *options)
    assert result.status in (0, 1), result.said
    return result, json.loads((out / "summary.json").read_text(encoding="utf-8")), out


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_the_summary_the_schedule_and_plan_inp_agree_with_plain_epanet(works, referee):
    tariff = write(works.parent / "odd.csv", "time,price\n02:17,-0.05\n07:00,0.4\n12:43,0.02\n15:10,0.5")
    terms = "--tariff", tariff, "--water-price", 0.5, "--min-pressure", 18, "--max-starts", 3, "--end", "priced"
    terms += "--pump-speed", "P1=0.85:1"
    result, summary, out = plan(works, *terms, *QUICK)
    verdict = referee(works, out / "schedule.csv", *terms)
    assert (result.status, verdict["faults"], summary["violations"]) == (0, [], [])
    assert "P1 (speed); P2 (on-off); V1 (pressure)" in result.said
    assert (summary["cost"], summary["baseline_cost"]) == approx(
        (verdict["schedule"]["cost"], verdict["baseline"]["cost"]), rel=1e-3
    )
    assert summary["saving_percent"] == approx(verdict["saving_percent"], abs=0.1)
    assert referee(out / "plan.inp")["baseline"]["energy_cost"] == approx(summary["bill"]["energy_cost"], rel=1e-3)
    assert {"time": "2025-01-13T12:43:00+00:00", "price": "0.02"} in rows(out / "prices.csv")
    assert "<html" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", sorted(path.name for path in ODD_NETWORKS.iterdir()))
def test_odd_networks_are_read_as_epanet_reads_them(tmp_path, referee, name):
    network = tmp_path / name
    network.write_bytes((ODD_NETWORKS / name).read_bytes())
    terms = "--tariff", write(tmp_path / "t.csv", "time,price\n00:00,0.2\n01:30,1"), "--hours", 3
    _, summary, out = plan(network, *terms, *RULES)
    verdict = referee(network, out / "schedule.csv", *terms)
    exported = referee(out / "plan.inp", "--hours", 3)["baseline"]
    assert [verdict["schedule"]["cost"], exported["cost"]] == approx([summary["cost"]] * 2, rel=1e-3, abs=1e-3)


def test_flows_go_to_setpoints_csv_and_become_speeds_in_a_periodic_plan_inp(works, referee):
    _, summary, out = plan(works, "--pump-flow", "P1=10:30", "--end", "periodic", "--hours", 12, *QUICK)
    assert "P1" not in {row["link"] for row in rows(out / "schedule.csv")}
    flows = [row for row in rows(out / "setpoints.csv") if row["link"] == "P1" and row["setting"] != "closed"]
    assert flows
    assert all(row["unit"] == "L/s" and 10 <= float(row["setting"]) <= 30 for row in flows)
    exported = referee(out / "plan.inp", "--hours", 12)["baseline"]
    assert exported["cost"] == approx(summary["cost"], rel=2e-3)
    assert exported["tanks"]["T1"]["start"] == approx(summary["tanks"]["T1"]["start_m"], abs=0.002)


def test_every_option_reaches_the_problem(works):
    options = StudyOptions(
        works, hours=6, reserve=20, max_pressure=["60", "low=35"], min_level=["T1=1"], max_level=["T1=4.5"],
        min_flow=["P1=5"], max_flow=["main=40"], min_run="30min", min_rest="1 h", out_of_service=["P2=1:2.5"],
        pump_head=["P1=30:45"], valve_range=["V1=20:28"], valve_travel=["2"], source_price=["well=0.3"],
        peak_price="network",
    )  # fmt: skip
    problem = open_study(options, "plan").problem
    limits, (hold,) = problem.limits, problem.limits.holds
    assert problem.actuators == (Actuator("P1", "head", 30, 45), Actuator("P2"), Actuator("V1", "pressure", 20, 28, 2))
    assert (limits.tank_reserve, limits.max_pressure, limits.max_pressure_at) == (0.2, 60, {"low": 35})
    assert (limits.level_range("T1", 0, 5), limits.min_flow, limits.max_flow) == (
        (1, 4.5),
        {"P1": 0.005},
        {"main": 0.04},
    )
    assert (limits.min_run, limits.min_rest, hold.start - problem.start, hold.end - problem.start) == (
        1800,
        3600,
        3600,
        9000,
    )
    assert (problem.prices.by_source, problem.prices.peak, problem.horizon) == ({"well": 0.3}, 2, 21600)


def test_a_site_file_commands_only_its_actuators_and_options_replace_its_keys(works):
    text = (
        'network = "works.inp"\nlimits.min_pressure_m = 5\ntariff.price = 9\nactuators = [{ tag = "i=1", link = "P1" }]'
    )
    tariff = write(works.parent / "t.csv", "time,price\n00:00,3")
    problem = open_study(
        StudyOptions(write(works.parent / "site.toml", text), tariff=tariff, max_starts=2), "plan"
    ).problem
    assert (problem.actuators, problem.prices.energy.values.tolist()) == ((Actuator("P1"),), [3])
    assert (problem.limits.min_pressure, problem.limits.tank_reserve, problem.limits.max_starts_per_day) == (5, 0.1, 2)


@pytest.mark.parametrize(
    ("options", "first", "said"),
    [
        ((), "2025-03-29T06:00:00+01:00", "--start moves it"),
        (("--start", "2025-03-30"), "2025-03-30T06:00:00+02:00", "a like day stand in"),
        (("--start", "2025-03-29T23:00"), "2025-03-29T23:00:00+01:00", "starts at 06:00, not at 23:00"),
    ],
)
def test_a_run_is_placed_on_dated_prices(works, options, first, said):
    hours = "".join(f"2025-03-{28 + hour // 24}T{hour % 24:02}:00Z,{hour}\n" for hour in range(12, 72))
    tariff = write(works.parent / "spot.csv", "time,price [EUR/MWh]\n" + hours)
    result, _, out = plan(works, "--tariff", tariff, "--timezone", "Europe/Paris", *options, *RULES)
    prices = rows(out / "prices.csv")
    assert (prices[0]["time"], len(prices)) == (first, 24)
    assert float(prices[1]["price"]) - float(prices[0]["price"]) == approx(0.001)
    assert said in result.said
    assert "EUR per MWh" in result.said


def test_limits_that_cannot_be_met_give_exit_1_and_the_best_effort(works):
    result, summary, out = plan(works, "--min-pressure", "town=80", "--hours", 2, *RULES)
    assert (result.status, summary["violations"][-1]["where"]) == (1, "town")
    assert "node town reaches" in result.said
    assert rows(out / "schedule.csv")


def test_no_saving_is_claimed_against_a_file_that_runs_no_pump(works):
    write(works, WORKS.replace(" P2 Closed", " P2 Closed\n P1 Closed"))
    result, summary, _ = plan(works, "--end", "baseline", "--hours", 1, *RULES)
    assert (summary["baseline_cost"], summary["saving_percent"], summary["end_rule"]) == (None, None, "start")
    assert "No saving is claimed, and --end start is used" in result.said


def test_ctrl_c_writes_the_best_plan_so_far(works, monkeypatch):
    whole, costs = LevelRules.plan, []

    def interrupted(self, problem, progress):
        progress(found := whole(self, problem))
        costs.append(found.bill.cost)
        raise KeyboardInterrupt

    monkeypatch.setattr(LevelRules, "plan", interrupted)
    result, summary, _ = plan(works, "--hours", 6, *RULES)
    assert [summary["cost"]] == costs
    assert "stopped early" in result.said


@pytest.mark.parametrize(("limit", "status"), [(9, 0), (0, 1)])
def test_todays_operation_stands_where_the_planner_fails_and_is_held_to_the_limits(works, monkeypatch, limit, status):
    def failing(*_):
        raise HydraulicsError("error 110")

    monkeypatch.setattr(SlpController, "plan", failing)
    result, summary, out = plan(works, "--end", "baseline", "--max-starts", limit)
    assert (result.status, summary["saving_percent"], rows(out / "schedule.csv")) == (status, 0, [])
    assert "Nothing better than today's operation" in result.said


def test_todays_operation_never_stands_with_a_pump_out_of_service(works):
    result, summary, out = plan(works, "--out-of-service", "P1", "--out-of-service", "P2", *QUICK)
    assert result.status == 1
    assert summary["bill"]["energy_kwh"] == 0
    assert {row["setting"] for row in rows(out / "schedule.csv")} == {"closed"}


def test_no_saving_is_claimed_where_customers_are_cut_off(works):
    result, summary, out = plan(works, "--out-of-service", "P1", "--out-of-service", "P2", *RULES)
    assert summary["cost"] < summary["baseline_cost"]
    assert (summary["saving_percent"], summary["no_saving"]) == (None, "customers go short of water")
    assert "cut-off" in {fault["kind"] for fault in summary["violations"]}
    report = (out / "report.html").read_text(encoding="utf-8")
    assert all("No saving is claimed: customers go short of water." in text for text in (result.said, report))
    assert "% saved" not in result.said
    assert "Saving against" not in report and "saving comes from" not in report


def one_pump(tmp_path, tank="4 10 0"):
    text = (ODD_NETWORKS / "base.inp").read_text(encoding="utf-8").replace("4 10 0", tank)
    rules = "[ENERGY]\nGlobal Price 1\n[CONTROLS]\nLINK P OPEN IF NODE T BELOW 1\nLINK P CLOSED IF NODE T ABOVE 3\n"
    return write(tmp_path / "one.inp", text.replace("[TIMES]", f"V 0 0\nV 1 20\nV 3 200\nV 4 230\n{rules}[TIMES]"))


def test_water_for_customers_outranks_even_a_limit_of_no_starts(tmp_path):
    _, summary, _ = plan(one_pump(tmp_path), "--max-starts", 0, *QUICK)
    assert [fault["kind"] for fault in summary["violations"]] == ["starts"]


def test_a_repair_that_overfills_a_shaped_tank_is_not_the_last_word(tmp_path):
    result, summary, _ = plan(one_pump(tmp_path, "4 10 0 V"), *QUICK)
    assert result.status == 0
    assert summary["tanks"]["T"]["end_m"] == approx(2, abs=0.1)


def test_a_name_stays_exact_for_programs_and_text_for_spreadsheets(works):
    write(
        works,
        WORKS.replace("P1", "=1+1").replace(" Demand Charge", " Pump P2 Price 5\n Demand Charge").replace("P2", "@é"),
    )
    _, _, out = plan(works, "--hours", 1, *RULES)
    assert {row["link"] for row in rows(out / "schedule.csv")} == {"=1+1", "@é"}
    assert {row["link"] for row in rows(out / "setpoints.csv")} == {"'=1+1", "'@é"}
    assert list(rows(out / "prices.csv")[0]) == ["time", "price", "'@é"]


def test_results_never_replace_an_input(works):
    tariff = write(works.parent / "prices.csv", "time,price\n00:00,1")
    result = watermaster("plan", works, "--tariff", tariff, "--out", works.parent)
    assert (result.status, tariff.read_text()) == (2, "time,price\n00:00,1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--min-pressure twon=20", '--min-pressure: the network has no node "twon": did you mean "town"?'),
        ("--min-pressure high", '--min-pressure: "high" is not a number'),
        ("--max-starts -1", "--max-starts: should be greater than or equal to 0"),
        ("--pump-speed 0.5:1", "say which"),
        ("--pump-speed P1=1:0.5", "not a range"),
        ("--pump-speed P1=50:100", "where 1 is full"),
        ("--pump-flow V1=1:2", 'no pump "V1"'),
        ("--valve-travel V1=2", "give it a --valve-range"),
        ("--out-of-service P3", 'no pump "P3"'),
        ("--hours 9999", "the limit of 336"),
        ("--hours nan", "--hours"),
        ("--time-limit 0", "--time-limit"),
        ("--timezone Paris", 'did you mean "Europe/Paris"'),
        ("--start yesterday", "write 2025-03-31"),
        ("--method spl", "--method: should be"),
        ("--tariff nowhere.csv", "nowhere.csv does not exist"),
    ],
)
def test_bad_options_get_exit_2_and_their_cause(works, options, message):
    result = watermaster("plan", works, "--out", works.parent / "out", *options.split())
    assert result.status == 2
    assert message in result.said


def test_help_imports_nothing_heavy():
    code = "import sys, service.cli; service.cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pydantic", "asyncua", "sqlalchemy", "fastapi"}.intersection(loaded)
