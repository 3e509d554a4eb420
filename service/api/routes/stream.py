"""The live stream, as server-sent events."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.responses import StreamingResponse

from service.api.access import secret_of
from service.api.context import Context, Running
from service.api.event_feed import MAX_STREAMS
from service.api.status import status_view

router = APIRouter(tags=["now"])

_STATUS_EVERY = 1.0  # s


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


@router.get("/stream", response_class=EventStream)
async def stream(
    context: Running,
    request: Request,
    seconds: Annotated[float | None, Query(ge=0, le=86400, description="End after this long.")] = None,
) -> EventStream:
    """`status` comes at once, then each second and after each `cycle` and `orders`. `event` brings each event."""
    if len(context.feed) >= MAX_STREAMS:
        raise HTTPException(429, f"{MAX_STREAMS} streams are open already", {"Retry-After": "5"})
    end = float("inf") if seconds is None else time.monotonic() + seconds
    return EventStream(_messages(context, secret_of(request), end), headers={"X-Accel-Buffering": "no"})


async def _messages(context: Context, secret: str | None, end: float) -> AsyncIterator[str]:
    with context.feed.subscription() as queue:
        while secret is None or context.store.tokens.find(secret):  # revoking a token ends its streams
            yield _frame("status", status_view(context).model_dump_json())
            if time.monotonic() >= end:
                return
            status_due = min(time.monotonic() + _STATUS_EVERY, end)
            while (wait := status_due - time.monotonic()) > 0:
                try:
                    message = await asyncio.wait_for(queue.get(), wait)
                except TimeoutError:
                    break
                if message is None:
                    return
                yield _frame(*message)
                if message[0] != "event":
                    break


def _frame(name: str, data: str) -> str:
    return f"event: {name}\ndata: {data}\n\n"
