"""The stored series. These routes wait for the database, so they run in threads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from adapters.database.history import Point, RecordReader
from adapters.database.series import SeriesKind
from domain.clock import DAY, iso
from domain.errors import InputError
from service.api.context import Running
from service.api.failures import failures
from service.api.models.fields import Moment, Name
from service.api.models.records import HistoryView, SeriesView
from service.api.views.csv_export import CSV_RESPONSE, csv_download
from service.api.views.si_units import series_units, si_unit

router = APIRouter(tags=["history"], responses=failures(503))

_SERIES_A_PAGE = 200
_Cursor = tuple[int, float]  # a series' id, and the time of its first point that is still to come
_POINTS_A_CSV_PAGE = 2000


@dataclass(frozen=True)
class _Selection:
    history: RecordReader
    series: Mapping[str, int]
    since: float
    until: float
    step: int

    def page(self, cursor: _Cursor | None, limit: int) -> tuple[dict[str, list[Point]], _Cursor | None]:
        first, resume = cursor or (0, self.since)
        found: dict[str, list[Point]] = {}
        for name, series_id in self.series.items():
            if series_id < first:
                continue
            if not limit or len(found) == _SERIES_A_PAGE:
                return found, (series_id, self.since)
            since = resume if series_id == first else self.since
            points = self.history.points(series_id, since, self.until, self.step, limit + 1)
            found[name] = points[:limit]
            if len(points) > limit:
                return found, (series_id, points[limit].time)
            limit -= len(points)
        return found, None


@router.get("/history/series")
def series_names(context: Running) -> list[str]:
    """The name of every stored series."""
    return sorted(context.store.settled_history().series())


@router.get("/history", response_model=HistoryView, responses=CSV_RESPONSE)
def history(
    context: Running,
    series: Annotated[list[Name], Query(default_factory=list, description="Names, such as `level/T1`.")],
    kind: Annotated[list[SeriesKind], Query(default_factory=list, description="Every series of these kinds.")],
    since: Annotated[Moment | None, Query(description="By default a day before `until`.")] = None,
    until: Annotated[Moment | None, Query(description="By default now.")] = None,
    step: Annotated[int, Query(ge=0, le=366 * DAY, description="Seconds to average over; 0 for each sample.")] = 0,
    limit: Annotated[int, Query(ge=1, le=50_000, description="Points a page, of all series together.")] = 10_000,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,9}_-?[0-9]{1,12}(\.[0-9]{1,20})?$")] = None,
    format: Annotated[Literal["json", "csv"], Query(description="CSV holds every page.")] = "json",
) -> HistoryView | Response:
    """With neither `series` nor `kind`, all series. Steps of whole hours reach back further than single samples."""
    end = context.instant(until) if until else context.hmi.now + 1
    start = context.instant(since) if since else end - DAY
    if since and until and end <= start:
        raise InputError("`until` must come after `since`")
    stored, names = context.store.settled_history(), set(series)
    chosen = {
        name: series_id
        for name, series_id in stored.series({*kind, *(name.partition("/")[0] for name in names)}).items()
        if name in names or name.partition("/")[0] in kind or not (names or kind)
    }
    selection = _Selection(stored, chosen, start // step * step if step else start, end, step)
    units = series_units(context.hmi)
    units = {name: units.get(name) or si_unit(name.partition("/")[0]) for name in chosen}
    if format == "csv":
        header = ("series", "time", "value", "low", "high", "fault", "unit")
        return csv_download("history", header, _rows(selection, units, context.hmi.site.timezone))
    series_id, _, time = (cursor or "").partition("_")
    found, following = selection.page((int(series_id), float(time)) if cursor else None, limit)
    return HistoryView(
        series=[_columns(name, units[name], points) for name, points in found.items()],
        next=following and f"{following[0]}_{float(following[1])!r}",
    )


def _columns(name: str, unit: str, points: list[Point]) -> SeriesView:
    times, values, low, high, faults = ([point[column] for point in points] for column in range(len(Point._fields)))
    columns = {"times": times, "values": values, "low": low, "high": high, "faults": faults}
    return SeriesView.model_validate({"name": name, "unit": unit, **columns})


def _rows(selection: _Selection, units: Mapping[str, str], timezone: str) -> Iterator[list[tuple[object, ...]]]:
    cursor: _Cursor | None = (0, selection.since)
    while cursor:
        found, cursor = selection.page(cursor, _POINTS_A_CSV_PAGE)
        yield [(name, iso(time, timezone), *rest, units[name]) for name in found for time, *rest in found[name]]
