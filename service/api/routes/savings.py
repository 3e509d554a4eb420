"""What was spent and saved."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse

from service.api.context import Running
from service.api.models.savings import PeriodView, SavingsView, StatementView
from service.api.views.csv_export import CSV_RESPONSE, csv_download
from service.api.views.savings import savings_view, statement_view
from service.control.records.accounts import local_date, month_of

router = APIRouter(tags=["savings"])
_Month = Annotated[
    str | None,
    Query(pattern=r"^(19[7-9]|2[01][0-9])[0-9]-(0[1-9]|1[0-2])$", description="Such as 2026-03. Default: this month."),
]


@router.get("/savings")
async def savings(context: Running) -> SavingsView:
    """The baseline in use, and the spend and the saving in each month, as of the last cycle."""
    return savings_view(context.hmi)


@router.get("/savings/statement", response_model=StatementView, responses=CSV_RESPONSE)
async def statement(
    context: Running, month: _Month = None, format: Literal["json", "csv"] = "json"
) -> StatementView | StreamingResponse:
    """One calendar month, day by day. In CSV, the last row is the month's total."""
    hmi = context.hmi
    view = statement_view(hmi, month or month_of(local_date(hmi.now, hmi.site.timezone)))
    if format == "json":
        return view
    rows = [[*map(_cell, row.model_dump().values()), view.currency] for row in (*view.days, view.total)]
    return csv_download(f"statement-{view.total.period}", [*PeriodView.model_fields, "currency"], [rows])


def _cell(value: object) -> object:
    if isinstance(value, list):
        return " ".join(value)
    return round(value, 2) if isinstance(value, float) else value
