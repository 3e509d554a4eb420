"""Reads the records back. Every call waits for the database, so keep them off the control loop."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Engine, Integer, Select, Table, bindparam, cast, func, null, select

from adapters.database import tables
from adapters.database.series import SeriesKind, series_name
from domain.clock import HOUR


class Point(NamedTuple):
    """A sample, or the mean and range of the samples in one step."""

    time: float
    value: float | None
    low: float | None
    high: float | None
    fault: str | None


class RecordReader:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def series(self, kinds: Collection[str] = ()) -> dict[str, int]:
        """Each series' id by its name, in order of id. With `kinds`, only those."""
        query = select(tables.series).order_by(tables.series.c.id)
        with self._engine.connect() as connection:
            rows = connection.execute(query.where(tables.series.c.kind.in_(kinds)) if kinds else query).all()
        return {series_name(kind, subject): id_ for id_, kind, subject in rows}

    def points(self, series_id: int, since: float, until: float, step: int, limit: int) -> list[Point]:
        """Read the points of one series, in order of time.

        Parameters
        ----------
        series_id : int
            The id that `series` gives.
        since, until : float
            Epoch seconds. `since` is included, and `until` is not.
        step : int
            The seconds to average over, or 0 for each sample. Whole hours are read from the hourly table.
        limit : int
            The most points to return.
        """
        query = _points_query(step, self._engine.dialect.name)
        with self._engine.connect() as connection:
            rows = connection.execute(query, {"id": series_id, "since": since, "until": until, "most": limit})
            return list(map(Point._make, rows.all()))

    def hourly_means(self, kind: SeriesKind, since: float) -> dict[str, list[tuple[float, float]]]:
        """By subject, each hour's start and mean."""
        hourly, series = tables.hourly.c, tables.series.c
        query = select(series.subject, hourly.time, hourly.total / hourly.samples).order_by(hourly.time)
        query = query.where(series.id == hourly.series_id, series.kind == kind, hourly.time >= since)
        means: dict[str, list[tuple[float, float]]] = {}
        with self._engine.connect() as connection:
            for subject, time, mean in connection.execute(query):
                means.setdefault(subject, []).append((time, mean))
        return means

    def entries(
        self,
        table: Table,
        limit: int,
        *,
        since: float | None = None,
        until: float | None = None,
        before_id: int | None = None,
        matching: Mapping[str, object] | None = None,
        columns: Sequence[str] = (),
    ) -> list[dict[str, Any]]:
        """Read events, writes, plans, estimates or audit entries, the last to arrive first.

        Parameters
        ----------
        table : Table
            One of those in `adapters.database.tables`.
        limit : int
            The most rows to return.
        since, until : float, optional
            Epoch seconds. `since` is included, and `until` is not.
        before_id : int, optional
            Only rows with a lower id are read, which gives the next page.
        matching : mapping, optional
            By column, the value that a row must have.
        columns : sequence of str
            The columns to read besides `id`. By default all are read.
        """
        query = select(*(column for column in table.c if not columns or column.name in ("id", *columns)))
        query = query.where(*(table.c[name] == value for name, value in (matching or {}).items()))
        if since is not None:
            query = query.where(table.c.time >= since)
        if until is not None:
            query = query.where(table.c.time < until)
        if before_id is not None:
            query = query.where(table.c.id < before_id)
        with self._engine.connect() as connection:
            return [row._asdict() for row in connection.execute(query.order_by(table.c.id.desc()).limit(limit))]


@lru_cache(maxsize=32)
def _points_query(step: int, dialect: str) -> Select:
    table = tables.hourly if step and step % HOUR == 0 else tables.samples
    query: Select
    if step:
        # Not every SQLite has floor(), and PostgreSQL's cast rounds.
        steps = cast(table.c.time / step, BigInteger) if dialect == "sqlite" else func.floor(table.c.time / step)
        start = steps * step
        if table is tables.hourly:
            mean = func.sum(table.c.total) / func.sum(table.c.samples)
            query = select(start, mean, func.min(table.c.low), func.max(table.c.high), null())
        else:
            value = table.c.value
            query = select(start, func.avg(value), func.min(value), func.max(value), func.max(table.c.fault))
        query = query.group_by(start).order_by(start)
    else:
        query = select(table.c.time, table.c.value, null(), null(), table.c.fault).order_by(table.c.time)
    within = table.c.time >= bindparam("since"), table.c.time < bindparam("until")
    return query.where(table.c.series_id == bindparam("id"), *within).limit(bindparam("most", type_=Integer))
