import json
import logging
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from domain.events import Event
from service.api.alarms import AlarmBoard
from service.api.storage_alarms import StorageAlarms
from service.logs import JsonFormatter
from tests.databases import eventually
from tests.service.api.bench import NOW, open_desk, serving, soon

LOW = Event(NOW, "tank-low", "Tank 1 is low", "alarm", "1")
RECOVERED = Event(NOW + 60, "tank-low", "Tank 1 has recovered", subject="1", clears=True)


async def acknowledge(bench, alarm):
    return (await bench.client.post(f"/alarms/{alarm['id']}/acknowledge", headers=bench.signed("operator"))).json()


async def test_an_alarm_stays_open_until_it_clears_even_when_acknowledged(bench):
    for event in (LOW, LOW, Event(NOW, "note", "no alarm", "warning")):
        bench.store.record_event(event)
    (alarm,) = await bench.read("/alarms")
    assert (await acknowledge(bench, alarm))["acknowledged_by"] == "operator"
    status = await bench.read("/status")
    assert (status["open_alarms"], status["unacknowledged_alarms"]) == (1, 0)
    assert (await bench.read("/audit"))["items"][0]["subject"] == "tank-low 1"
    bench.store.record_event(RECOVERED)
    assert await bench.read("/alarms") == []


async def test_an_alarm_that_nobody_saw_outlasts_a_restart(tmp_path, open_store):
    async with serving(open_desk(tmp_path), open_store()) as bench:
        bench.store.record_event(LOW)
        await bench.read("/status")
    bench.store.close()
    async with serving(open_desk(tmp_path), open_store()) as bench:
        (alarm,) = await bench.read("/alarms")
        assert (alarm["message"], alarm["inherited"]) == ("Tank 1 is low", True)
        await acknowledge(bench, alarm)
        assert await bench.read("/alarms") == []


def test_an_overflow_of_the_spool_is_one_alarm_and_its_end_tells_the_loss(link, open_store):
    store, events = open_store(link.url, spool_limit_mb=1), []
    board = AlarmBoard(store)
    store.listeners += [events.append, board.note]
    alarms = StorageAlarms(store, board)
    link.cut = True
    eventually(lambda: store.courier.fault)
    for _ in range(15):
        store.record_event(Event(NOW, "note", "x" * 99_000))
        alarms.check(NOW)
    link.cut = False
    eventually(lambda: not store.courier.fault)
    alarms.check(NOW)
    alarms.check(NOW)
    overflow = [event for event in events if event.kind == "spool-overflow"]
    assert [event.clears for event in overflow] == [False, True]
    assert f"dropped {store.spool.dropped} records" in overflow[1].message


@pytest.fixture
def receiver():
    """Fails its first request."""
    posts = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response_only(503 if len(posts) == 1 else 204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/hunter2", posts
        server.shutdown()


async def test_the_webhook_and_the_log_hear_of_each_alarm(tmp_path, open_store, receiver, monkeypatch, caplog):
    url, posts = receiver
    monkeypatch.setenv("WATERMASTER_WEBHOOK", url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    caplog.set_level(logging.INFO)
    async with serving(open_desk(tmp_path), open_store()) as bench:
        for event in (LOW, LOW, Event(NOW, "note", "no\nalarm"), RECOVERED):
            bench.store.record_event(event)
        await soon(lambda: len(posts) == 3)
    assert posts[0] == posts[1]
    assert [(post["state"], post["subject"]) for post in posts[1:]] == [("open", "1"), ("cleared", "1")]
    assert (posts[0]["text"], posts[0]["time"]) == ("Bench: ALARM: Tank 1 is low", "2026-01-14T00:00:00+01:00")

    log = "\n".join(map(JsonFormatter().format, caplog.records))
    lines = [line for line in map(json.loads, log.splitlines()) if line["logger"] == "watermaster.events"]
    assert [(line["level"], line["kind"]) for line in lines[1:3]] == [("error", "tank-low"), ("info", "note")]
    assert "hunter2" not in log
