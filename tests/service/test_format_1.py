"""A database and a spool that release e128fc2 wrote open whole, and the service carries on from them."""

import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from adapters.database.store import Store
from domain.clock import HOUR
from hydraulics.disturbances import PumpFailure
from service.site.installation import open_installation
from tests.service.api.harness import serving
from tests.service.control.rig import Rig

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1"
OPERATOR = "wm_kMGj1K50jNP7Gwez81VrezUM8YpvFwu0wVIWiInhgpo"
VIEWER = "wm_YNRLUDp3P1OwUM4ThBtuxb13NuMqVIJ_4w47S96QObI"
STOPPED_AT = 1_748_853_370.0
# The tables of records, and the kind of spooled record that adds a row to each.
RECORDS = {"events": "event", "writes": "intent", "plans": "plan", "estimates": "estimate", "audit": "audit"}


@pytest.fixture
def site(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "site") / "site.toml"


@pytest.fixture
def released(tmp_path):
    """A copy that today's code never opens."""
    return shutil.copytree(FIXTURE, tmp_path / "released")


def rows(file, table):
    with closing(sqlite3.connect(file)) as database:
        database.row_factory = sqlite3.Row
        return [dict(row) for row in database.execute(f"SELECT * FROM {table}")]


def test_every_record_is_kept_and_the_spool_is_delivered_once(site, released):
    spooled = rows(released / "site.db-spool", "records")
    waiting = Counter(record["kind"] for record in spooled)
    assert all(waiting[kind] for kind in (*RECORDS.values(), "samples", "read-back", "memory"))
    memory = {row["key"]: row["value"] for row in rows(released / "site.db", "memory")}
    memory |= {record["key"]: json.loads(record["body"])["value"] for record in spooled if record["kind"] == "memory"}
    for _ in range(2):
        store = Store.open(open_installation(site).site.database, site)
        try:
            assert {key: store.recall(key) for key in memory} == {key: json.loads(memory[key]) for key in memory}
            assert store.spool_writer.flush(60) and not len(store.spool)
        finally:
            store.close()

    database = site.with_suffix(".db")
    for table in (*RECORDS, "series", "samples", "tokens"):
        old, new = rows(released / "site.db", table), rows(database, table)
        as_released = [{column: row[column] for column in old[0]} for row in new]
        assert all(row in as_released for row in old), table
        assert table not in RECORDS or len(new) == len(old) + waiting[RECORDS[table]], table
    assert all(write["outcome"] == "applied" for write in rows(database, "writes"))
    names = {row["id"]: (row["kind"], row["subject"]) for row in rows(database, "series")}
    stored = {(*names[row["series_id"]], row["time"]) for row in rows(database, "samples")}
    batches = [json.loads(record["body"]) for record in spooled if record["kind"] == "samples"]
    assert {tuple(sample[:3]) for batch in batches for sample in batch} <= stored


async def test_the_service_carries_on_with_its_orders_faults_accounts_and_tokens(site, released):
    rig = Rig(site, incidents=(PumpFailure("P2", 0, 24 * HOUR),))
    try:
        rig.plant.advance_to(STOPPED_AT)
        rig.store.spool_writer.flush(60)
        async with serving(rig.hmi, rig.store) as api:
            for secret, name in ((OPERATOR, "shift"), (VIEWER, "wall-screen")):
                me = await api.client.get("/me", headers={"Authorization": f"Bearer {secret}"})
                assert me.json()["name"] == name
            alarms = await api.read("/alarms")
            assert ("actuator-fault", "P2") in [(alarm["kind"], alarm["subject"]) for alarm in alarms]

            await rig.hours(0.25)
            status, limits = await api.read("/status"), await api.read("/limits")
            assert (status["mode"], status["rung"], status["in_control"]) == ("automatic", "plan", True)
            assert (limits["min_pressure_m"], limits["min_level_m"]) == (18, {"T1": 1.2})
            assert {(hold["kind"], hold["link"], hold["setting"]) for hold in await api.read("/holds")} == {
                ("override", "P2", "open"),
                ("override", "P1", "open"),
                ("maintenance", "P2", "closed"),
                ("fault", "P2", "closed"),
            }
            assert rig.runs("P1") and not rig.said("orders")
            assert (await api.read("/prices"))["energy"]["values"][0] == pytest.approx(0.33)
            assert status["today"]["energy_kwh"] > 21.27  # what the day had used before the stop
            for plan in rows(released / "site.db", "plans"):
                assert (await api.read(f"/plans/{plan['plan_id']}"))["setpoints"]
            assert [entry["who"] for entry in (await api.read("/audit"))["items"]].count("shift") == 5
        assert {1_748_844_009, 1_748_851_750} <= set(rig.store.recall("duty")["starts"]["P2"])
    finally:
        rig.close()
