"""What is written in any of the usual forms reads back the same."""

from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from adapters.tables.history import read_history
from adapters.tables.prices import parse_prices
from adapters.tables.tag_list import read_tag_list
from domain.site.tariff import PriceFileSection
from tests.adapters.tables.saved import amounts, savings

# Each runs into a change of the clocks, but for the last.
starts = st.sampled_from(
    [("Europe/Rome", "2024-03-30 22:00"), ("Europe/Rome", "2024-10-26 23:00"), ("Europe/Dublin", "2024-10-26 23:00"),
     ("America/Chicago", "2021-03-13 23:00"), ("Asia/Kolkata", "2025-01-20 00:00")]
)  # fmt: skip


def moments(start, step, count):
    zone = ZoneInfo(start[0])
    times = datetime.fromisoformat(start[1]).replace(tzinfo=zone).timestamp() + step * np.arange(count)
    return times, [datetime.fromtimestamp(each, zone) for each in times]


@settings(max_examples=60)
@given(
    savings,
    starts,
    st.sampled_from([900, 3600]),
    st.lists(amounts, min_size=24, max_size=24),
    st.booleans(),
    st.booleans(),
)
def test_dated_prices(saving, start, step, prices, per_mwh, newest_first):
    times, local = moments(start, step, len(prices))
    rows = [*zip(local, prices, strict=True)][:: -1 if newest_first else 1]
    data = saving.bytes_of([["Time", "Price (€/MWh)" if per_mwh else "Price per kWh"], *rows])
    read = parse_prices(data, "prices", PriceFileSection(), start[0])
    assert read.times.tolist() == [*times, times[-1] + step]
    assert read.values[:-1] * (1000 if per_mwh else 1) == approx(prices)


@given(savings, st.dictionaries(st.integers(0, 1439), amounts, min_size=1, max_size=6))
def test_daily_prices(saving, by_minute):
    rows = [[time(*divmod(minute, 60)), price] for minute, price in by_minute.items()]
    read = parse_prices(saving.bytes_of([["time", "price"], *rows]), "prices", PriceFileSection(unit="kWh"), None)
    assert dict(zip(read.seconds / 60, read.values, strict=True)) == by_minute


@given(savings, starts, st.lists(amounts | st.sampled_from(["", "N/A", "Bad Input"]), min_size=8, max_size=12))
def test_histories(tmp_path_factory, saving, start, flows):
    flows = [*flows, 1.5]
    times, local = moments(start, 3600, len(flows))
    path = tmp_path_factory.mktemp("history") / "flows"
    rows = ([when, 1.0, flow] for when, flow in zip(local, flows, strict=True))
    path.write_bytes(saving.bytes_of([["Date", "Zone 11", "Zone 1, Süd (L/s)"], *rows]))
    read = read_history(path, ["zone 1, süd"], start[0])
    assert read.times.tolist() == times.tolist()
    assert read.values["zone 1, süd"] == approx([np.nan if isinstance(f, str) else f for f in flows], nan_ok=True)


@given(
    savings,
    st.lists(st.from_regex(r"[A-Zé][\w.;, ]{0,8}\d", fullmatch=True, alphabet="AZé_.;, 19"), min_size=1, unique=True),
)
def test_tag_lists(tmp_path_factory, saving, names):
    path = tmp_path_factory.mktemp("tags") / "tags"
    path.write_bytes(saving.bytes_of([["Node ID", "Eng. units"], *([f"ns=3;s={name}", "m"] for name in names)]))
    assert [(tag.tag, tag.unit) for tag in read_tag_list(path, "2")] == [(f"ns=3;s={name}", "m") for name in names]
