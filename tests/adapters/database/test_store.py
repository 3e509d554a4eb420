import math
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from adapters.database import spool_writer, tables, tokens
from adapters.database.delivery import Delivery
from adapters.database.plan_document import plan_from_json, plan_to_json
from adapters.database.retention import prune
from domain.actuator import Setpoint
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.events import Event
from domain.plan import Bill, Plan, Trace, Violation
from domain.readings import Reading
from domain.site.database import DatabaseSection
from domain.state import State
from tests.databases import eventually

PLAN = Plan(
    "slp",
    0.0,
    DAY,
    (Setpoint(0.0, "P", "open"), Setpoint(60.0, "V", 0.5)),
    Bill(energy_cost=3.0),
    Trace(np.array([0.0, DAY]), {"T": np.array([1.0, np.nan])}),
    (Violation("low-level", "T", 5.0, np.float64(1), math.inf, "T is low"),),
    memory={"learned": [1.5]},
)
OPENING = """
import os, resource, signal, sys
from pathlib import Path
from adapters.database.store import Store
from domain.events import Event
from domain.site.database import DatabaseSection
store = Store.open(DatabaseSection(), Path(sys.argv[1], "site.toml"), sys.argv[2])
"""


def points(store, name, step=0):
    assert store.spool_writer.flush(30)
    return store.history.points(store.history.series()[name], 0, 4e9, step, 1000)


def entries(store, table):
    assert store.spool_writer.flush(30)
    return store.history.entries(table, 100_000)[::-1]


def run_service(script, folder, url):
    return subprocess.run([sys.executable, "-c", OPENING + script, folder, url], capture_output=True, text=True)


def test_each_kind_of_record_is_stored(database, open_store):
    store = open_store(database)
    store.record_estimate(State(10.0, tank_levels={"T": np.float64(2)}), {"sd": {"T": np.nan}})
    store.record_plan("p1", PLAN)
    store.record_read_back(store.record_intent(11.0, "P", "ns=2;s=Run", "open", "the plan", "p1"), 12.0, "done", "open")
    store.record_intent(13.0, "V", "ns=2;s=Set", 0.5, "the plan", "p1")
    store.record_event(Event(14.0, "note", "nul \0 and \ud800 and č", subject="'; --"))
    store.record_audit(15.0, "ann", "set-mode", "mode", "shadow", "automatic")

    assert entries(store, tables.estimates)[0]["document"]["sd"] == {"T": None}
    assert points(store, "level/T")[0].value == 2
    assert [(plan["cost"], plan["violations"]) for plan in entries(store, tables.plans)] == [(3, 1)]
    writes = [(write["setting"], write["outcome"], write["read_back"]) for write in entries(store, tables.writes)]
    assert writes == [("open", "done", "open"), (0.5, None, None)]
    (event,) = entries(store, tables.events)
    assert (event["message"], event["subject"]) == ("nul \ufffd and ? and č", "'; --")
    assert entries(store, tables.audit)[0]["after"] == "automatic"


def test_readings_are_thinned_but_faults_and_switches_are_kept(database, open_store):
    store = open_store(database, sample_every="1 min")
    for second in range(130):
        level = Reading("level", "T", "level", second, second, "bad status" if 70 <= second < 75 else None)
        store.record_readings([level, Reading("run", "P", "status", float(second >= 7), second)])
    kept = [(point.time, point.value, point.fault) for point in points(store, "sensor/level")]
    assert kept == [(0, 0, None), (60, 60, None), (70, None, "bad status"), (75, 75, None)]
    assert [point.time for point in points(store, "sensor/run")] == [0, 7, 67, 127]


def test_a_fault_is_kept_though_the_sensors_time_stamp_stands_still(open_store):
    store = open_store()
    for fault in (None, None, "stale", "stale", None, None):
        store.record_readings([Reading("level", "T", "level", 2.0, 60.0, fault)])
    kept = [(round(point.time), point.value, point.fault) for point in points(store, "sensor/level")]
    assert kept == [(60, 2, None), (60, None, "stale"), (60, 2, None)]


