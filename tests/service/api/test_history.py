import csv
import io

import pytest

from domain.clock import HOUR
from domain.events import Event
from domain.readings import Reading
from tests.service.api.bench import NOW, night_plan, open_desk, serving, soon


@pytest.fixture
def url(database):
    return database


async def pages(bench, path, **params):
    found = [await bench.read(path, **params)]
    while found[-1]["next"]:
        found.append(await bench.read(path, **params, cursor=found[-1]["next"]))
    return found


async def export(bench, path, **params):
    response = await bench.client.get(path, params={"format": "csv", **params})
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


async def test_history_is_paged_thinned_and_exported(bench):
    for step in range(12):
        time = NOW - 2 * HOUR + step * 600.25
        bench.store.record_values(time, "level", {"1": step, "=1+1": -step})
        bench.store.record_readings([Reading("ns=2;s=Flow", "10", "flow", 0.5, time, "frozen" if step else None)])

    for limit in (5, 12):
        values = {}
        for series in (
            each for page in await pages(bench, "/history", kind="level", limit=limit) for each in page["series"]
        ):
            values.setdefault(series["name"], []).extend(series["values"])
        assert values == {"level/1": list(range(12)), "level/=1+1": [-step for step in range(12)]}

    for step in (HOUR, HOUR // 2):
        (thinned,) = (await bench.read("/history", series="level/1", step=step))["series"]
        assert thinned["values"] == ([2.5, 8.5] if step == HOUR else [1, 4, 7, 10])
        assert (thinned["unit"], thinned["low"][0], thinned["high"][-1]) == ("m", 0, 11)

    rows = await export(bench, "/history", series=["sensor/ns=2;s=Flow", "level/=1+1"], until="2026-01-13T22:15")
    assert sorted((row["value"], row["fault"], row["unit"]) for row in rows)[:2] == [
        ("", "frozen", "m3/s"),
        ("-1.0", "", "m"),
    ]
    assert rows[0]["time"] == "2026-01-13T22:00:00+01:00"


async def test_logs_are_paged_and_filtered_and_names_stay_text(bench):
    names = ["=1+1", "+1", "-1", "@A1", "\t=1", "<img/src=x>", 'a,b\n"c"', "'; --"]
    for number, name in enumerate(names):
        bench.store.record_event(Event(NOW + number, "note", name, "warning" if number % 2 else "info", name))
    seen = [event["subject"] for page in await pages(bench, "/events", limit=3) for event in page["items"]]
    assert seen == names[::-1]
    assert len((await bench.read("/events", severity="warning", since="2026-01-14T00:00:02"))["items"]) == 3
    assert len((await bench.read("/events", subject="'; --"))["items"]) == 1
    exported = [row["subject"] for row in await export(bench, "/events")][::-1]
    assert exported == [f"'{name}" for name in names[:5]] + names[5:]

    bench.store.record_plan("p0", night_plan())
    bench.store.record_intent(NOW, "=1+1", "ns=2;s=Run11", "open", "the plan", "p0")
    assert [plan["plan_id"] for plan in (await bench.read("/plans"))["items"]] == ["p0"]
    assert (await bench.read("/plans/p0"))["trace"] == (await bench.read("/plan"))["trace"]
    assert [(row["link"], row["answered_at"]) for row in await export(bench, "/writes")] == [("'=1+1", "")]


async def test_operators_still_command_while_the_database_is_away(tmp_path, link, open_store):
    async with serving(open_desk(tmp_path), open_store(link.url)) as bench:
        operator = bench.signed("operator")
        events = []
        bench.store.listeners.append(events.append)
        link.cut = True
        assert (await bench.client.put("/mode", json={"mode": "shadow"}, headers=operator)).status_code == 200
        assert (await bench.client.get("/events")).status_code == 503
        await soon(lambda: events)
        assert [alarm["kind"] for alarm in await bench.read("/alarms")] == ["database-away"]
        link.cut = False
        await soon(lambda: events[-1].clears)
        assert await bench.read("/alarms") == []
        assert [entry["after"] for entry in (await bench.read("/audit", action="set-mode"))["items"]] == ["shadow"]


async def test_history_does_not_hang_with_a_database_that_has_stalled(tmp_path, link, open_store, monkeypatch):
    async with serving(open_desk(tmp_path), open_store(link.url)) as bench:
        link.stalled = True
        monkeypatch.setattr("adapters.database.spool_writer._PATIENCE", {"lease": 0})
        assert (await bench.client.get("/events")).status_code == 503
        link.stalled = False
