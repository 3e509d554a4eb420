"""A site with a meter and operating rules, from the command line."""

import json

import pytest

from tests.command_line import WORKS, watermaster, write

SITE = """
network = "town.inp"
[tariff]
currency = "USD"
[[tariff.meters]]
name = "<the works>"
pumps = ["P1", "P2"]
price = 0.1
demand_charges = [{ price = 40, days = "weekdays", start = "17:00", end = "20:00" }, { price = 5, months = "jan" }]
[limits]
max_starts_per_day = 4
[[limits.level]]
name = "the evening level"
tanks = ["T1"]
min_percent = 85
start = "16:00"
end = "17:00"
[[limits.water_age]]
max_age = "3 d"
"""


@pytest.fixture
def site(tmp_path):
    write(tmp_path / "town.inp", WORKS)
    return write(tmp_path / "site.toml", SITE)


def test_the_summary_and_the_report_show_each_charge_and_each_rule(site, tmp_path):
    result = watermaster(
        "plan", site, "--start", "2025-07-07", "--rounds", 1, "--workers", 1, "--out", tmp_path / "out"
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert result.status == 0, result.said
    assert (summary["currency"], summary["bill"]["demand_cost"]) == ("USD", 0)
    assert summary["baseline_bill"]["demand_cost"] > 0
    assert sum(summary["saving_split"].values()) == pytest.approx(summary["baseline_cost"] - summary["cost"])
    assert [(rule["kept"], rule["baseline_checks"][0]["kept"]) for rule in summary["rules"]] == [
        (True, False),
        (True, True),
    ]
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(
        words in report for words in ("&lt;the works&gt;", "Mon-Fri 17:00 to 20:00", "The evening level", "h old")
    )
    assert "<small>Jan</small>" not in report


def test_another_method_refuses_the_site_and_check_says_so(site):
    assert (
        "`lpv` cannot keep the evening level"
        in watermaster("plan", site, "--method", "lpv", "--out", site.parent / "out").said
    )
    write(site, SITE + '[control]\nmethod = "robust"\n')
    assert "`robust` cannot keep the evening level" in watermaster("check", site, "--offline").said


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (
            '[[limits.power]]\npumps = ["P9"]\nmax_kw = 5',
            'line 21: limits.power[1].pumps: the network has no pump "P9"',
        ),
        ('[[limits.production]]\nlinks = ["main"]\nmax_step_lps = 5', 'no pump or valve "main"'),
        ('[[limits.volume]]\nlinks = ["P1"]', "give `min_m3_per_day`"),
        ('[[tariff.meters]]\nname = "b"\npumps = ["P1"]', '"P1" is already behind the meter'),
    ],
)
def test_mistakes_are_named(site, more, said):
    result = watermaster("plan", write(site, SITE + more), "--out", site.parent / "out")
    assert result.status == 2
    assert said in result.said
