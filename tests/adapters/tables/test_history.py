import numpy as np
import pytest

from adapters.site_file import load_site
from adapters.tables.history import read_history, read_series
from domain.clock import iso
from domain.errors import InputError
from service.site.demand_history import forecast_history
from service.site.past_readings import past_readings
from tests.command_line import write


@pytest.mark.parametrize(
    "text",
    [
        "Date;Time;Flow\n20.01.2025;00:00;1 200,5\n20.01.2025;01:00;2\nTotal;;1202,5",
        "Site,North\nExported,2025-05-01\n\nTime (UTC),Flow\n-,L/s\n2025-01-19 23:00,1200.5\n2025-01-20 00:00,2",
        "Time (UTC),Flow,Level,Cost\n,L/s,%,€\n2025-01-19 23:00,1200.5,1,1\n2025-01-20 00:00,2,1,1",
        "unix time,Flow\n1737327600,1200.5\n1737331200,2",
        "Date,Flow\n45677,1200.5\n45677.041666667,2",
        "Date,Hour,Flow\n2025-01-20,0,1200.5\n2025-01-20,1,2",
        "Date,Period,Flow\n2025-01-20,00:00-01:00,1200.5\n2025-01-20,01:00-02:00,2",
        "Date,Time,Flow\n2025-01-20,00:00,1200.5\n,01:00,2",
        "Date,Hour,Flow\n2025-01-20,0,1200.5\n,1,2",
        "Flow,Time,Date\n1200.5,00:00,2025-01-20\n2,01:00,",
        "Date,Time,Flow\n2025-01-20,,\n,00:00,1200.5\n,01:00,2",
        "Time,Flow\n2025-01-20 00:00,1200.5\n01:00,2",
        "DATETIME,Flow\n20/01/25 00,1200.5\n20/01/25 01,2",
        "Local time,Unix time,Flow\n2025-01-19 18:00,1737327600,1200.5\n2025-01-19 19:00,1737331200,2",
        "Time,Level,Time,Flow\n2025-01-20 00:10,1,2025-01-20 00:00,1200.5\n,,2025-01-20 01:00,2",
        "Tag,Time,Value\nFlow,2025-01-20 00:00,1200.5\n,2025-01-20 01:00,2\nLevel,2025-01-20 00:00,3",
        "tag_path,value,t_stamp\n[default]a/Flow,1200.5,1737327600000\n[default]a/Flow,2,1737331200000",
        "time,Flow\n2025012000,1200.5\n2025012001,2",
        "Flow,Time\n2,2025-01-20T00:00Z\n1200.5,2025-01-19T18:00-05:00",
        "time,Flow\n2025-01-20,1200.5\ntime,Flow\n# the logger restarted\n2025-01-20 01:00,2",
    ],
)
def test_layouts(tmp_path, text):
    history = read_history(write(tmp_path / "h.csv", text), ["flow"], "Europe/Rome")
    assert [iso(time, "Europe/Rome")[:16] for time in history.times] == ["2025-01-20T00:00", "2025-01-20T01:00"]
    assert history.values["flow"].tolist() == [1200.5, 2]


def test_a_logger_that_ignores_daylight_saving_is_pointed_out(tmp_path):
    path = write(tmp_path / "h.csv", "time,Flow\n" + "".join(f"2025-03-30 {hour}:00,1\n" for hour in range(5)))
    assert "left out: 1 row, from line 4" in read_history(path, None, "Europe/Rome").notes[0]


def test_series_that_share_a_column_are_not_averaged(tmp_path):
    text = "time,tag,value\n" + "".join(f"2025-01-20 {hour}:00,{tag},1\n" for hour in range(3) for tag in "AB")
    with pytest.raises(InputError, match='"tag" tells apart several series, A, B'):
        read_history(write(tmp_path / "h.csv", text), ["value"], "UTC")


def test_an_unknown_column_lists_the_known(tmp_path):
    with pytest.raises(InputError, match='did you mean "North"'):
        read_history(write(tmp_path / "h.csv", "time,North,South\n2025-01-20,1,2"), ["Nort h"], "UTC")


def test_two_years_of_a_real_district(shared):
    history = read_history(shared / "data" / "demand" / "bwdf-inflow.csv", ["DMA 3"], "Europe/Rome")
    assert (set(np.diff(history.times)), history.values["DMA 3"][0], history.notes) == ({3600}, 3.7, ())