def test_roll_ups_agree_with_the_samples_however_they_arrive(database, open_store):
    store = open_store(database)
    for minute, price in ((0, 1.0), (70, 5.0), (0, 99.0), (59, 3.0), (30, math.nan)):  # one repeats, one is late
        store.record_values(minute * 60.0, "price", {"": price})
        store.spool_writer.flush(30)
    assert points(store, "price", HOUR) == [(0, 2, 1, 3, None), (HOUR, 5, 5, 5, None)]
    assert points(store, "price", DAY) == points(store, "price", DAY + 1) == [(0, 3, 1, 5, None)]
    assert store.history.hourly_means("price", HOUR) == {"": [(HOUR, 5)]}


def record_cycles(store, times):
    for moment in times:
        store.record_estimate(State(moment), {})


def test_old_samples_go_and_their_roll_ups_and_the_audit_trail_stay(database, open_store):
    store, now = open_store(database, keep_samples="50 d"), time.time()
    for age in (40 * DAY, 1):
        store.record_values(now - age, "price", {"": 1.0})
        store.record_event(Event(now - age, "note", ""))
        store.record_audit(now - age, "ann", "set-mode", "", None, None)
    record_cycles(store, np.arange(100) + now + 3650 * DAY)  # a plant's clock that has jumped must not age the rest
    assert store.spool_writer.flush(30)
    store.close()
    store = open_store(database, keep_samples="30 d", keep_events="30 d")
    eventually(lambda: len(points(store, "price")) == 1)
    assert len(points(store, "price", HOUR)) == len(entries(store, tables.audit)) == 2
    assert len(entries(store, tables.events)) == 1


def test_a_leap_of_the_machines_own_clock_does_not_wipe_the_history(open_store, monkeypatch):
    store, now = open_store(), time.time()
    store.record_values(now, "price", {"": 1.0})
    record_cycles(store, [*(now - np.arange(100)), now + 3650 * DAY])
    assert store.spool_writer.flush(30)
    monkeypatch.setattr(time, "time", lambda: now + 3650 * DAY)
    list(prune(store.history._engine, DatabaseSection()))
    assert (len(points(store, "price")), len(entries(store, tables.estimates))) == (1, 101)


def test_a_record_that_cannot_be_stored_does_not_hold_up_the_rest(database, open_store, caplog):
    store = open_store(database)
    for moment in (1.0, math.nan, 3.0):
        store.record_event(Event(moment, "note", f"at {moment}"))
    assert [event["time"] for event in entries(store, tables.events)] == [1, 3]
    assert "at nan" in caplog.text


def test_a_plan_is_remembered_whole(database, open_store):
    store = open_store(database)
    store.remember("plan", plan_to_json(PLAN))
    store.close()
    plan = plan_from_json(open_store(database).recall("plan"))
    assert (plan.setpoints, plan.bill, plan.violations) == (PLAN.setpoints, PLAN.bill, PLAN.violations)
    assert plan.memory == PLAN.memory
    np.testing.assert_array_equal(plan.trace.tank_levels["T"], [1, np.nan])


def test_kill_9_loses_and_doubles_nothing(database, open_store, tmp_path):
    script = """
for number in range(1200):
    store.record_event(Event(number, "count", ""))
    store.remember("starts", {"P": [number]})
    if number == 600:
        store.spool_writer.flush(30)
os.kill(os.getpid(), signal.SIGKILL)
"""
    assert run_service(script, tmp_path, database).returncode == -signal.SIGKILL
    store = open_store(database)
    assert store.lease.held
    assert store.recall("starts") == {"P": [1199]}
    assert [event["time"] for event in entries(store, tables.events)] == list(range(1200))


def test_a_full_disk_loses_nothing(database, open_store, tmp_path):
    script = """
room = resource.getrlimit(resource.RLIMIT_FSIZE)
for number in range(300):
    if number in (100, 200):
        assert bool(store.spool.fault) == (number == 200)
        store.spool_writer.flush(30)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, room[1]) if number == 100 else room)
    store.record_event(Event(number, "count", ""))
    store.remember("last", number)
    assert store.lease.held
assert store.spool.fault is None
store.close()
"""
    finished = run_service(script, tmp_path, database)
    assert finished.returncode == 0, finished.stderr
    store = open_store(database)
    assert store.recall("last") == 299
    assert [event["time"] for event in entries(store, tables.events)] == list(range(300))


