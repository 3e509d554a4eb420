"""Whole tariffs, from a table of charges and from URDB."""

import json

import pytest
from openpyxl import Workbook

from domain.errors import InputError
from domain.meter import BlockRate, DemandRate
from domain.window import Window
from service.studies.options import StudyOptions
from service.studies.study import open_study
from tests.command_line import WORKS

WEEKDAYS, SUMMER = (1, 2, 3, 4, 5), (6, 7, 8)
TABLE = """\
utility,type,period,basic_charge_limit,month_start,month_end,hour_start,hour_end,weekday_start,weekday_end,charge,units
electric,customer,,,,,,,,,130,$/month
electric,energy,,0,1,12,0,24,0,6,0.05,$/kWh
electric,energy,,0,6,8,12,21,0,4,0.03,$/kWh
electric,demand,peak,0,6,8,6,10,0,4,7,$/kW
electric,demand,peak,0,6,8,18,24,0,4,7,$/kW
electric,demand,maximum,0,1,12,0,24,0,6,5,$/kW
electric,demand,maximum,100,1,12,0,24,0,6,4,$/kW
gas,energy,,0,1,12,0,24,0,6,1.1,$/therm
"""
AFTERNOON = [[int(month in SUMMER and 12 <= hour < 21) for hour in range(24)] for month in range(1, 13)]
NEVER = [[0] * 24] * 12
URDB = {
    "label": "abc", "name": "GS-3", "utility": "Power Co", "fixedchargefirstmeter": 30, "demandwindow": 30,
    "energyratestructure": [[{"rate": 0.04, "adj": 0.01}], [{"rate": 0.08, "max": 500, "unit": "KWH"}, {"rate": 0.06}]],
    "energyweekdayschedule": AFTERNOON, "energyweekendschedule": NEVER,
    "demandratestructure": [[{"rate": 0}], [{"rate": 7}]],
    "demandweekdayschedule": AFTERNOON, "demandweekendschedule": NEVER,
    "flatdemandstructure": [[{"rate": 5}]], "flatdemandmonths": [0] * 12, "lookbackpercent": 0.8, "lookbackrange": 6,
}  # fmt: skip


def prices(folder, name, text=None, site=None, **options):
    """Those of Monday 7 July, from 06:00."""
    (target := folder / "works.inp").write_text(WORKS)
    if text:
        (folder / name).write_text(text)
    if site:
        (target := folder / "site.toml").write_text(f'network = "works.inp"\n{site}')
    study = open_study(StudyOptions(target, tariff=name and folder / name, start="2025-07-07", **options), "plan")
    found = study.problem.prices
    assert found.of("P1").at([study.problem.start + hours * 3600 for hours in (5.9, 6, 15)]) == pytest.approx(
        [0.05, 0.08, 0.05]
    )
    return found, " ".join(study.notes)


def test_a_table_of_charges_puts_all_pumps_behind_one_meter(tmp_path):
    found, notes = prices(tmp_path, "tariff.csv", TABLE)
    (meter,) = found.meters
    morning_and_evening = Window(360, 600, WEEKDAYS, SUMMER), Window(1080, 0, WEEKDAYS, SUMMER)
    assert meter.terms.demand_rates == (DemandRate(7, morning_and_evening), DemandRate(5), DemandRate(-1, above_kw=100))
    assert (meter.terms.pumps, found.currency) == (("P1", "P2"), "USD") and "not modelled: the fixed charge" in notes


def test_a_workbook_s_sheet_is_chosen_for_a_meter_or_by_a_flag(tmp_path):
    book = Workbook()
    for title in ("12", "34"):
        page = book.create_sheet(title)
        for line in TABLE.replace(",7,$", f",{title},$").splitlines():
            page.append(line.split(","))
    book.save(tmp_path / "book.xlsx")
    meter = '[[tariff.meters]]\nname = "a"\npumps = ["P1"]\n'
    found, _ = prices(tmp_path, None, site=f'{meter}file = "book.xlsx"\nsheet = 34')
    assert [meter.terms.demand_rates[0].price for meter in found.meters] == [34]
    found, _ = prices(
        tmp_path, "book.xlsx", site=meter + "price = 9\ndemand_charges = [{price = 9}]", tariff_sheet="12"
    )
    assert [[rate.price for rate in meter.terms.demand_rates] for meter in found.meters] == [[12, 5, -1]] * 2
    with pytest.raises(InputError, match="has 2 tariffs, 12, 34: give --tariff-sheet"):
        prices(tmp_path, "book.xlsx")


def as_downloaded(rate):
    names = {
        "energyratestructure": "energyRateStrux",
        "energyweekdayschedule": "energyWeekdaySched",
        "name": "rateName",
    }
    rate = rate | {"energyratestructure": [{"energyRateTiers": tiers} for tiers in rate["energyratestructure"]]}
    return [{names.get(key, key): value for key, value in rate.items()}]


@pytest.mark.parametrize("document", [{"items": [URDB, URDB | {"label": "x"}]}, URDB, as_downloaded(URDB)])
def test_a_urdb_rate_has_its_periods_tiers_and_ratchet(tmp_path, document):
    found, notes = prices(tmp_path, "rate.json", json.dumps(document), tariff_sheet="abc")
    terms, afternoon = found.meters[0].terms, (Window(720, 1260, WEEKDAYS, SUMMER),)
    assert terms.demand_rates == (DemandRate(5), DemandRate(7, afternoon))
    assert terms.block_rates == (BlockRate(500, -0.02, afternoon),)
    assert (terms.interval, terms.ratchet, terms.ratchet_months) == (1800, 0.8, 6) and "Power Co GS-3" in notes


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TABLE.replace("6,8,12,21", "6,8,21,12"), "line 4: hour_start and hour_end must rise"),
        (TABLE.replace("0.03,$/kWh", "30,$/MWh"), "line 4: the unit"),
        (TABLE.replace("0.03", ""), "line 4: the charge is missing"),
        (json.dumps({"items": [URDB, URDB]}), "has 2 rates"),
        (json.dumps(URDB | {"flatdemandmonths": [1] * 12}), "a period that has no price"),
        (json.dumps(URDB)[:-9], "not a URDB rate"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        prices(tmp_path, "tariff.txt", text)


def test_a_period_with_two_prices_is_charged_in_steps(tmp_path):
    found, notes = prices(tmp_path, "tariff.csv", TABLE.replace("18,24,0,4,7", "18,24,0,4,9"))
    both, evening = found.meters[0].terms.demand_rates[:2]
    assert (both.price, len(both.windows), evening.price, len(evening.windows)) == (7, 2, 2, 1)
    assert "only the highest" in notes
