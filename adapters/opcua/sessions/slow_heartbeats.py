"""Keeping a dead station's heartbeat from holding up the Write that carries all the others."""

import asyncio
import time
from collections.abc import Mapping

from asyncua import ua

from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.session import Session
from adapters.opcua.sessions.session_pool import SessionPool

Status = ua.StatusCode | ScadaError

_SLOW = 0.8  # s
_HELD_UP = "another station's heartbeat held it up"


class SlowHeartbeats:
    """After a slow Write its tags are tried one by one. Those that are slow alone go on in the background."""

    def __init__(self, pool: SessionPool) -> None:
        self._pool = pool
        self._suspects: set[str] = set()
        self._slow: dict[str, Status] = {}  # with what came of the last beat
        self._under_way: dict[str, asyncio.Task[None]] = {}

    async def write(self, counts: Mapping[str, ua.Variant]) -> list[Status]:
        session = await self._pool.session_for("heartbeats")
        began = time.monotonic()
        statuses = {tag: self._slow[tag] for tag in counts if tag in self._slow}
        for tag in statuses:
            if tag not in self._under_way or self._under_way[tag].done():
                self._under_way[tag] = self._pool.start(self._write_apart(tag, counts[tag]))
        suspects = [tag for tag in counts if tag in self._suspects]
        batch = {tag: count for tag, count in counts.items() if tag not in statuses and tag not in suspects}
        statuses |= zip(batch, await session.write(list(batch.items())), strict=True)
        if time.monotonic() - began > _SLOW and len(counts) > 1:
            self._suspects |= batch.keys()
        for tag in suspects:
            statuses[tag] = await self._try_alone(session, tag, counts[tag], began)
        return [statuses[tag] for tag in counts]

    async def _try_alone(self, session: Session, tag: str, count: ua.Variant, began: float) -> Status:
        """It is timed only once the session has caught up, and is not sent late."""
        left = began + 2 * _SLOW - time.monotonic()
        if left <= 0 or not (await asyncio.wait([self._pool.ping(session)], timeout=left))[0]:
            return ScadaError(_HELD_UP)
        sent_at = time.monotonic()
        (status,) = await session.write([(tag, count)])
        self._suspects.discard(tag)
        if time.monotonic() - sent_at > _SLOW:
            self._slow[tag] = status
        return status

    async def _write_apart(self, tag: str, count: ua.Variant) -> None:
        session = await self._pool.session_for("slow heartbeats")
        sent_at = time.monotonic()
        (self._slow[tag],) = await session.write([(tag, count)])
        if time.monotonic() - sent_at <= _SLOW:
            del self._slow[tag]
        else:  # so that beats do not pile up behind one that has timed out
            await asyncio.wait([self._pool.ping(session)])
