"""Each market's own conventions."""

import pytest
from pytest import approx

from adapters.tables.prices import read_price_file
from domain.errors import InputError
from domain.site.tariff import PriceFileSection
from tests.adapters.tables.test_prices import price_at, read


@pytest.mark.parametrize(
    ("name", "area", "said", "expected"),
    [
        ("aemo_interval_ending", None, '"RRP"', {"2025-06-14T00:00+10:00": 0.01, "2025-06-14T00:30+10:00": 0.02}),
        ("pjm_two_nodes", "North\xa0Hub", "USD per MWh", {"2025-06-14T04:00Z": 0.024}),
        ("nord_pool_no_unit", None, "EUR per MWh", {"2026-06-02T00:00+02:00": 0.00512}),
        ("agile_in_pence", None, "pence per kWh,", {"2026-01-05T23:30Z": 21.5}),
    ],
)
def test_exports_that_leave_their_conventions_unsaid(shared, name, area, said, expected):
    path = shared / "data" / "faults" / f"prices_{name}.csv"
    prices = read_price_file(path, PriceFileSection(area=area), "Australia/Sydney")
    assert said in prices.description
    assert {when: price_at(prices, when) for when in expected} == approx(expected)


def per_mwh(prices, *times):
    return [round(1000 * price_at(prices, when), 6) for when in times]


def test_aemo_in_summer_and_across_its_change_to_five_minutes():
    ends = ("09/30 23:00", "09/30 23:30", "10/01 00:00", "10/01 00:05", "10/01 00:10", "10/04 00:00")
    rows = [f"NSW1,2021/{end}:00,7000,{k},TRADE" for k, end in enumerate(ends)]
    prices = read("\n".join(["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", *rows]), "Australia/Sydney")
    times = "09-30T22:30", "09-30T23:59", "10-01T00:00", "10-01T00:05", "10-03T23:55"
    assert per_mwh(prices, *(f"2021-{time}+10:00" for time in times)) == [0, 2, 3, 4, 5]


@pytest.mark.parametrize("header", ["DeliveryDate,HourEnding", "Delivery Date,Hour Ending"])
def test_ercots_hours_ending_on_the_day_that_the_clocks_go_back(header):
    hours = [(1, "N"), (2, "N"), (2, "Y"), *((hour, "N") for hour in range(3, 25))]
    rows = [f"11/02/2025,{h:02}:00,{hub},{k},{flag}" for k, (h, flag) in enumerate(hours) for hub in ("HB_A", "HB_B")]
    prices = read("\n".join([f"{header},SettlementPoint,SettlementPointPrice,DSTFlag", *rows]), area="hb_b")
    times = "00:00-05:00", "01:00-05:00", "01:00-06:00", "23:59-06:00"
    assert per_mwh(prices, *(f"2025-11-02T{time}" for time in times)) == [0, 1, 2, 24]


def test_ercots_quarter_hours():
    header = "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,SettlementPointPrice"
    rows = [f"06/01/2025,24,{q},LZ_WEST,{kind},{q + k}" for q in (1, 2, 3, 4) for k, kind in enumerate(("LZ", "LZEW"))]
    assert per_mwh(read("\n".join([header, *rows])), "2025-06-01T23:00-05:00", "2025-06-01T23:45-05:00") == [1, 4]


def test_caiso_lists_the_parts_of_each_nodes_price_in_any_order():
    header = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE_ID,NODE,LMP_TYPE,POS,MW,GROUP"
    rows = [
        f"2025-06-01T{h}:00:00-00:00,2025-06-01T{h + 1}:00:00-00:00,2025-06-01,{h - 6},{node},{node},{part},1,{price},1"
        for node in ("NP15", "SP15")
        for h in (12, 10, 11)
        for part, price in (("MCC", -1), ("LMP", h))
    ]
    text = "\n".join([header, *rows])
    assert per_mwh(read(text, area="SP15"), "2025-06-01T10:00Z", "2025-06-01T12:30Z") == [10, 12]
    with pytest.raises(InputError, match="several areas, NP15, SP15"):
        read(text)


def test_pjm_in_eastern_time_by_a_nodes_id():
    rows = [f"6/1/2025 1:00:00 AM,{node},N{node},BGE,{node}.5,9" for node in (1, 2)]
    text = "\n".join(["datetime_beginning_ept,pnode_id,pnode_name,zone,total_lmp_rt,congestion_price_rt", *rows])
    assert per_mwh(read(text, area="2"), "2025-06-01T05:00Z") == [2.5]
    with pytest.raises(InputError, match="several areas, N1, N2"):
        read(text, area="BGE")


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("Delivery Start (CET);NO1 Price (EUR);NO2 Price (EUR)\n20.01.2025 00:00;1;5\n20.01.2025 01:00;1;6", "NO2"),
        ("Elspot Prices in EUR/MWh\nDate;Hours;SE1;SE2\n20-01-2025;00 - 01;1;5\n20-01-2025;01 - 02;1;6", "SE2"),
        ("Interval Ending,Load (MW),$/MWh\n2025-01-20 01:00,900,5\n2025-01-20 02:00,900,6", None),
        ("Date,HE,Price ($/MWh)\n2025-01-20,1,5\n2025-01-20,2,6", None),
        ("time,Consumption (kWh),EUR/MWh\n2025-01-20 00:00,40,5\n2025-01-20 01:00,40,6", None),
        ("Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)\n01/20/2025 00:00,WEST,1,5,0\n"
         "01/20/2025 00:00,NORTH,2,9,0\n01/20/2025 01:00,WEST,1,6,0\n01/20/2025 01:00,NORTH,2,9,0", "West"),
    ],
)  # fmt: skip
def test_other_layouts(text, area):
    assert per_mwh(read(text, area=area), "2025-01-20T00:00+01:00", "2025-01-20T01:00+01:00") == [5, 6]


def test_a_daily_table_of_hours_ending():
    prices = read("Hour ending,price\n" + "".join(f"{hour},0.{hour:02}\n" for hour in range(1, 25)))
    assert (prices.seconds[0], prices.values[0], prices.values[-1]) == (0, 0.01, 0.24)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,TOTALDEMAND,A,B\n2025-01-20 00:00,5000,1,2", "columns, A, B: give --tariff-column A"),
        ("time,Load (MW)\n2025-01-20 00:00,5", "no column of prices"),
        ("time,EUR/kWh\n2025-01-20 00:00,85", "too high"),
        ("until,price\n2025-01-20 07:00,1\n2025-01-20 21:00,2", "ends of periods"),
        ("Date,Hour Ending,price\n2025-11-02,24,1\n2025-11-02,25,2", "line 3: hours ending run from 1 to 24"),
    ],
)
def test_what_is_no_price_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
