from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from adapters.tables import sheet
from adapters.tables.prices import parse_prices, read_price_file
from domain.clock import iso
from domain.errors import InputError
from domain.site.tariff import PriceFileSection


def read(text, timezone="Europe/Rome", **how):
    return parse_prices(text.encode(), "prices.csv", PriceFileSection(**how), timezone)


def price_at(prices, when):
    return prices.values[np.searchsorted(prices.times, datetime.fromisoformat(when).timestamp(), "right") - 1]


@pytest.mark.parametrize(
    ("name", "how", "said", "expected"),
    [
        ("entsoe_old_FR_2022.csv", {}, "area FR, EUR per MWh, times in CET",
         {"2022-03-27T03:00+02:00": 214.02, "2022-10-30T02:00+02:00": 100.25, "2022-10-30T02:00+01:00": 100.15}),
        ("entsoe_new_FI_2025-10.csv", {}, "area FI, EUR per MWh, times in CET",
         {"2025-10-26T02:45+02:00": 2.18, "2025-10-26T02:00+01:00": 2.54, "2025-10-24T01:15+03:00": 17.12}),
        ("energidataservice_2024-03.csv", {"area": "dk2"}, "area DK2, EUR per MWh, times in UTC",
         {"2024-03-31T03:00+02:00": 64.98}),
        ("energidataservice_2024-03.csv", {"area": "DK1", "column": "DKK"}, "DKK per MWh",
         {"2024-03-31T01:00+01:00": 497.57}),
        ("omie_20200329_23h.txt", {}, "area ES", {"2020-03-29T03:00+02:00": 18.84, "2020-03-29T23:00+02:00": 20.59}),
        ("omie_20200329_23h.txt", {"area": "PT"}, "area PT", {"2020-03-29T03:00+02:00": 22.78}),
    ],
)  # fmt: skip
def test_market_exports_as_downloaded(shared, name, how, said, expected):
    prices = read_price_file(shared / "data" / "prices" / name, PriceFileSection(**how), "Europe/Helsinki")
    assert said in prices.description
    assert {when: 1000 * price_at(prices, when) for when in expected} == approx(expected)
    assert not prices.gaps(prices.times[0], prices.times[-1])


def test_entsoe_in_another_zone_with_two_auctions():
    rows = [
        f'"02/01/2025 0{hour}:00:00 - 02/01/2025 0{hour + 1}:00:00","BZN|DE-LU","Sequence {n}","{n}{hour}.5"'
        for hour in range(3)
        for n in (2, 1)
    ]
    prices = read('"MTU (EET/EEST)","Area","Sequence","Day-ahead Price (EUR/MWh)"\n' + "\n".join(rows))
    assert (iso(prices.times[0]), *prices.values[:3]) == ("2025-01-01T22:00:00+00:00", 0.0105, 0.0115, 0.0125)


@pytest.mark.parametrize(
    ("heading", "utc"),
    [
        ("MTU (GMT/BST)", "11:00"), ("Time (UTC+05:30)", "06:30"), ("Time GMT-3", "15:00"), ("Time (UTC+13)", "23:00"),
        ("Time (America/New_York)", "16:00"), ("Time zone: UTC\nDate/Time", "12:00"), ("time_utc", "12:00"),
        ("All times are in UTC+01:00\ntime", "11:00"), ("Exported at noon UTC\ntime", "10:00"),
    ],
)  # fmt: skip
def test_the_zone_that_a_file_names(heading, utc):
    assert iso(read(f"{heading},price\n2025-07-20 12:00,1").times[0])[11:16] == utc


def test_energinets_quarter_hours():
    rows = [f"2025-11-01 10:{m:02}:00;2025-11-01 11:{m:02}:00;DK1;-{m},5;9" for m in (45, 30, 15, 0)]
    prices = read("TimeUTC;TimeDK;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK\n" + "\n".join(rows))
    assert (price_at(prices, "2025-11-01T10:20Z"), iso(prices.times[-1])) == (-0.0155, "2025-11-01T11:00:00+00:00")


def test_omie_on_a_25_hour_day_in_quarter_hours_and_in_its_listed_layout():
    listed = "MARGINALPDBC;\n" + "".join(f"2025;10;26;{k + 1};0;{k}.5;\n" for k in range(100)) + "*\n"
    report = (
        "OMIE - Mercado de electricidad;Fecha Emisión :25/10/2025 - 13:52;;26/10/2025;Precio (EUR/MWh);\n\n"
        + "".join(f";H{k // 4 + 1}Q{k % 4 + 1}" for k in range(100))
        + ";\nPrecio marginal en el sistema español (EUR/MWh)"
        + "".join(f"; {k},50" for k in range(100))
    )
    for text in (listed, report):
        assert price_at(read(text), "2025-10-26T02:15+01:00") == approx(0.0135)


def test_blank_prices_and_missing_rows_are_gaps():
    values = {hour: "N/A" if hour == 5 else "-" if hour == 6 else hour for hour in range(24) if hour != 12}
    prices = read("time,price\n" + "".join(f"2025-01-20 {hour}:00,{value}\n" for hour, value in values.items()))
    first = prices.times[0]
    assert ((np.array(prices.gaps(first, prices.times[-1])) - first) / 3600).tolist() == [[5, 7], [12, 13]]


def test_a_table_of_changes_has_no_gaps():
    prices = read("from,price\n2025-01-20 00:00,1\n2025-01-20 07:00,2\n2025-01-20 21:00,3\n", surcharge=0.5)
    assert (price_at(prices, "2025-01-20T20:59+01:00"), price_at(prices, "2025-01-20T23:59+01:00")) == (2.5, 3.5)


