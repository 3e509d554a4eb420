"""Polling a server on which a few tags, such as a dead outstation's, hold up the whole of any Read that they are in."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from asyncua import ua

from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.session import Session, value_of
from adapters.opcua.sessions.session_pool import SessionPool, succeeded
from domain.site.scada import ScadaSection

Read = asyncio.Task[list[ua.DataValue]]

_SLOW_BATCH = 0.8  # s
_SLOW_TAG = 0.2  # s more than the server takes to give its own ServiceLevel
_BATCH_TIMEOUT_SHARE = 0.6  # of `timeout`; the rest is for reading the other tags before the poll counts as stale
_REST = 1.0  # s between rounds of the tags that are read apart
_LONGEST_KEPT = 30.0  # s for which the value of a tag that is read apart stands in a poll
_EXAMINE_EVERY = 60.0  # s; a server that is slow as a whole is not asked tag by tag more often
_NO_ANSWER = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadTimeout)))


@dataclass
class _IsolatedTag:
    value: ua.DataValue = field(default_factory=lambda: _NO_ANSWER)
    read_at: float = -math.inf
    slow_at: float = -math.inf  # when it was last slow on its own

    def current(self) -> ua.DataValue:
        return self.value if time.monotonic() - self.read_at <= _LONGEST_KEPT else _NO_ANSWER


class SlowTags:
    """Keeps slow tags out of the poll's batches, and reads them one by one in the background. It outlasts sessions."""

    def __init__(self, scada: ScadaSection) -> None:
        self._scada = scada
        self._batch_timeout = _BATCH_TIMEOUT_SHARE * scada.timeout
        self._apart: dict[str, _IsolatedTag] = {}
        self._to_examine: dict[str, None] = {}  # the last goes first, and a poll ends with its clock and switches
        self._examined_at: dict[str, float] = {}
        self._unanswered: dict[str, SessionPool] = {}  # a batch's first tag, and the link on which it got no answer
        self._reading: set[str] = set()
        self._work = asyncio.Event()

    async def read_batches(self, pool: SessionPool, tags: Sequence[str]) -> AsyncIterator[list[ua.DataValue]]:
        """A value for every tag, in order. One that is read apart has its last answer, or else `BadTimeout`."""
        done = 0
        while done < len(tags):
            session = await pool.reader(self._scada.timeout)
            batch = tags[done : done + session.read_limit]
            done += len(batch)
            apart = self.values_apart(batch)
            values = await self._read(pool, session, [tag for tag in batch if tag not in apart])
            if apart:
                answers = iter(values)
                values = [apart[tag] if tag in apart else next(answers) for tag in batch]
            yield values

    def values_apart(self, tags: Sequence[str]) -> dict[str, ua.DataValue]:
        return {tag: self._apart[tag].current() for tag in tags if tag in self._apart} if self._apart else {}

    async def read_apart(self, pool: SessionPool) -> None:
        """Runs for as long as the pool does."""
        while True:
            if not (self._apart or self._to_examine):
                self._work.clear()
                await self._work.wait()
            for tag in list(self._apart):
                await self._examine(pool)
                if tag in self._apart:
                    await self._read_alone(pool, tag, self._scada.timeout)
            await self._examine(pool)
            self._work.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REST):
                    await self._work.wait()

    async def _read(self, pool: SessionPool, session: Session, tags: list[str]) -> list[ua.DataValue]:
        if not tags:
            return []
        began = time.monotonic()
        read = pool.start(session.read(tags, patient=True))
        read.add_done_callback(partial(self._note_batch, tags, began))
        await asyncio.wait([read], timeout=min(_SLOW_BATCH, self._batch_timeout / 2))
        if not read.done():
            other_ping = pool.start(self._ping_other_session(pool))
            await asyncio.wait([read], timeout=began + self._batch_timeout - time.monotonic())
            if not succeeded(other_ping):
                await asyncio.wait([read], timeout=began + self._scada.timeout - time.monotonic())
            # Either the server answers other requests, or a fresh link has met the same silence.
            if not read.done() and (succeeded(other_ping) or self._unanswered.setdefault(tags[0], pool) is not pool):
                self._unanswered.pop(tags[0], None)
                self._apart |= {tag: _IsolatedTag() for tag in tags if tag not in self._apart}
                self._queue(tags)
                return [_NO_ANSWER] * len(tags)
        if not read.done() or read.cancelled():
            raise ScadaError(pool.why_lost or "no answer in time")
        self._unanswered.pop(tags[0], None)
        return read.result()

    async def _ping_other_session(self, pool: SessionPool) -> None:
        """Ends well if the server answers another request meanwhile."""
        ping = pool.ping(await pool.reader(self._batch_timeout))
        await asyncio.wait([ping], timeout=self._batch_timeout)
        if not succeeded(ping):
            raise ScadaError("no answer in time")

    def _note_batch(self, tags: list[str], began: float, read: Read) -> None:
        """The tags without a value in a slow answer are its likely cause, and nothing is lost by reading them apart."""
        now = time.monotonic()
        if not succeeded(read) or now - began < _SLOW_BATCH:
            return
        failed = {tag: value for tag, value in zip(tags, read.result(), strict=True) if value_of(value) is None}
        in_time = now - began < self._scada.timeout
        if in_time and not failed:
            self._batch_timeout = self._scada.timeout  # its healthy tags take this long, and are worth the wait
        for tag in tags:
            apart = self._apart.get(tag)
            if tag in failed:
                self._apart[tag] = _IsolatedTag(failed[tag], now, now)
                self._to_examine.pop(tag, None)
            elif apart and apart.slow_at == -math.inf and (failed or in_time):
                del self._apart[tag]
        due = [tag for tag in tags if now - self._examined_at.get(tag, -math.inf) > _EXAMINE_EVERY]
        self._queue([tag for tag in due if tag not in failed])

    def _queue(self, tags: list[str]) -> None:
        self._to_examine |= dict.fromkeys(tags)
        self._examined_at |= dict.fromkeys(tags, time.monotonic())
        self._work.set()

    async def _examine(self, pool: SessionPool) -> None:
        while self._to_examine:
            await self._read_alone(pool, self._to_examine.popitem()[0], _SLOW_TAG)

    async def _read_alone(self, pool: SessionPool, tag: str, timeout: float) -> None:
        session = await pool.spare_reader()
        if tag not in self._reading:
            self._reading.add(tag)
            timing = pool.start(self._timed_read(pool, session, tag))
            timing.add_done_callback(lambda _: self._reading.discard(tag))
            if not (await asyncio.wait([timing], timeout=timeout))[0]:
                pool.ping(session)

    async def _timed_read(self, pool: SessionPool, session: Session, tag: str) -> None:
        began = time.monotonic()
        try:
            (value,) = await session.read([tag], patient=True)
        except ScadaError:
            if session.stuck:
                self._apart[tag] = _IsolatedTag(slow_at=time.monotonic())
            raise
        now = time.monotonic()
        slow = now - began > _SLOW_TAG
        if slow:  # or is it the line, or the whole server?
            await asyncio.wait([pool.ping(session)])
            slow = (now - began) - (time.monotonic() - now) > _SLOW_TAG
        if slow:
            self._apart[tag] = _IsolatedTag(value, now, now)
        elif apart := self._apart.get(tag):
            apart.value, apart.read_at = value, now
            # Within `max_age` of a slow read, a prompt answer may be the server's copy of that one.
            recovered = value_of(value) is not None and now - apart.slow_at > self._scada.max_age
            if recovered or apart.slow_at == -math.inf:
                del self._apart[tag]
