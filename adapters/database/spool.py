"""Where every record waits until the database has it: a bounded queue on the local disk."""

import logging
import sqlite3
import threading
import uuid
from collections import deque
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

log = logging.getLogger(__name__)

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS records (number INTEGER PRIMARY KEY, run TEXT, kind TEXT, key TEXT, body TEXT);
CREATE INDEX IF NOT EXISTS records_kind ON records (kind, key);
CREATE TABLE IF NOT EXISTS instance AS SELECT lower(hex(randomblob(8))) AS name;
COMMIT;
"""
_MEMORY_LIMIT = 50_000_000  # bytes held in memory while the disk is full
_ROW_BYTES = 100  # what a record takes on disk beside its body
_BATCH_RECORDS = 500
_BATCH_BYTES = 300_000
# Dropped in this order when the spool is full. Durable state never is.
_EXPENDABLE = ("samples", "estimate", "plan", "event", "read-back", "intent", "audit")
_TRIMMED_SHARE = 0.9  # of the memory limit; it leaves room to spare, as trimming reads every record


class Record(NamedTuple):
    number: int  # counts up within a run
    run: str  # one start of the service
    kind: str
    key: str | None  # a later record of the same kind and key replaces this one
    body: str

    @property
    def size(self) -> int:
        return len(self.body) + _ROW_BYTES


class SpoolInUse(Exception):
    """Another instance has this spool."""


class Spool:
    """A SQLite file, locked for as long as it is open. While the disk refuses them, records wait in memory."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._file, (self._last, self._saved, self._saved_bytes) = _open(path)
        self._limit, self._memory_limit = limit_bytes, min(limit_bytes, _MEMORY_LIMIT)
        self._lock = threading.Lock()
        self._run = uuid.uuid4().hex
        self._unsaved: deque[Record] = deque()
        self._unsaved_bytes = 0
        self._delivered = 0
        self.instance: str = self._file.execute("SELECT name FROM instance").fetchone()[0]
        self.dropped = 0
        self.fault: str | None = None  # why the disk refused the last record

    def __len__(self) -> int:
        return self._saved + len(self._unsaved)

    @property
    def has_room(self) -> bool:
        """Whether it is under half full."""
        return self._saved_bytes < self._limit / 2 and self._unsaved_bytes < self._memory_limit / 2

    def append(self, kind: str, body: str, key: str | None = None) -> None:
        with self._lock:
            self._last += 1
            record = Record(self._last, self._run, kind, key, body)
            self._unsaved.append(record)
            self._unsaved_bytes += record.size
            self._save()

    def oldest(self) -> list[Record]:
        """The next batch to deliver."""
        with self._lock:
            rows = self._file.execute("SELECT * FROM records WHERE number > ? ORDER BY number", [self._delivered])
            batch, size = [], 0
            for row in islice(rows, _BATCH_RECORDS):
                batch.append(Record(*row))
                if (size := size + batch[-1].size) > _BATCH_BYTES:
                    break
            rows.close()
            return batch or list(islice(self._unsaved, _BATCH_RECORDS))

    def waiting(self, kind: str) -> list[Record]:
        """All that wait of one kind, oldest first."""
        with self._lock:
            rows = self._file.execute("SELECT * FROM records WHERE kind = ? ORDER BY number", [kind])
            return [*map(Record._make, rows), *(record for record in self._unsaved if record.kind == kind)]

    def remove(self, number: int) -> None:
        """Forget the records up to this one, which the database now has."""
        with self._lock:
            self._delivered = number
            while self._unsaved and self._unsaved[0].number <= number:
                self._unsaved_bytes -= self._unsaved.popleft().size
            with suppress(sqlite3.Error):  # on a full disk even this fails; a later one catches up
                self._delete("number <= ?", number)

    def close(self) -> None:
        with self._lock:
            self._save()
            self._file.close()

    def _save(self) -> None:
        try:
            while self._unsaved:
                record = self._unsaved[0]
                self._file.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?)", record)
                self._unsaved.popleft()
                self._unsaved_bytes -= record.size
                self._saved += 1
                self._saved_bytes += record.size
                if record.key is not None:
                    self._delete("kind = ? AND key = ? AND number < ?", record.kind, record.key, record.number)
            self._trim_file()
            self.fault = None
        except sqlite3.Error as error:
            self.fault = str(error)
            self._trim_memory()

    def _delete(self, condition: str, *values: object) -> int:
        sizes = self._file.execute(f"DELETE FROM records WHERE {condition} RETURNING length(body)", values).fetchall()
        self._saved -= len(sizes)
        self._saved_bytes -= sum(size + _ROW_BYTES for (size,) in sizes)
        return len(sizes)

    def _trim_file(self) -> None:
        oldest = "number = (SELECT number FROM records WHERE kind = ? AND key IS NULL ORDER BY number LIMIT 1)"
        for kind in _EXPENDABLE:
            while self._saved_bytes > self._limit and self._delete(oldest, kind):
                self.dropped += 1

    def _trim_memory(self) -> None:
        if self._unsaved_bytes <= self._memory_limit:
            return
        latest = {(record.kind, record.key or record.number): record for record in self._unsaved}
        kept = {record.number: record for record in latest.values()}
        size = sum(record.size for record in kept.values())
        for record in [record for kind in _EXPENDABLE for record in kept.values() if record.kind == kind]:
            if size <= _TRIMMED_SHARE * self._memory_limit:
                break
            size -= kept.pop(record.number).size
            self.dropped += 1
        self._unsaved, self._unsaved_bytes = deque(sorted(kept.values())), size


def _open(path: Path) -> tuple[sqlite3.Connection, tuple[int, int, int]]:
    """The file, and its records' last number, count and size. Finding those reads them all, so any damage shows."""
    file = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        file.executescript(_SCHEMA)
        totals = f"SELECT coalesce(max(number), 0), count(*), total(length(body) + {_ROW_BYTES}) FROM records"
        return file, file.execute(totals).fetchone()
    except sqlite3.Error as error:
        file.close()
        if error.sqlite_errorname.startswith("SQLITE_BUSY"):
            raise SpoolInUse from None
        if not error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            raise
        aside = path.replace(path.with_name(f"{path.name}.damaged-{uuid.uuid4().hex[:8]}"))
        log.error("The spool is damaged (%s). It is kept as %s, and a new one begun.", error, aside)
        return _open(path)
