"""Events, the audit trail, writes, plans and estimates, the newest first. These routes run in threads."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field
from sqlalchemy import Table

from adapters.database import tables
from domain.clock import iso
from domain.events import Severity
from service.api.context import Context, Running
from service.api.failures import failures
from service.api.models.fields import Moment, Name
from service.api.models.records import AuditEntry, EstimateEntry, EventEntry, Page, PlanEntry, WriteEntry
from service.api.views.csv_export import CSV_RESPONSE, csv_download

router = APIRouter(tags=["history"], responses={**failures(503), **CSV_RESPONSE})

_MAX_LIMIT = 1000
_TIMES = ("time", "end", "answered_at")


class Paging(BaseModel):
    """A subclass adds the columns that can be filtered on."""

    since: Moment | None = None
    until: Moment | None = None
    limit: int = Field(100, ge=1, le=_MAX_LIMIT)
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,18}$", description="The `next` of the page before.")
    format: Literal["json", "csv"] = Field("json", description="CSV holds every page.")


class EventFilter(Paging):
    kind: Name | None = None
    severity: Severity | None = None
    subject: Name | None = None


class AuditFilter(Paging):
    who: Name | None = None
    action: Name | None = None


class WriteFilter(Paging):
    link: Name | None = None
    plan_id: Name | None = None


@router.get("/events", response_model=Page[EventEntry])
def events(context: Running, query: Annotated[EventFilter, Query()]) -> dict[str, Any] | Response:
    """What has happened."""
    return _answer(context, tables.events, EventEntry, query)


@router.get("/audit", response_model=Page[AuditEntry])
def audit(context: Running, query: Annotated[AuditFilter, Query()]) -> dict[str, Any] | Response:
    """Every change: who, when, before and after."""
    return _answer(context, tables.audit, AuditEntry, query)


@router.get("/writes", response_model=Page[WriteEntry])
def writes(context: Running, query: Annotated[WriteFilter, Query()]) -> dict[str, Any] | Response:
    """Each write to the plant, with its reason and its read-back."""
    return _answer(context, tables.writes, WriteEntry, query)


@router.get("/plans", response_model=Page[PlanEntry])
def plans(context: Running, query: Annotated[Paging, Query()]) -> dict[str, Any] | Response:
    """Each plan that was made, in brief."""
    return _answer(context, tables.plans, PlanEntry, query)


@router.get("/estimates", response_model=Page[EstimateEntry])
def estimates(context: Running, query: Annotated[Paging, Query()]) -> dict[str, Any] | Response:
    """Each cycle's estimate of the state."""
    return _answer(context, tables.estimates, EstimateEntry, query)


def _answer(context: Context, table: Table, entry: type[BaseModel], query: Paging) -> dict[str, Any] | Response:
    history, columns = context.store.settled_history(), list(entry.model_fields)

    def read(limit: int, before_id: int | None) -> list[dict[str, Any]]:
        return history.entries(
            table,
            limit,
            since=context.instant(query.since) if query.since else None,
            until=context.instant(query.until) if query.until else None,
            before_id=before_id,
            matching=query.model_dump(exclude=set(Paging.model_fields), exclude_none=True),
            columns=columns,
        )

    def every_page(rows: list[dict[str, Any]]) -> Iterator[list[list[object]]]:
        timezone = context.hmi.site.timezone
        while rows:
            yield [
                [row[name] and iso(row[name], timezone) if name in _TIMES else row[name] for name in columns]
                for row in rows
            ]
            rows = read(_MAX_LIMIT, rows[-1]["id"])

    if query.format == "csv":
        return csv_download(table.name, columns, every_page(read(_MAX_LIMIT, None)))
    rows = read(query.limit + 1, int(query.cursor) if query.cursor else None)
    return {"items": rows[: query.limit], "next": str(rows[-2]["id"]) if len(rows) > query.limit else None}
