"""What the control loop records through, and remembers in."""

import json
import logging
import math
import sqlite3
import uuid
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any, Self

from sqlalchemy import URL, Connection, select
from sqlalchemy.exc import SQLAlchemyError

from adapters.database import tables
from adapters.database.connection import connect, database_url, sqlite_file
from adapters.database.history import RecordReader
from adapters.database.lease import Lease
from adapters.database.series import SeriesKind
from adapters.database.spool import Spool, SpoolInUse
from adapters.database.spool_writer import SpoolWriter
from adapters.database.strict_json import json_text, plain, plain_text
from adapters.database.tokens import Tokens
from domain.actuator import Setting
from domain.errors import InputError
from domain.events import Event
from domain.plan import Plan
from domain.readings import Reading
from domain.site.database import DatabaseSection
from domain.state import State

log = logging.getLogger(__name__)

_TIME_INCREMENT = 0.001  # s
_FLUSH_TIMEOUT = 1.0  # s that a reader waits for the spool to be emptied


class Store:
    """Recording and remembering never wait for the database and never fail. What they have taken survives a crash.

    Each record goes to the spool, from which a thread carries it to the database. Any thread may call.
    """

    def __init__(self, url: URL, section: DatabaseSection, spool: Spool) -> None:
        self._engine = connect(url)
        self._reader = connect(url)  # so that slow queries cannot use up the lease's connections
        self._sample_every = section.sample_every
        self._last_kept: dict[str, Reading] = {}
        self._kept_at: dict[str, float] = {}
        self._memory: dict[str, str] = {}
        self.spool = spool
        self.lease = Lease(self._engine, spool.instance, section.lease)
        self.history = RecordReader(self._reader)
        self.tokens = Tokens(self._engine)
        self.spool_writer = SpoolWriter(self._engine, section, spool, self.lease, self._renew)
        # Each is called with every event, in the thread that records it.
        self.listeners: list[Callable[[Event], None]] = []

    @classmethod
    def open(cls, section: DatabaseSection, site_file: Path, url: str | None = None) -> Self:
        """Migrate the database and try for the lease. A PostgreSQL that is away is waited for in the background.

        Parameters
        ----------
        site_file : Path
            By default the SQLite file, or a PostgreSQL database's spool, is kept beside it.
        url : str, optional
            The database URL from the command line, which replaces that of `section`.
        """
        address = database_url(section, site_file, url)
        store = cls(address, section, _claim_spool(address, section, site_file))
        try:
            store.spool_writer.start()
        except InputError:
            store.close()
            raise
        return store

    def close(self) -> None:
        """Deliver what waits if the database is there, and give up the lease. Stop writing to the plant first."""
        self.spool_writer.stop()
        self.spool.close()
        self._engine.dispose()
        self._reader.dispose()

    def record_readings(self, readings: Iterable[Reading]) -> None:
        """Keep those that are due, and those that tell of a change in a fault or a status."""
        samples = []
        for reading in readings:
            if math.isfinite(reading.time) and self._should_keep(reading):
                tag, last = reading.tag, self._last_kept.get(reading.tag)
                # A series has one sample an instant, and a sensor that goes stale keeps its time stamp.
                time = self._kept_at[tag] + _TIME_INCREMENT if last and last.time == reading.time else reading.time
                self._last_kept[tag], self._kept_at[tag] = reading, time
                samples.append(("sensor", tag, time, None if reading.fault else reading.value, reading.fault))
        if samples:
            self.spool.append("samples", json_text(samples))  # thousands: they are cleaned on delivery

    def record_values(self, time: float, kind: SeriesKind, values: Mapping[str, float]) -> None:
        """One sample of each subject's series. A series of the whole network has the subject ""."""
        if values:
            self._append("samples", [(kind, subject, time, value, None) for subject, value in values.items()])

    def record_estimate(self, state: State, details: Mapping[str, Any]) -> None:
        document = {"tank_levels": state.tank_levels, "demand_factors": state.demand_factors, **details}
        self._append("estimate", {"time": state.time, "document": document})
        self.record_values(state.time, "level", state.tank_levels)
        self.record_values(state.time, "demand-factor", state.demand_factors)

    def record_plan(self, plan_id: str, plan: Plan) -> None:
        summary = {"end": plan.end, "method": plan.method, "cost": plan.bill.cost, "violations": len(plan.violations)}
        document = {**vars(plan), "memory": {}}
        self._append("plan", {"plan_id": plan_id, "time": plan.start, **summary, "document": document})

    def record_intent(
        self, time: float, link: str, tag: str, setting: Setting, reason: str, plan_id: str | None
    ) -> str:
        """Call before a write. Returns the id that its read-back needs."""
        write_id = uuid.uuid4().hex
        what = {"link": link, "tag": tag, "setting": setting, "reason": reason, "plan_id": plan_id}
        self._append("intent", {"write_id": write_id, "time": time, **what})
        return write_id

    def record_read_back(
        self, write_id: str, time: float, outcome: str, read_back: Setting | None, detail: str = ""
    ) -> None:
        answer = {"answered_at": time, "outcome": outcome, "read_back": read_back, "detail": detail}
        self._append("read-back", {"write_id": write_id, **answer})

    def record_event(self, event: Event) -> None:
        self._append("event", event)
        for listener in tuple(self.listeners):
            try:
                listener(event)
            except Exception:
                log.exception("An event could not be passed on")

    def record_audit(self, time: float, who: str, action: str, subject: str, before: object, after: object) -> None:
        change = {"action": action, "subject": subject, "before": before, "after": after}
        self._append("audit", {"time": time, "who": who, **change})

    def remember(self, key: str, value: object) -> None:
        """Keep a small JSON value for the next run, or the next leader."""
        text = json_text(value)
        if self._memory.get(key) != text:
            self._memory[key] = text
            key = plain_text(key)
            self.spool.append("memory", json_text({"key": key, "term": self.lease.term, "value": text}), key)

    def recall(self, key: str, default: Any = None) -> Any:
        return json.loads(self._memory[key]) if key in self._memory else default

    def settled_history(self) -> RecordReader:
        """The history, once what was recorded a moment ago has arrived. This one waits, for up to a second."""
        if self.spool_writer.stalled:
            raise SQLAlchemyError("the database does not answer")  # a query would hang with the rest
        if len(self.spool) and not self.spool_writer.fault:
            self.spool_writer.flush(_FLUSH_TIMEOUT)
        return self.history

    def _append(self, kind: str, body: object) -> None:
        self.spool.append(kind, json_text(plain(body)))

    def _should_keep(self, reading: Reading) -> bool:
        last = self._last_kept.get(reading.tag)
        if last is None or (last.fault is None) != (reading.fault is None):
            return True
        if reading.quantity == "status" and not reading.fault and reading.value != last.value:
            return True
        return reading.time != last.time and abs(reading.time - last.time) >= self._sample_every

    def _renew(self) -> None:
        self.lease.renew(self._load_memory)
        self.tokens.refresh()

    def _load_memory(self, connection: Connection) -> None:
        # The spool is read first: a record that leaves it meanwhile is then in the table.
        records = self.spool.waiting("memory")
        # On a full disk the spool cannot forget what it has delivered, and the table may hold something newer.
        delivered = {row.run: row.delivered for row in connection.execute(select(tables.receipts))}
        waiting = [json.loads(record.body) for record in records if record.number > delivered.get(record.run, 0)]
        rows = {row.key: row._asdict() for row in connection.execute(select(tables.memory))}
        for row in waiting:
            if row["term"] >= rows.get(row["key"], row)["term"]:
                rows[row["key"]] = row
        self._memory = {key: row["value"] for key, row in rows.items()}


def _claim_spool(url: URL, section: DatabaseSection, site_file: Path) -> Spool:
    """A SQLite file has one spool, which shuts out a second instance. On PostgreSQL each takes the first free one."""
    file = sqlite_file(url)
    folder = file.parent if file else site_file.parent / (section.spool or f"{site_file.stem}.spool")
    paths = [folder / f"{file.name}-spool"] if file else (folder / f"{slot}.db" for slot in count(1))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths:
            try:
                return Spool(path, round(section.spool_limit_mb * 1e6))
            except SpoolInUse:
                continue
    except (OSError, sqlite3.Error) as error:
        fix = "choose another --database" if file else "set `spool` under [database] to a folder that can be written"
        raise InputError(f"cannot keep records in {folder} ({error}): {fix}") from None
    raise InputError(f"another instance is running on {file}: stop it, or give both a PostgreSQL database")
