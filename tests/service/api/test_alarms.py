import json
import logging
import math
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from domain.errors import InputError
from domain.events import Event
from service.api.alarms.board import AlarmBoard
from service.api.alarms.storage import StorageAlarms
from service.api.app import create_app
from service.runtime.logs import JsonFormatter
from tests.databases import eventually
from tests.service.api.harness import NOW, open_hmi, serving, soon

LOW = Event(NOW, "tank-low", "Tank 1 is low", "alarm", "1")
RECOVERED = Event(NOW + 60, "tank-low", "Tank 1 has recovered", subject="1", clears=True)


async def acknowledge(api, alarm):
    return (await api.client.post(f"/alarms/{alarm['id']}/acknowledge", headers=api.signed("operator"))).json()


async def test_an_alarm_stays_open_until_it_clears_even_when_acknowledged(api):
    for event in (LOW, LOW, Event(NOW, "note", "no alarm", "warning")):
        api.store.record_event(event)
    (alarm,) = await api.read("/alarms")
    assert (await acknowledge(api, alarm))["acknowledged_by"] == "operator"
    status = await api.read("/status")
    assert (status["open_alarms"], status["unacknowledged_alarms"]) == (1, 0)
    assert (await api.read("/audit"))["items"][0]["subject"] == "tank-low 1"
    api.store.record_event(RECOVERED)
    assert await api.read("/alarms") == []


async def test_an_alarm_that_nobody_saw_outlasts_a_restart(tmp_path, open_store):
    async with serving(open_hmi(tmp_path), open_store()) as api:
        api.store.record_event(LOW)
        await api.read("/status")
    api.store.close()
    async with serving(open_hmi(tmp_path), open_store()) as api:
        (alarm,) = await api.read("/alarms")
        assert (alarm["message"], alarm["inherited"]) == ("Tank 1 is low", True)
        await acknowledge(api, alarm)
        assert await api.read("/alarms") == []


def test_a_database_that_answers_but_falls_behind_raises_one_overflow(open_store):
    store, events = open_store(spool_limit_mb=1), []
    board = AlarmBoard(store)
    store.listeners += [events.append, board.note]
    alarms = StorageAlarms(store, board)
    with store.spool_writer._delivery_lock:
        for _ in range(15):
            store.record_event(Event(NOW, "note", "x" * 99_000))
            alarms.check(NOW)
    assert [event.clears for event in events if event.kind == "spool-overflow"] == [False]


def test_an_overflow_of_the_spool_is_one_alarm_and_its_end_tells_the_loss(link, open_store):
    store, events = open_store(link.url, spool_limit_mb=1), []
    board = AlarmBoard(store)
    store.listeners += [events.append, board.note]
    alarms = StorageAlarms(store, board)
    link.cut = True
    eventually(lambda: store.spool_writer.fault)
    for _ in range(15):
        store.record_event(Event(NOW, "note", "x" * 99_000))
        alarms.check(NOW)
    link.cut = False
    eventually(lambda: not len(store.spool) and not store.spool_writer.fault)
    alarms.check(NOW)
    alarms.check(NOW)
    overflow = [event for event in events if event.kind == "spool-overflow"]
    assert [event.clears for event in overflow] == [False, True]
    assert f"dropped {store.spool.dropped} records" in overflow[1].message


@pytest.fixture
def receiver(monkeypatch):
    """The webhook's other end. It refuses the next `failing` posts."""
    receiver = SimpleNamespace(posts=[], taken=[], failing=0)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            post, failing = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), receiver.failing > 0
            receiver.failing -= 1
            receiver.posts.append(post)
            receiver.taken += [] if failing else [(post["state"], post["subject"])]
            self.send_response_only(503 if failing else 204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv("WATERMASTER_WEBHOOK", f"http://127.0.0.1:{server.server_port}/hunter2")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("service.api.alarms.webhook._FIRST_PAUSE", 0.01)
        yield receiver
        server.shutdown()


async def test_the_webhook_and_the_log_hear_of_each_alarm(tmp_path, open_store, receiver, caplog):
    posts, receiver.failing = receiver.posts, 1
    caplog.set_level(logging.INFO)
    async with serving(open_hmi(tmp_path), open_store()) as api:
        for event in (LOW, LOW, Event(NOW, "note", "no\nalarm"), RECOVERED):
            api.store.record_event(event)
        await soon(lambda: len(posts) == 3)
    assert posts[0] == posts[1]
    assert [(post["state"], post["subject"]) for post in posts[1:]] == [("open", "1"), ("cleared", "1")]
    assert (posts[0]["text"], posts[0]["time"]) == ("Bench: ALARM: Tank 1 is low", "2026-01-14T00:00:00+01:00")

    log = "\n".join(map(JsonFormatter().format, caplog.records))
    lines = [line for line in map(json.loads, log.splitlines()) if line["logger"] == "watermaster.events"]
    assert [(line["level"], line["kind"]) for line in lines[1:3]] == [("error", "tank-low"), ("info", "note")]
    assert "hunter2" not in log


async def test_posts_that_wait_outlast_a_restart_and_those_taken_do_not(tmp_path, open_store, receiver):
    receiver.failing = math.inf
    async with serving(open_hmi(tmp_path), open_store()) as api:
        for event in (LOW, RECOVERED):
            api.store.record_event(event)
        await soon(lambda: receiver.posts)
    api.store.close()
    receiver.failing = 0
    async with serving(open_hmi(tmp_path), open_store()) as api:
        await soon(lambda: not api.store.recall("webhook"))
    assert receiver.taken[-2:] == [("open", "1"), ("cleared", "1")]
    assert receiver.posts[-2] == receiver.posts[0]


@pytest.mark.parametrize("when", ["before", "after"])
async def test_the_webhook_hears_the_end_of_an_alarm_seen_around_a_restart(tmp_path, open_store, receiver, when):
    for run in ("before", "after"):
        async with serving(open_hmi(tmp_path), open_store()) as api:
            if run == "before":
                api.store.record_event(LOW)
            if run == when:
                await acknowledge(api, *await api.read("/alarms"))
            await soon(lambda: (("open" if run == "before" else "cleared"), "1") in receiver.taken)  # noqa: B023
            assert len(await api.read("/alarms")) == (run == "before")
        api.store.close()


def test_a_proxy_that_the_webhook_cannot_use_shows_at_the_start(tmp_path, open_store, receiver, monkeypatch):
    monkeypatch.setenv("https_proxy", "gopher://127.0.0.1")
    with pytest.raises(InputError, match=r"webhook.*proxy"):
        create_app(open_hmi(tmp_path), open_store())
