"""A result says what it rests on."""

import json
from datetime import datetime, timedelta

import pytest

import watermaster as wm
from hydraulics.inp_file import open_network
from service.studies.options import StudyOptions
from service.studies.study import open_study
from service.studies.sweep.table import Row, means_table
from tests.command_line import WORKS, watermaster, write

CONTROLS = WORKS[WORKS.index("[CONTROLS]") : WORKS.index("[PATTERNS]")]


def plan(tmp_path, text=WORKS, **keywords):
    return wm.plan(write(tmp_path / "works.inp", text), method="hysteresis", **keywords)


def test_a_sound_case_has_no_caveat_and_its_split_adds_up(tmp_path):
    result = plan(tmp_path, min_pressure=20, end="baseline")
    summary = result.summary
    assert (result.waived, result.warnings, summary["waived"], summary["warnings"]) == ([], [], [], [])
    assert "All limits are met." in repr(result) and ", but" not in repr(result)
    assert sum(summary["saving_split"].values()) == pytest.approx(result.baseline_cost - result.cost)
    for key, levels in (("storage", result.tank_levels), ("baseline_storage", result.baseline_tank_levels)):
        mean = levels["T1"].resample("1s").mean().interpolate().mean()
        assert summary[key]["mean_percent"] == pytest.approx(100 * (mean - 0.5) / 4.5, abs=0.1)


def test_a_waived_pressure_is_said_first_everywhere(tmp_path):
    network, out = write(tmp_path / "works.inp", WORKS.replace("PRV 30", "PRV 12")), tmp_path / "out"
    said = watermaster("plan", network, "--method", "hysteresis", "--min-pressure", 20, "--hours", 4, "--out", out)
    summary = json.loads((out / "summary.json").read_text())
    (waiver,) = summary["waived"]
    assert (said.status, summary["violations"]) == (0, [])
    assert (waiver["kind"], waiver["where"], waiver["limit"], waiver["count"]) == ("low-pressure", "low", 20, 1)
    assert waiver["value"] == pytest.approx(12, abs=0.01)
    report = (out / "report.html").read_text(encoding="utf-8")
    for text, saving in ((said.said, "Cost "), (report, 'id="saving"')):
        assert text.index("node low falls to 12.0 m") < text.index(saving)
        assert "with 1 limit waived" in text[text.index(saving) :].splitlines()[0]
        assert "All limits are met" not in text and "Every limit is kept" not in text


def test_a_tank_that_may_stay_empty_is_waived(tmp_path):
    idle = WORKS.replace("[PUMPS]", " idle gate T2 10 100 120 0 Closed\n[PUMPS]")
    result = plan(tmp_path, idle.replace("[PIPES]", " T2 20 1 1 3 5 0\n[PIPES]"), hours=3, end="baseline")
    assert [(each.kind, each.where, each.value) for each in result.waived] == [("low-level", "T2", 3 * 3600)]
    assert result.summary["storage"]["tanks"]["T2"] == {"mean_percent": 0, "water_age_hours": None}


def test_a_saving_is_never_given_without_the_limits_that_it_breaks(tmp_path):
    result = plan(tmp_path, min_pressure={"town": 80}, hours=2)
    (line,) = (line for line in repr(result).splitlines() if "for today's operation" in line)
    assert "but with 1 limit not met" in line
    table = means_table([Row("slp", "", 0, 1.0, 2.0, 50.0, violations=1)])
    assert [*table.columns[5].cells] == ["50.0 (limits not met)"]


@pytest.mark.parametrize(
    ("text", "keywords", "signs"),
    [
        (WORKS.replace(CONTROLS, ""), {"end": "baseline"}, ["no controls", "against full tanks"]),
        (WORKS.replace("2.5 0.5 5 14", "4.5 0.5 5 22"), {"end": "baseline"}, ["lives off storage"]),
        (WORKS.replace("2.5 0.5 5 14", "1.5 0.5 5 30"), {"hours": 6}, ["--end baseline compares"]),
        (WORKS, {"min_pressure": -14}, ["limit of -14 m"]),
    ],
)
def test_a_weak_baseline_or_limit_is_named(tmp_path, text, keywords, signs):
    warnings = plan(tmp_path, text, **keywords).warnings
    assert len(warnings) == len(signs) and all(sign in words for sign, words in zip(signs, warnings, strict=True))


def test_water_age_counts_what_flows_through_a_tank(tmp_path):
    """The level hardly moves, and all 10 L/s pass through."""
    text = """[JUNCTIONS]\n a 0 0\n b 0 0\n town 0 10\n[RESERVOIRS]\n well 60\n[TANKS]\n T 30 2 0 4 10 0
[PIPES]\n feed well a 10 200 120\n in b T 10 200 120\n out T town 10 200 120\n[VALVES]\n V a b 200 FCV 10
[OPTIONS]\n Units LPS\n"""
    study = open_study(StudyOptions(write(tmp_path / "through.inp", text), hours=2), "plan")
    outcome = study.outcome(study.outcome(None, 0).today, 0, study.today)
    volume = float(open_network(tmp_path / "through.inp").tanks[0].volume(2))
    assert outcome.storage["T"].water_age_hours == pytest.approx(volume / 36, rel=0.01)


def test_with_months_of_prices_the_run_is_on_a_typical_working_day(tmp_path):
    """Prices grow day by day. Without French holidays and the day that bridges one, 27 working days remain."""
    first = datetime(2025, 5, 19)
    rows = (f"{first + timedelta(hours=k)},{(1 + k // 24) * (1 + k % 24)}\n" for k in range(42 * 24))
    prices = write(tmp_path / "spot.csv", "time,price [EUR/MWh]\n" + "".join(rows))
    options = StudyOptions(write(tmp_path / "works.inp", WORKS), tariff=prices, timezone="Europe/Paris")
    (note,) = (note for note in open_study(options, "plan").notes if "typical working day" in note)
    assert "Tuesday, at 2025-06-10T06:00:00+02:00" in note
