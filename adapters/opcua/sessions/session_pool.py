"""Several sessions with one server, because many servers answer a session's requests strictly in turn."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from typing import Any, Literal, TypeVar

from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.session import Session
from domain.site.scada import ScadaSection

T = TypeVar("T")
Purpose = Literal["reads", "commands", "heartbeats", "slow heartbeats"]

_MOST_READERS = 3  # for the poll, for a read that blocks, and for finding the tags that block it
_POLL_INTERVAL = 0.01  # s between looks for a free session
_BUSY_WAIT = 0.05  # s for which a busy session is waited for before another is opened
_OPEN_TIMEOUT = 1.0  # s for which a write waits for a session of its own
_REFUSAL_BACKOFF = 30.0  # s before a server that gave no further session is asked again
_PING = 1.0  # s between reads of the ServiceLevel, which also keep a session from lapsing
_SPARE_PING = 5.0  # s between those of a session that is not polling


class SessionPool:
    """Sessions beyond the first are opened when they are needed. Where the server has none to give, one is shared."""

    def __init__(
        self, scada: ScadaSection, first: Session, connect: Callable[[], AbstractAsyncContextManager[Session]]
    ) -> None:
        self._scada, self._connect = scada, connect
        self._sessions: dict[Session, Purpose] = {first: "reads"}
        self._opening: dict[Purpose, asyncio.Task[None]] = {}
        self._pings: dict[Session, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._refused_until = 0.0
        self._answered_at = first.answered_at
        self.service_level = first.service_level
        self.why_lost = ""

    @property
    def silence(self) -> float:
        """Seconds since the server answered anything."""
        self._answered_at = max([self._answered_at, *(session.answered_at for session in self._sessions)])
        return time.monotonic() - self._answered_at

    async def keep_alive(self) -> None:
        """Returns when the link is lost."""
        timeout = self._scada.timeout
        tick, silent_ticks = min(_PING, timeout / 4), 0
        pinged: dict[Session, float] = {}
        while not self.why_lost:
            for session in [session for session in self._sessions if session.lost.is_set()]:
                if not session.stuck:
                    self.lose(session.why_lost)
                del self._sessions[session]
            # Counted in ticks as well, since a starved process could not have heard an answer.
            silent_ticks = silent_ticks + 1 if self.silence > tick else 0
            if self.silence >= 2 * timeout and silent_ticks * tick >= timeout:
                self.lose("no answer in time")
            if self.why_lost:
                break
            now, free = time.monotonic(), self._free_readers()
            pinged = {session: pinged.get(session, now) for session in self._sessions}
            for session in self._sessions:
                lapse = min(_SPARE_PING, session.client.session_timeout / 1000 / 3)
                if session.busy or free[:1] == [session] or now - pinged[session] >= lapse:
                    pinged[session] = now
                    self.ping(session)
            if not free:
                self._open("reads")
            await self._until_one_is_lost(tick)

    def lose(self, why: str) -> None:
        """Nothing more is sent on any of the sessions."""
        self.why_lost = self.why_lost or why
        for session in self._sessions:
            session.lose(why)

    async def close(self) -> None:
        self.lose("the connection closed")
        await cancel(self._tasks)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run it for as long as the pool is open, whether or not anybody waits for it."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def ping(self, session: Session) -> asyncio.Task[None]:
        """An answer also shows that the session does not wait behind its earlier requests."""
        self._pings = {pinged: task for pinged, task in self._pings.items() if not task.done()}
        if session not in self._pings:
            self._pings[session] = self.start(self._read_service_level(session))
        return self._pings[session]

    async def reader(self, timeout: float) -> Session:
        """A session whose next read will not wait behind another."""
        began = time.monotonic()
        while not (free := self._free_readers()):
            waited = time.monotonic() - began
            if self.why_lost or waited >= timeout:
                raise ScadaError(self.why_lost or "no answer in time")
            if waited >= _BUSY_WAIT:
                self._open("reads")
            await asyncio.sleep(_POLL_INTERVAL)
        return free[0]

    async def spare_reader(self) -> Session:
        """A session for a read that may block. Where it can, it leaves another for the poll."""
        while not self.why_lost:
            free = self._free_readers()
            if len(free) > 1 or (not self._open("reads") and free and len(self._of("reads")) == 1):
                return free[-1]
            await asyncio.sleep(_BUSY_WAIT)
        raise ScadaError(self.why_lost)

    async def session_for(self, purpose: Purpose) -> Session:
        """Always the same session for a purpose, so that writes to a tag stay in order."""
        deadline = time.monotonic() + _OPEN_TIMEOUT
        while not self._of(purpose) and self._open(purpose) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_INTERVAL)
        if self.why_lost or not (usable := self._of(purpose) or self._free_readers() or self._of("reads")):
            raise ScadaError(self.why_lost or "the server has no session free")
        return usable[0]

    def _of(self, purpose: Purpose) -> list[Session]:
        return [session for session, its in self._sessions.items() if its == purpose and not session.lost.is_set()]

    def _free_readers(self) -> list[Session]:
        return [session for session in self._of("reads") if not session.busy]

    def _open(self, purpose: Purpose) -> bool:
        """Whether another session for this purpose is on its way."""
        room = len(self._sessions) + len(self._opening) < self._scada.sessions
        wanted = len(self._of(purpose)) < (_MOST_READERS if purpose == "reads" else 1)
        allowed = not self.why_lost and time.monotonic() >= self._refused_until
        if purpose not in self._opening and room and wanted and allowed:
            self._opening[purpose] = self.start(self._hold(purpose))
        return purpose in self._opening

    async def _hold(self, purpose: Purpose) -> None:
        try:
            async with self._connect() as session:
                del self._opening[purpose]
                self._sessions[session] = purpose
                await session.lost.wait()
        except ScadaError:
            self._opening.pop(purpose, None)
            if self.silence < self._scada.timeout / 2:  # a server that is silent altogether has refused nothing
                self._refused_until = time.monotonic() + _REFUSAL_BACKOFF

    async def _read_service_level(self, session: Session) -> None:
        self.service_level = await session.read_service_level()

    async def _until_one_is_lost(self, seconds: float) -> None:
        waits = [self.start(session.lost.wait()) for session in self._sessions]
        await asyncio.wait([*waits, pause := self.start(asyncio.sleep(seconds))], return_when=asyncio.FIRST_COMPLETED)
        for wait in (*waits, pause):
            wait.cancel()

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        with contextlib.suppress(asyncio.CancelledError, ScadaError):
            task.result()


def succeeded(task: asyncio.Task[Any]) -> bool:
    return task.done() and not task.cancelled() and task.exception() is None


async def cancel(tasks: set[asyncio.Task[Any]]) -> None:
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=2)  # asyncua can swallow a cancellation as it closes a session
