"""Deletes the records that are older than their retention period."""

import time
from collections.abc import Iterator

from sqlalchemy import Engine, bindparam, delete, select

from adapters.database import tables
from domain.site.database import DatabaseSection

_SERIES_AT_ONCE = 100
_CYCLES_BACK = 100  # age is counted from the estimate of this many cycles ago


def prune(engine: Engine, section: DatabaseSection) -> Iterator[None]:
    """Yields after each short transaction, so that new records get their turn.

    A clock that leaps ahead must not wipe the history, so age counts from some cycles back, and never from the future.
    """
    cycles = select(tables.estimates.c.time).order_by(tables.estimates.c.time.desc())
    with engine.connect() as connection:
        reference_time = connection.scalar(cycles.offset(_CYCLES_BACK - 1).limit(1))
        ids = [{"id": id_} for id_ in connection.scalars(select(tables.series.c.id))]
    if reference_time is None:
        return
    now = min(reference_time, time.time())
    for table, keep in (
        (tables.estimates, section.keep_plans),
        (tables.plans, section.keep_plans),
        (tables.events, section.keep_events),
        (tables.writes, section.keep_events),
    ):
        with engine.begin() as connection:
            connection.execute(delete(table).where(table.c.time < now - keep))
        yield
    for first in range(0, len(ids), _SERIES_AT_ONCE):
        with engine.begin() as connection:
            for table, keep in ((tables.samples, section.keep_samples), (tables.hourly, section.keep_hourly)):
                old = delete(table).where(table.c.series_id == bindparam("id"), table.c.time < now - keep)
                connection.execute(old, ids[first : first + _SERIES_AT_ONCE])
        yield
