"""Which instance may write to the plant.

A leader that has seen no standby marks the lease `alone`. It then goes on through a database outage, and no other
instance takes the lease from it, even once it has expired. On seeing a standby it drops that mark, and from then on
stops by itself well before its lease can expire. So two instances never write at once.
"""

import time
from collections.abc import Callable

from sqlalchemy import Connection, Engine, extract, func, select, update

from adapters.database.tables import lease

_TRUSTED_SHARE = 0.6  # of the lease; the rest lets writes that are on their way land before a standby starts


class Lease:
    """One instance's hold on the lease.

    Parameters
    ----------
    instance : str
        This instance's name, which stays the same over a restart.
    seconds : float
        How long the lease lasts after each renewal.
    """

    def __init__(self, engine: Engine, instance: str, seconds: float) -> None:
        self._engine = engine
        self._instance = instance
        self._seconds = seconds
        self._shared = engine.dialect.name != "sqlite"
        self._alone = False
        self._proven_until = 0.0
        self.term = 0  # changes each time that this instance becomes the leader
        self.blocked = False  # a leader that was alone has gone silent, and may still be in control
        self.interval = min(1.0, seconds / 6)  # between renewals

    @property
    def held(self) -> bool:
        """Whether this instance may write now. It does not touch the database."""
        return self._alone or time.monotonic() < self._proven_until

    def renew(self, prepare: Callable[[Connection], None]) -> None:
        """Keep or take the lease, or report as a standby. `prepare` runs before a new term begins."""
        if self._alone and not self._shared:
            return
        asked = time.monotonic()
        with self._engine.begin() as connection:
            now = self._now(connection)
            row = connection.execute(select(lease).with_for_update()).one()
            keeps = row.holder == self._instance and row.term == self.term
            # The spool's lock proves that an earlier run under this name is dead; on SQLite, that every run is.
            restarted = not self._shared or (row.holder == self._instance and not self.term)
            leads = keeps or restarted or (row.expires <= now and not row.alone)
            self.blocked = not leads and row.expires <= now
            alone = leads and (not self._shared or row.standby_until <= now)
            self._alone &= alone and keeps  # before the commit, whose outcome may never be known
            if not keeps:
                self._proven_until = 0.0
            if not leads:
                connection.execute(update(lease).values(standby_until=now + self._seconds))
                return
            # Tied to the clock, so that terms still rise after a backup has been restored.
            term = row.term if keeps else max(row.term + 1, self.term + 1, round(now))
            if not keeps:
                prepare(connection)
            # Were the answer to this commit lost, a later term of this run could not tell the mark for its own.
            alone &= keeps or not self.term
            connection.execute(
                update(lease).values(holder=self._instance, term=term, alone=alone, expires=now + self._seconds)
            )
        self.term, self._alone = term, alone
        self._proven_until = asked + _TRUSTED_SHARE * self._seconds

    def release(self) -> None:
        """Give the lease up, so that a standby need not wait for it to expire."""
        self._alone, self._proven_until = False, 0.0
        with self._engine.begin() as connection:
            self._now(connection)
            mine = update(lease).filter_by(holder=self._instance, term=self.term)
            connection.execute(mine.values(holder=None, expires=0, alone=False))

    def unblock(self) -> bool:
        """Take a person's word that the silent leader is dead. False if no leader is silent."""
        with self._engine.begin() as connection:
            silent = update(lease).where(lease.c.alone, lease.c.expires <= self._now(connection))
            return self._shared and connection.execute(silent.values(alone=False)).rowcount == 1

    def _now(self, connection: Connection) -> float:
        """The database's time, which all instances share. A frozen instance also loses its lock on the row."""
        if not self._shared:
            return time.time()
        idle_timeout = func.set_config("idle_in_transaction_session_timeout", f"{round(self._seconds * 1000)}", True)
        return float(connection.execute(select(extract("epoch", func.clock_timestamp()), idle_timeout)).one()[0])
