import csv
import io

import pytest

from domain.clock import HOUR
from domain.events import Event
from domain.readings import Reading
from tests.service.api.harness import NOW, night_plan, open_hmi, serving, soon


@pytest.fixture
def url(database):
    return database


async def pages(api, path, **params):
    found = [await api.read(path, **params)]
    while found[-1]["next"]:
        found.append(await api.read(path, **params, cursor=found[-1]["next"]))
    return found


async def export(api, path, **params):
    response = await api.client.get(path, params={"format": "csv", **params})
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


async def test_history_is_paged_thinned_and_exported(api):
    for step in range(12):
        time = NOW - 2 * HOUR + step * 600.25
        api.store.record_values(time, "level", {"1": step, "=1+1": -step})
        api.store.record_readings([Reading("ns=2;s=Flow", "10", "flow", 0.5, time, "frozen" if step else None)])

    for limit in (5, 12):
        values = {}
        for series in (
            each for page in await pages(api, "/history", kind="level", limit=limit) for each in page["series"]
        ):
            values.setdefault(series["name"], []).extend(series["values"])
        assert values == {"level/1": list(range(12)), "level/=1+1": [-step for step in range(12)]}

    for step in (HOUR, HOUR // 2):
        (thinned,) = (await api.read("/history", series="level/1", step=step))["series"]
        assert thinned["values"] == ([2.5, 8.5] if step == HOUR else [1, 4, 7, 10])
        assert (thinned["unit"], thinned["low"][0], thinned["high"][-1]) == ("m", 0, 11)

    rows = await export(api, "/history", series=["sensor/ns=2;s=Flow", "level/=1+1"], until="2026-01-13T22:15")
    assert sorted((row["value"], row["fault"], row["unit"]) for row in rows)[:2] == [
        ("", "frozen", "m3/s"),
        ("-1.0", "", "m"),
    ]
    assert rows[0]["time"] == "2026-01-13T22:00:00+01:00"


async def test_logs_are_paged_and_filtered_and_names_stay_text(api):
    names = ["=1+1", "+1", "-1", "@A1", "\t=1", "<img/src=x>", 'a,b\n"c"', "'; --"]
    for number, name in enumerate(names):
        api.store.record_event(Event(NOW + number, "note", name, "warning" if number % 2 else "info", name))
    seen = [event["subject"] for page in await pages(api, "/events", limit=3) for event in page["items"]]
    assert seen == names[::-1]
    assert len((await api.read("/events", severity="warning", since="2026-01-14T00:00:02"))["items"]) == 3
    assert len((await api.read("/events", subject="'; --"))["items"]) == 1
    exported = [row["subject"] for row in await export(api, "/events")][::-1]
    assert exported == [f"'{name}" for name in names[:5]] + names[5:]

    api.store.record_plan("p0", night_plan())
    api.store.record_intent(NOW, "=1+1", "ns=2;s=Run11", "open", "the plan", "p0")
    assert [plan["plan_id"] for plan in (await api.read("/plans"))["items"]] == ["p0"]
    assert (await api.read("/plans/p0"))["trace"] == (await api.read("/plan"))["trace"]
    assert [(row["link"], row["answered_at"]) for row in await export(api, "/writes")] == [("'=1+1", "")]


async def test_operators_still_command_while_the_database_is_away(tmp_path, link, open_store):
    async with serving(open_hmi(tmp_path), open_store(link.url)) as api:
        operator = api.signed("operator")
        events = []
        api.store.listeners.append(events.append)
        link.cut = True
        assert (await api.client.put("/mode", json={"mode": "shadow"}, headers=operator)).status_code == 200
        assert (await api.client.get("/events")).status_code == 503
        await soon(lambda: events)
        assert [alarm["kind"] for alarm in await api.read("/alarms")] == ["database-away"]
        link.cut = False
        await soon(lambda: events[-1].clears)
        assert await api.read("/alarms") == []
        assert [entry["after"] for entry in (await api.read("/audit", action="set-mode"))["items"]] == ["shadow"]


async def test_history_does_not_hang_with_a_database_that_has_stalled(tmp_path, link, open_store, monkeypatch):
    async with serving(open_hmi(tmp_path), open_store(link.url)) as api:
        link.stalled = True
        monkeypatch.setattr("adapters.database.spool_writer._STALL_TIMEOUTS", {"lease": 0})
        assert (await api.client.get("/events")).status_code == 503
        link.stalled = False
