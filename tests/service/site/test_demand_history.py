import csv
from datetime import datetime, timedelta

import numpy as np
import pytest

from domain.clock import ModelClock
from domain.errors import InputError
from domain.site import Site
from hydraulics.inp_file import parse_network
from service.site.demand_history import imported_factors
from tests.command_line import WORKS, watermaster, write


def history(folder, end, days=21, minutes=60, flow=lambda time: 10 + time.hour):
    times = [end - timedelta(minutes=minutes * back) for back in range(days * 1440 // minutes, 0, -1)]
    return write(folder / "history.csv", "time,North\n" + "".join(f"{time},{flow(time)}\n" for time in times))


def forecast(path, *flags):
    result = watermaster("forecast", path, "--column", "North", "--timezone", "Europe/Rome", *flags)
    assert result.status == 0, result.said
    return list(csv.DictReader(result.said[result.said.index("time,mean,low,high") :].splitlines()))


def test_it_goes_on_from_the_last_row_through_the_repeated_hour(tmp_path):
    rows = forecast(history(tmp_path, datetime(2023, 10, 29)))
    assert len(rows) == 24
    assert [row["time"][11:] for row in rows[:4]] == [
        "00:00:00+02:00",
        "01:00:00+02:00",
        "02:00:00+02:00",
        "02:00:00+01:00",
    ]
    assert [float(row["mean"]) for row in rows[:5]] == pytest.approx([10, 11, 12, 12, 13], abs=0.5)
    assert all(float(row["low"]) <= float(row["mean"]) <= float(row["high"]) for row in rows)


@pytest.mark.parametrize(("minutes", "hours", "count"), [(15, 2, 8), (1440, 72, 3)])
def test_rows_keep_the_history_s_step(tmp_path, minutes, hours, count):
    rows = forecast(history(tmp_path, datetime(2023, 10, 28), minutes=minutes), "--hours", hours)
    assert len(rows) == count
    assert datetime.fromisoformat(rows[-1]["time"]).replace(tzinfo=None) == datetime(2023, 10, 28) + timedelta(
        minutes=minutes * (count - 1)
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--hours", "0"], "--hours"),
        (["--hours", "nan"], "--hours"),
        (["--timezone", "Europe/Rom"], "Europe/Rom"),
        (["--column", "South"], "South"),
        (["--country", "Narnia"], "Narnia"),
        (["--holiday", "24.12."], "--holiday"),
    ],
)
def test_bad_input_is_named(tmp_path, flags, words):
    path = history(tmp_path, datetime(2023, 6, 1), days=2)
    result = watermaster("forecast", path, "--column", "North", "--timezone", "UTC", *flags)
    assert result.status == 2
    assert words in result.said


def test_a_few_hours_are_too_little(tmp_path):
    path = write(tmp_path / "short.csv", "time,North\n2023-06-01 00:00,1\n2023-06-01 01:00,2\n")
    result = watermaster("forecast", path, "--column", "North", "--timezone", "UTC")
    assert result.status == 2
    assert "less than a day" in result.said


def factors(folder, **section):
    """Of a file in which the town draws a fifth more than the model's, in m3/h."""
    network = parse_network(WORKS)
    clock = ModelClock("UTC", network.start_clock)

    def flow(time):
        second = clock.model_second((time - datetime(1970, 1, 1)).total_seconds())
        return 1.2 * 3600 * network.demands(second)[network.node_index["town"]]

    path = history(folder, datetime(2023, 6, 1), days=3, minutes=30, flow=flow)
    site = Site(forecast={"history": path, "columns": {"town": "North"}, "unit": "m3/h", **section})
    return imported_factors(site, network, clock)


def test_an_imported_file_becomes_factors_on_the_model(tmp_path):
    (zone, series), *others = factors(tmp_path).items()
    assert (zone, others) == ("T1", [])
    assert series.values == pytest.approx(np.full(72, 1.2))


@pytest.mark.parametrize(
    ("section", "words"), [({"unit": "L/s"}, "forecast.unit"), ({"columns": {"twon": "North"}}, 'mean "town"')]
)
def test_a_wrong_unit_or_node_is_named(tmp_path, section, words):
    with pytest.raises(InputError, match=words):
        factors(tmp_path, **section)
