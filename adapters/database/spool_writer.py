"""The two threads that talk to the database: one delivers the spool's records, the other renews the lease."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from adapters.database.connection import describe, explain, migrate
from adapters.database.delivery import Delivery
from adapters.database.lease import Lease
from adapters.database.retention import prune
from adapters.database.spool import Spool
from domain.clock import HOUR
from domain.site.database import DatabaseSection

log = logging.getLogger(__name__)

_IDLE_INTERVAL = 0.2  # s between looks at an empty spool
_RETRY_INTERVAL = 1.0  # s after a failure
_STALL_TIMEOUTS = {"lease": 10.0, "records": 60.0}  # s without an answer, after which a connection counts as stalled
_STOP_TIMEOUT = 5.0  # s that each thread gets to finish


class SpoolWriter:
    """Empties the spool into the database, deletes old records, and renews the lease.

    Parameters
    ----------
    section : DatabaseSection
        Gives the retention periods.
    renew : callable
        Renews the lease. It is called every `lease.interval` seconds, once the schema is up to date.
    """

    def __init__(
        self, engine: Engine, section: DatabaseSection, spool: Spool, lease: Lease, renew: Callable[[], None]
    ) -> None:
        self._engine = engine
        self._section = section
        self._spool = spool
        self._lease = lease
        self._renew = renew
        self._delivery = Delivery(engine)
        self._migrated = False
        self._stopping = threading.Event()
        self._delivery_lock = threading.Lock()
        self._threads: list[threading.Thread] = []
        self._faults: dict[str, str | None] = dict.fromkeys(_STALL_TIMEOUTS)
        self._pruning: Iterator[None] = iter(())
        self._prune_at = 0.0
        self._answered_at = dict.fromkeys(_STALL_TIMEOUTS, time.monotonic())

    @property
    def fault(self) -> str | None:
        """Why the database cannot be used, if it cannot."""
        return self._faults["lease"] or self._faults["records"] or ("it does not answer" if self.stalled else None)

    @property
    def stalled(self) -> bool:
        """Whether a call has hung, with neither an answer nor an error."""
        return any(time.monotonic() - self._answered_at[job] > seconds for job, seconds in _STALL_TIMEOUTS.items())

    def start(self) -> None:
        try:
            self._migrate_and_renew()
        except SQLAlchemyError as error:
            self._faults["lease"] = explain(error)
            log.warning("Waiting for the database %s: %s", describe(self._engine.url), explain(error))
        self._answered_at = dict.fromkeys(_STALL_TIMEOUTS, time.monotonic())  # a migration may have taken long
        for work in (self._run_lease, self._run_records):
            self._threads.append(threading.Thread(target=work, name="database", daemon=True))
            self._threads[-1].start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(_STOP_TIMEOUT)

    def flush(self, seconds: float) -> bool:
        """Deliver what waits now, so that a reader finds it. Returns whether the spool was emptied."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and self._delivery_lock.acquire(timeout=seconds):
            try:
                if not self._deliver():
                    return self._migrated
            except (SQLAlchemyError, sqlite3.Error):
                return False
            finally:
                self._delivery_lock.release()
        return False

    def _run_lease(self) -> None:
        while not self._stopping.wait(self._lease.interval):
            self._attempt("lease", self._migrate_and_renew)

    def _run_records(self) -> None:
        while not self._stopping.is_set():
            if not self._attempt("records", self._deliver_and_prune):
                self._stopping.wait(_RETRY_INTERVAL if self._faults["records"] else _IDLE_INTERVAL)
        self.flush(_STOP_TIMEOUT / 2)
        self._threads[0].join(_STOP_TIMEOUT)
        with suppress(SQLAlchemyError):
            self._lease.release()  # last, so that the next leader finds all that this one remembered

    def _attempt(self, job: str, work: Callable[[], bool | None]) -> bool:
        try:
            busy = work()
        except Exception as error:  # whatever went wrong, the thread must live to try again
            if not self.fault:
                unforeseen = not isinstance(error, SQLAlchemyError)
                log.warning("The database cannot be used: %s", explain(error), exc_info=unforeseen)
            self._faults[job] = explain(error)
            return False
        finally:
            self._answered_at[job] = time.monotonic()
        self._faults[job] = None
        return bool(busy)

    def _migrate_and_renew(self) -> None:
        if not self._migrated:
            migrate(self._engine)
            self._migrated = True
        self._renew()

    def _deliver_and_prune(self) -> bool:
        """Do one piece of work, and return whether there was any."""
        with self._delivery_lock:
            delivered = self._deliver()
        if self._lease.held and time.monotonic() >= self._prune_at:
            self._prune_at = time.monotonic() + HOUR
            self._pruning = prune(self._engine, self._section)
        pruned = next(self._pruning, "done") is None  # `prune` yields None after each transaction
        return pruned or delivered

    def _deliver(self) -> bool:
        records = self._spool.oldest() if self._migrated else []
        if records:
            self._delivery.deliver(records)
            self._spool.remove(records[-1].number)
        return bool(records)
