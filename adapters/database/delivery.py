"""Puts spooled records into their tables, each exactly once."""

import json
import logging
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from pydantic_core import from_json
from sqlalchemy import Connection, Engine, case, insert, select, update
from sqlalchemy.exc import DataError, IntegrityError

from adapters.database import tables
from adapters.database.connection import explain, insert_into
from adapters.database.spool import Record
from adapters.database.strict_json import plain
from domain.clock import HOUR

log = logging.getLogger(__name__)

Row = dict[str, Any]
_APPENDED = {"estimate": tables.estimates, "intent": tables.writes, "event": tables.events, "audit": tables.audit}


class Delivery:
    """A receipt is written in the same transaction as its records, so a batch that is sent again is skipped."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._series_ids: dict[tuple[str, str], int] = {}

    def deliver(self, records: Sequence[Record]) -> None:
        for _, group in groupby(records, lambda record: record.run):
            batch = list(group)
            try:
                self._commit(batch)
            except (DataError, IntegrityError) as error:
                # A record that can never be stored must not hold up those behind it.
                if len(batch) == 1:
                    log.error("The database refuses this %s: %s: %.2000s", batch[0].kind, explain(error), batch[0].body)
                else:
                    for record in batch:
                        self.deliver([record])

    def _commit(self, batch: list[Record]) -> None:
        known, self._series_ids = self._series_ids, {}  # ids from a transaction that fails must not be kept
        with self._engine.begin() as connection:
            delivered = _write_receipt(connection, batch[-1])
            rows: dict[str, list[Any]] = {}
            for record in batch:
                if record.number > delivered:
                    rows.setdefault(record.kind, []).append(_parsed(record.body))
            for kind, table in _APPENDED.items():
                if kind in rows:
                    connection.execute(insert(table), rows[kind])
            if "plan" in rows:
                connection.execute(insert_into(connection, tables.plans).on_conflict_do_nothing(), rows["plan"])
            for row in rows.get("read-back", ()):
                connection.execute(update(tables.writes).filter_by(write_id=row["write_id"]).values(row))
            for row in rows.get("memory", ()):
                _remember(connection, row)
            if "samples" in rows:
                _add_samples(connection, known, [sample for body in plain(rows["samples"]) for sample in body])
        self._series_ids = known


def _parsed(body: str) -> Any:
    try:
        return from_json(body)  # several times as quick
    except ValueError:  # text that is not Unicode
        return json.loads(body)


def _write_receipt(connection: Connection, last: Record) -> int:
    """Note that a run has arrived up to `last`, and return how far it had come before."""
    receipts = tables.receipts
    # An upsert locks the row, so this waits for an earlier attempt whose commit is still on its way.
    claim = insert_into(connection, receipts).values(run=last.run, delivered=0)
    claim = claim.on_conflict_do_update(index_elements=["run"], set_={"delivered": receipts.c.delivered})
    delivered: int = connection.execute(claim.returning(receipts.c.delivered)).scalar_one()
    connection.execute(update(receipts).filter_by(run=last.run).values(delivered=max(delivered, last.number)))
    return delivered


def _remember(connection: Connection, row: Row) -> None:
    upsert = insert_into(connection, tables.memory).values(row)
    not_newer = tables.memory.c.term <= row["term"]
    connection.execute(upsert.on_conflict_do_update(index_elements=["key"], set_=row, where=not_newer))


def _add_samples(connection: Connection, ids: dict[tuple[str, str], int], samples: list[list[Any]]) -> None:
    if new := {(kind, subject) for kind, subject, *_ in samples} - ids.keys():
        names = [{"kind": kind, "subject": subject} for kind, subject in sorted(new)]
        connection.execute(insert_into(connection, tables.series).on_conflict_do_nothing(), names)
        ids.update({(row.kind, row.subject): row.id for row in connection.execute(select(tables.series))})
    rows = [
        {"series_id": ids[kind, subject], "time": time, "value": value, "fault": fault}
        for kind, subject, time, value, fault in samples
    ]
    add = insert_into(connection, tables.samples).on_conflict_do_nothing()
    added = connection.execute(add.returning(*tables.samples.c["series_id", "time", "value"]), rows)
    hours: dict[tuple[int, float], list[float]] = {}
    for series_id, time, value in added:
        if value is not None:
            hours.setdefault((series_id, time // HOUR * HOUR), []).append(value)
    if hours:
        _roll_up(connection, hours)


def _roll_up(connection: Connection, hours: dict[tuple[int, float], list[float]]) -> None:
    """Add to each hour's figures as its samples arrive, however late."""
    add = insert_into(connection, tables.hourly)
    old, new = tables.hourly.c, add.excluded
    merged = {
        "samples": old.samples + new.samples,
        "total": old.total + new.total,
        "low": case((new.low < old.low, new.low), else_=old.low),
        "high": case((new.high > old.high, new.high), else_=old.high),
    }
    rows = [
        {"series_id": id_, "time": hour, "samples": len(seen), "total": sum(seen), "low": min(seen), "high": max(seen)}
        for (id_, hour), seen in sorted(hours.items())
    ]
    connection.execute(add.on_conflict_do_update(index_elements=["series_id", "time"], set_=merged), rows)