def series_of(tmp_path, text, names=None, zone="UTC"):
    return read_series(write(tmp_path / "h.csv", text), names, zone).series


def same(values, expected):
    return np.array_equal(values, expected, equal_nan=True)


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Quality", "Good", "Bad"), ("Quality", "Good_Provisional", "Uncertain_LastKnownValue"), ("Quality", 192, 0),
        ("OPCQuality", 216, 64), ("Quality", 0, 1), ("Quality", 0, 16), ("Quality", 100, 0), ("Quality", 1, 0),
        ("StatusCode", "0x00000000", "0x80050000"), ("dataintegrity", 192, 600), ("Status", 0, -246),
        ("Questionable", "False", "True"), ("IsGood", "TRUE", "FALSE"), ("Status", "OK", "Comm Failure"),
        ("Remark", "Good", "Bad"),
    ],
)  # fmt: skip
def test_bad_quality_is_a_gap(tmp_path, header, good, bad):
    rows = [
        f"2025-01-20 {hour}:00,FT1,{value},{mark}" for hour, value, mark in ((0, 4, good), (1, 0, bad), (2, 5, good))
    ]
    assert same(series_of(tmp_path, "\n".join([f"time,tag,value,{header}", *rows]))["FT1"].values, [4, np.nan, 5])


