import numpy as np
import pytest

from adapters.tables.history import read_history
from domain.clock import iso
from domain.errors import InputError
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
