import asyncio
import json
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from domain.events import Event
from tests.service.api.harness import NOW, open_hmi, run_a_cycle, serving


async def test_the_console_can_read_all_that_it_shows(api):
    status = await api.read("/status")
    assert (status["time"], status["mode"], status["proposal_id"]) == ("2026-01-13T23:00:00Z", "advisory", "p1")
    assert status["today"]["saving_percent"] == 20

    site = await api.read("/site")
    assert site["tanks"] == [pytest.approx({"id": "1", "empty": 0, "full": 6, "low": 0.6, "high": 6})]
    assert [(each["link"], each["pump"]) for each in site["actuators"]] == [("10", True), ("=1+1", True)]

    state = await api.read("/state")
    assert state["tanks"] == [{"id": "1", "level": 3.0, "sd": 0.02, "measured": 3.02}]
    flow = state["sensors"][1]
    assert (flow["value"], flow["fault"], flow["estimated"]) == (None, "bad status", 0.0)

    plan = await api.read("/plan")
    assert (plan["bill"]["cost"], plan["details"], plan["trace"]["tank_levels"]["1"][2]) == (13.3, {"phase": "a"}, 5)
    assert plan["actions"][0]["reason"] == "Pump 10 starts 02:15 to fill Tank 1 before the price rises at 07:00"

    prices = await api.read("/prices", since="2026-01-14T00:00", until="2026-01-14T12:00")
    assert prices["energy"] == {"times": ["2026-01-13T23:00:00Z", "2026-01-14T06:00:00Z"], "values": [0.2, 1.0]}
    assert (await api.read("/demand"))["high"] == [0.02, 0.04]

    network = await api.read("/network")
    assert (network["nodes"]["ids"], network["nodes"]["x"]) == (["A", "B", "R", "1"], [1, None, 0, 2])
    assert network["links"]["kinds"] == ["pipe", "pipe", "pump", "pump"]
    assert (await api.read("/network/pressures"))["pressures"] == [33, 32.99, 0, None]


@pytest.mark.parametrize("has_network", [True, False])
async def test_every_route_answers_before_the_plant_does(tmp_path, open_store, has_network):
    hmi = open_hmi(tmp_path)
    hmi.network = hmi.network if has_network else None
    async with serving(hmi, open_store()) as api:
        root, admin = api.client.base_url.join("/"), api.signed("admin")
        paths = (await api.client.get(root.join("openapi.json"))).json()["paths"]
        for path in (path for path in paths if "get" in paths[path] and "{" not in path):
            for method in ("GET", "HEAD"):
                response = await api.client.request(method, root.join(path), params={"seconds": 0}, headers=admin)
                assert response.status_code == (503 if path == "/readyz" else 200), path
        assert await api.read("/plan") is None
        assert (await api.read("/status"))["stale"]
        run_a_cycle(hmi)
        assert (await api.client.get(root.join("readyz"))).status_code == 200
        assert (await api.read("/plan"))["actions"]


async def test_metrics_tell_the_mode_the_levels_and_the_events(api):
    api.store.record_event(Event(NOW, "tank-low", "Tank 1 is low", "alarm", "1"))
    await api.read("/status")
    text = (await api.client.get(api.client.base_url.join("/metrics"))).text
    families = text_string_to_metric_families(text)
    values = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
    assert values["watermaster_mode", "advisory"] == values["watermaster_open_alarms",] == 1
    assert values["watermaster_tank_level_meters", "1"] == 3
    assert values["watermaster_events_total", "tank-low", "alarm"] == 1
    assert values["watermaster_request_seconds_count", "status", "200"] == 1


async def messages(response):
    name = None
    async for line in response.aiter_lines():
        if line.startswith("event: "):
            name = line.removeprefix("event: ")
        elif line.startswith("data: "):
            yield name, json.loads(line.removeprefix("data: "))


async def test_the_stream_brings_cycles_and_events_and_ends_with_its_token(api):
    async with api.client.stream("GET", "/stream", headers=api.signed("viewer")) as response:
        stream = messages(response)
        assert (await anext(stream))[1]["cycles"] == 1
        api.store.record_event(Event(NOW, "note", "two\nlines"))
        run_a_cycle(api.hmi)
        seen = {}
        while "cycle" not in seen or seen["status"]["cycles"] < 2:
            seen.setdefault("status", {"cycles": 1})
            seen.update([await anext(stream)])
        assert seen["event"]["message"] == "two\nlines"
        api.store.tokens.revoke("viewer", "test")
        async with asyncio.timeout(30):
            assert {name async for name, _ in stream} <= {"status"}


async def test_numbers_that_are_not_finite_become_null(api):
    issued = api.hmi.live.plan
    odd = replace(issued.plan, details={"gap": float("inf")}, bill=replace(issued.plan.bill, peak_kw=float("nan")))
    api.hmi.publish("cycle", plan=replace(issued, plan=odd))
    plan = await api.read("/plan")
    assert (plan["details"], plan["bill"]["peak_kw"]) == ({"gap": None}, None)