def test_what_a_full_disk_left_in_the_spool_does_not_undo_a_later_order(postgres, open_store):
    store = open_store(postgres)
    with store.spool_writer._delivery_lock:
        store.remember("mode", "automatic")
        store.spool._file.execute("PRAGMA query_only = ON")  # from here on, nothing can be added or deleted
    store.remember("mode", "shadow")
    assert store.spool_writer.flush(30)
    store.close()
    assert open_store(postgres).recall("mode") == "shadow"


def test_a_second_instance_on_one_sqlite_file_is_refused(open_store, tmp_path):
    first = open_store()
    (tmp_path / "alias.db").symlink_to(tmp_path / "site.db")
    with pytest.raises(InputError, match="another instance"):
        open_store(f"sqlite:///{tmp_path}/alias.db")
    assert "another instance" in run_service("", tmp_path, f"sqlite:///{tmp_path}/site.db").stderr
    first.close()
    assert open_store().lease.held


def test_records_wait_out_an_outage_and_a_restart_during_it(link, open_store):
    store = open_store(link.url)
    store.record_event(Event(0, "count", ""))
    store.spool_writer.flush(30)
    link.cut = True
    store.record_event(Event(1, "count", ""))
    store.remember("mode", "automatic")
    eventually(lambda: store.spool_writer.fault)
    store.close()

    store = open_store(link.url)
    assert not store.lease.held
    store.record_event(Event(2, "count", ""))
    link.cut = False
    eventually(lambda: store.lease.held)
    assert store.recall("mode") == "automatic"
    assert [event["time"] for event in entries(store, tables.events)] == [0, 1, 2]


def test_a_commit_whose_answer_is_lost_is_not_repeated(link, open_store):
    store = open_store(link.url)
    link.lose_answer_after = b"only once"
    store.record_event(Event(0, "note", "only once"))
    eventually(lambda: link.lose_answer_after is None and not len(store.spool))
    assert len(entries(store, tables.events)) == 1


def test_a_delivery_that_hangs_is_a_fault_though_the_lease_is_renewed(open_store, monkeypatch):
    freed, deliver = threading.Event(), Delivery.deliver
    monkeypatch.setattr(Delivery, "deliver", lambda *arguments: freed.wait() and deliver(*arguments))
    store = open_store()
    store.record_event(Event(0, "note", ""))
    try:
        with monkeypatch.context() as impatient:
            impatient.setitem(spool_writer._STALL_TIMEOUTS, "records", 0.5)
            assert eventually(lambda: store.spool_writer.fault) == "it does not answer"
    finally:
        freed.set()
    assert len(entries(store, tables.events)) == 1


def test_a_slow_reading_of_the_tokens_does_not_bring_a_revoked_one_back(open_store, monkeypatch):
    store, token = open_store(), tokens.Token
    secret = store.tokens.create("ann", "operator", "root")
    store.spool_writer.stop()

    def overtaken(*fields):
        monkeypatch.setattr(tokens, "Token", token)
        store.tokens.revoke("ann", "root")
        return token(*fields)

    monkeypatch.setattr(tokens, "Token", overtaken)
    store.tokens.refresh()
    assert store.tokens.find(secret) is None


def test_only_a_tokens_hash_is_stored(database, open_store):
    store = open_store(database)
    secret, brief = store.tokens.create("ann", "operator", "root"), store.tokens.create("bo", "viewer", "root", -1)
    assert store.tokens.find(secret).role == "operator"
    assert store.tokens.find(brief) is None
    with store.history._engine.connect() as connection:
        assert secret[3:] not in str(
            [connection.execute(table.select()).all() for table in (tables.tokens, tables.audit)]
        )
    with pytest.raises(InputError, match="already"):
        store.tokens.create("ann", "admin", "root")
    store.tokens.revoke("ann", "root")
    assert store.tokens.find(secret) is None
    assert [entry["action"] for entry in entries(store, tables.audit)] == ["create-token"] * 2 + ["revoke-token"]