@pytest.mark.parametrize("header", ["A,A.Quality,B,B.Quality", "A,Quality,B,Quality"])
def test_each_column_has_its_own_quality(tmp_path, header):
    series = series_of(tmp_path, f"time,{header}\n2025-01-20 00:00,1,192,0,0\n2025-01-20 01:00,0,24,2,192", ["A", "B"])
    assert same([series["A"].values, series["B"].values], [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    "text", ["I/O Timeout", "[-11059] No Good Data For Calculation", "Error 7", "1.#QNAN", "-9999"]
)
def test_error_text_is_a_gap(tmp_path, text):
    series = series_of(tmp_path, f"time,A\n2025-01-20 00:00,1.5\n2025-01-20 01:00,{text}", ["A"])
    assert same(series["A"].values, [1.5, np.nan])


def test_a_status_holds_until_it_changes_or_goes_bad(tmp_path):
    rows = ("00:00,P,Running", "00:00,L,2", "01:30,P,Stopped", "03:00,P,Comm Fail", "05:00,P,Running")
    status = series_of(tmp_path, "time,tag,value\n" + "\n".join(f"2025-01-20 {row}" for row in rows))["P"]
    hours = status.times[0] + 3600 * np.arange(-1, 7)
    assert same(status.held(hours), [np.nan, 1, 1, 0, np.nan, np.nan, 1, 1])
    assert same(status.means(hours), [np.nan, 1, 0.5, 0, np.nan, np.nan, 1])


@pytest.mark.parametrize("names", [("North", "South"), ("17", "18")])
@pytest.mark.parametrize("blocks", [False, True])
def test_an_unexplained_column_of_names_is_not_averaged_over(tmp_path, names, blocks):
    apart = 0 if names[0].isdecimal() else 2
    rows = [f"2025-01-20 {h}:00:0{apart * k},{name},{k}.5" for h in range(9) for k, name in enumerate(names)]
    text = "\n".join(["time,Ort,Wert", *(rows[::2] + rows[1::2] if blocks else rows)])
    with pytest.raises(InputError, match=", ".join(names)):
        series_of(tmp_path, text, ["Wert"])
    assert series_of(tmp_path, text, [names[1]])[names[1]].values.tolist() == [1.5] * 9


def test_shifts_and_days_of_the_week_are_not_names(tmp_path):
    rows = [f"2025-01-{20 + k // 24} {k % 24}:00,{'MTW'[k // 24]}day,{'ABC'[k % 24 // 8]},{k}" for k in range(72)]
    assert len(series_of(tmp_path, "\n".join(["time,day,shift,flow", *rows]), ["flow"])["flow"].times) == 72


def test_tags_pass_through_the_repeated_hour_each_by_itself(tmp_path):
    rows = [f"2025-10-26 {hour}:00,{tag},{k + 2}" for k, hour in enumerate((1, 2, 2, 3)) for tag in "AB"]
    series = series_of(tmp_path, "\n".join(["time,tag,value", *rows]), ["ns=2;s=A", "B"], "Europe/Rome")
    assert [np.diff(one.times).tolist() for one in series.values()] == [[3600] * 3] * 2


def test_a_missing_date_is_not_filled_from_the_day_before(tmp_path):
    for text in ("time,A\n2025-01-20 00:00,1\n08:00,1\n16:00,1\n00:00,1",
                 "date,time,A\n2025-01-20,00:00,1\n,08:00,1\n,16:00,1\n,00:00,1"):  # fmt: skip
        with pytest.raises(InputError, match="line 5"):
            series_of(tmp_path, text)


def test_tags_seconds_apart_share_a_scan(shared):
    path = shared / "data" / "faults" / "history_two_tags_seconds_apart.csv"
    history = read_history(path, ["FT101", "LT201"], "UTC")
    assert (len(history.times), history.values["FT101"][0], history.values["LT201"][0]) == (504, 40, 3.1)
    with pytest.raises(InputError, match="FT101, LT201"):
        read_history(path, ["Value"], "UTC")


@pytest.mark.parametrize(("name", "column"), [("two_tags_seconds_apart", "FT101"), ("bad_quality_zeros", "Value")])
def test_a_forecast_from_a_historians_export(shared, name, column):
    path = shared / "data" / "faults" / f"history_{name}.csv"
    assert forecast_history(path, column, "UTC", 1, "none", [], None).mean[0] == pytest.approx(40, abs=0.5)


def test_a_forecast_from_a_flow_that_is_logged_on_change(tmp_path):
    day = (("00:00", 10), ("06:00", 30), ("06:07", 31), ("06:10", 30), ("18:00", 10))
    rows = [f"2025-01-{date:02} {time},F,{flow}" for date in range(1, 22) for time, flow in day]
    forecast = forecast_history(
        write(tmp_path / "h.csv", "\n".join(["t,tag,value", *rows])), "F", "UTC", 24, "none", [], None
    )
    assert (len(forecast.times), forecast.mean.mean()) == (24, pytest.approx(20, abs=1))


@pytest.mark.parametrize(
    ("header", "row", "good", "bad"),
    [
        ("DateTime,TagName,Value,vValue,Quality,QualityDetail,wwTagKey", "{t},{tag},{v},{v},{q},1{n}", "0,192", "1,24"),
        ("RecordTime,FullName,ValueAsReal,State,ReasonDesc,Quality", "{t},Hill.{tag}.PV,{v},{k},R{k},{q}", 192, 24),
        ("Tag,TimeStamp,Value,Status,Questionable,Annotated", r"\\PI\{tag},{t},{v},{q},False", "0,False", "0,True"),
        ("Path,intvalue,floatvalue,dataintegrity,t_stamp", "hill/{tag},,{v},{q},17373{h}7600000", 192, 0),
    ],
    ids=["Wonderware", "Geo SCADA", "PI", "Ignition"],
)  # fmt: skip
def test_historians_own_columns(tmp_path, header, row, good, bad):
    rows = [
        row.format(t=f"2025-01-20 0{h}:00:00.123", tag=tag, v=h + n + 0.5, q=bad if h == 2 else good, n=n, k=h % 2, h=h)
        for h in range(5)
        for n, tag in enumerate(("LT1", "FT1"))
    ]
    assert same(series_of(tmp_path, "\n".join([header, *rows]), ["FT1"])["FT1"].values, [1.5, 2.5, np.nan, 4.5, 5.5])


def test_a_flow_headed_q_is_no_quality(tmp_path):
    text = "time,Q\n" + "".join(f"2025-01-20 {hour}:00,{188 + hour}\n" for hour in range(9))
    assert series_of(tmp_path, text)["Q"].values.tolist() == list(range(188, 197))


def test_plug_and_play_takes_a_row_for_each_reading(tmp_path):
    rows = [f"2025-01-20 00:{5 * k:02}:02,Level,{2 + k / 100}" for k in range(4)]
    write(
        tmp_path / "h.csv",
        "\n".join(["time,tag,value", "2025-01-20 00:00:00,Run,On", *rows, "2025-01-20 00:10,Run,Off"]),
    )
    site = """timezone = "UTC"
control.method = "plug-and-play"
plug_and_play.history = "h.csv"
limits = { min_level_m = { T = 1 }, max_level_m = { T = 4 } }
sensors = [{ tag = "ns=2;s=Level", node = "T", quantity = "level" },
           { tag = "ns=2;s=Run", link = "P", quantity = "status" }]
"""
    readings = past_readings(load_site(write(tmp_path / "site.toml", site)))
    assert [reading.value for reading in readings] == [2, 1, 2.01, 1, 2.02, 0, 2.03, 0]