@pytest.mark.parametrize(
    "text",
    [
        "00:00,0.2\n07:00,1",
        "sep=;\nFrom;To;Rate\n0:00;7:00;0,2\n7:00;24:00;1\nAverage;;0,77",
        "time  price\n12 am  0.2\n7 am  1",
        "From - To,price\n00:00-06:59,0.2\n07:00-23:59,1",
        "hour,price\n0,€0.20\n7,€1.00",
        'Period,Price\n,EUR/MWh\n00:00 - 07:00,200\n07:00 - 24:00,"1,000.00"',
    ],
)
def test_daily_tables(text):
    prices = read(text)
    assert (prices.seconds.tolist(), prices.values.tolist()) == ([0, 25200], [0.2, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,price\n01/02/2025 00:00,1\n01/02/2025 01:00,2", "day and month cannot be told apart.*--date-format"),
        ("time,area,price\n2025-01-20 00:00,DK1,1\n2025-01-20 00:00,DK2,2", "several areas, DK1, DK2"),
        ("time,SE3,SE4\n2025-01-20 00:00,1,2", "several price columns, SE3, SE4"),
        ("time,price\n00:00,0,2\n07:00,1,0", "line 2: .*decimal comma"),
        ('time,price\n00:00,"1,234"\n07:00,987', "line 2: .*decimals or thousands"),
        ("time,price\n00:00,1\n00:00,2", "line 3: this time has another price on line 2"),
        ("time,price\n00:00,1\n07:00,", "line 3: the price is missing"),
        ("time,price\n00:00,1\n25:00,2", "line 3: .*no such time"),
        ("time,price\nmidnight,1\n07:00,2\n08:00,2", 'line 2: "midnight" is not'),
        ("time,price\n00:00,1\n07:00,2\nnoon,2", 'line 4: "noon" is not'),
        ("time,price\n00:00,1e999", "line 2: .* is not a number"),
        ("time,price\n2025-03-30 01:00,1\n2025-03-30 02:00,2", "line 3: the clocks skip this time"),
        ("id,time,price\n#1,00:00,1\n#2,07:00,2", "line 2: .*is a comment"),
        ('time,price\n00:00,1\n"07:00,2\n08:00,3', "line 3: a quotation mark is left open"),
        ("Hour ending,price\n01:00,1\n02:00,2", "are ends of periods"),
        ("date,hour,price\n2025-01-20,23,1\n2025-01-20,24,2", 'the hours under "hour" run to 24'),
        ("time,price\n25-01-20 00:00,1\n25-01-21 00:00,2", "year and day cannot be told apart.*--date-format"),
        ("date,00:00,01:00\n2025-01-20,1,2\n2025-01-21,1,2", "times across its header"),
        ("days,time,price\nweekday,00:00,1\nweekday,07:00,2\nweekend,00:00,1", 'line 2: .*not only for "weekday"'),
        ("from,to,price\n00:00,07:00,1\n07:00,21:00,2", "line 3: this price ends at 21:00"),
        ("period,price\n00:00-24:00,1\n07:00-21:00,2", "line 2: this price ends at 24:00"),
        ("Time (UTC+15),price\n2025-01-20 00:00,1", r"no time zone keeps to UTC\+15"),
        ("MARGINALPDBC;\n9999;12;31;1;5;5;", "line 2: 31/12/9999 is not a date"),
        ("MARGINALPDBC;\n" + "".join(f"2025;11;03;{4 * k + 1};5;5;\n" for k in range(24)), "not numbered from 1"),
        ("time,price\n", "no column of dates or times"),
        ("PK\3\4 cut short", "not an xlsx workbook"),
    ],
)
def test_doubt_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_date_format_settles_day_and_month():
    text = "time,price\n01/02/2025 00:00,1"
    days = [iso(read(text, "UTC", date_format=given).times[0])[:10] for given in ("DD/MM/YYYY", "%m/%d/%Y %H:%M")]
    assert days == ["2025-02-01", "2025-01-02"]


@pytest.mark.parametrize(
    "text",
    ["time,price\n2025-01-20 00:00,85", "time,price\n00:00,85", "time,Price (EUR)\n2025-01-20 00:00,8.5",
     "time,price\n00:00,$8.5", "time,Pris SEK\n2025-01-20 00:00,85"],
)  # fmt: skip
def test_a_price_that_is_absurd_per_kwh_needs_its_unit(text):
    with pytest.raises(InputError, match=r"too high.*--tariff-unit MWh.*pence.*--tariff-unit kWh"):
        read(text)
    assert read(text, unit="kWh").values[0] == approx(1000 * read(text, unit="MWh").values[0])


@pytest.mark.parametrize("header", ["ct/kWh", "Price (p)", "price_pence", "Price (JPY)", "HUF", "price per kWh", "öre"])
def test_small_money_is_per_kwh(header):
    assert read(f"time,{header}\n2025-01-20 00:00,85").values[0] == 85


def test_a_daily_table_in_cents_is_read_and_its_unit_doubted():
    prices = read("time,price\n00:00,18.14\n07:00,35.28\n17:00,80.97\n21:00,18.14")
    assert (prices.values[2], "if they are per MWh" in prices.description) == (80.97, True)


def test_limits_are_refused_at_once(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(sheet.MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(InputError, match="larger than the limit of 200 MB"):
        read_price_file(tmp_path / "big.csv", PriceFileSection(), None)
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read("00:00,1\n" * (sheet.MAX_ROWS + 1))
