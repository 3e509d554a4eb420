"""For supervisors and monitoring."""

from fastapi import APIRouter, HTTPException
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from service.api.context import Running
from service.api.failures import failures

router = APIRouter(tags=["probes"])


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """The process answers. It needs no token."""
    return {"status": "ok"}


@router.get("/readyz", responses=failures(503))
async def ready(context: Running) -> dict[str, str]:
    """The plant answers and a cycle has run. It needs no token."""
    if not context.hmi.ready:
        raise HTTPException(503, "the plant does not answer" if context.hmi.stale else "no cycle has run yet")
    return {"status": "ready"}


@router.get("/metrics", response_class=PlainTextResponse, responses=failures(401, 429))
async def metrics(context: Running) -> PlainTextResponse:
    """In Prometheus' text format."""
    return PlainTextResponse(generate_latest(context.metrics.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)
