"""Reading and uploading prices."""

import hashlib
from typing import Annotated

from fastapi import APIRouter, Query, Request
from fastapi.concurrency import run_in_threadpool

from adapters.tables.prices import parse_prices
from domain.clock import DAY
from domain.errors import InputError
from domain.site.tariff import PriceFileSection
from service.api.access import Operator
from service.api.context import Running
from service.api.failures import ORDER_FAILURES
from service.api.models.fields import Moment
from service.api.models.plans import PriceFeedView, PricesView
from service.api.views.operation import prices_view
from service.control.operators.interface import OperatorInterface

router = APIRouter(tags=["prices"])

_MAX_DAYS = 31
_FILE = {"required": True, "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


@router.get("/prices")
async def prices(context: Running, since: Moment | None = None, until: Moment | None = None) -> PricesView:
    """By default from a day ago to the end of the horizon. At most 31 days."""
    hmi = context.hmi
    start = context.instant(since) if since else hmi.now - DAY
    end = context.instant(until) if until else hmi.now + hmi.site.control.horizon
    if not 0 < end - start <= _MAX_DAYS * DAY:
        raise InputError(f"`until` must come after `since`, by at most {_MAX_DAYS} days")
    return prices_view(hmi.tariff, start, end)


@router.get("/prices/feed")
async def price_feed(context: Running) -> PriceFeedView | None:
    """How the site's `[price_feed]` is doing. Null if it has none."""
    status = context.hmi.live.price_feed
    return PriceFeedView.model_validate(status) if status else None


@router.post("/prices", responses=ORDER_FAILURES, openapi_extra={"requestBody": _FILE})
async def upload_prices(
    context: Running, who: Operator, request: Request, options: Annotated[PriceFileSection, Query()]
) -> PricesView:
    """The body is a price file of any form that the site file takes. Returns the prices over the horizon."""
    hmi, data = context.hmi, await request.body()
    upload = await run_in_threadpool(parse_prices, data, "the upload", options, hmi.site.timezone)
    before = _ahead(hmi)
    hmi.upload_prices(upload)
    after = _ahead(hmi)
    audited = {**after.model_dump(mode="json"), "sha256": hashlib.sha256(data).hexdigest()}
    context.audit(who, "upload-prices", upload.description, before.model_dump(mode="json"), audited)
    return after


def _ahead(hmi: OperatorInterface) -> PricesView:
    return prices_view(hmi.tariff, hmi.now, hmi.now + hmi.site.control.horizon)
