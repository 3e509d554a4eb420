"""A session that comes back by itself."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from adapters.opcua.errors import ScadaError
from adapters.opcua.security import Security
from adapters.opcua.session import Session, open_session
from domain.site.scada import ScadaSection

_FIRST_WAIT = 0.25  # s
_LONGEST_WAIT = 5.0
_SERVER_STATE = "i=2259"


class Connection:
    """`keep` connects, with back-off, for as long as it runs. `report(problem)` hears of each change; None is up."""

    def __init__(self, scada: ScadaSection, report: Callable[[str | None], None]) -> None:
        self._scada, self._report = scada, report
        self._security = Security(scada)
        self._session: Session | None = None
        self._problem = f"not yet connected to {scada.endpoint}"
        self.up = asyncio.Event()

    @property
    def session(self) -> Session:
        """Raises `ScadaError` at once while the link is down: a caller must never queue behind a reconnection."""
        if self._session is None:
            raise ScadaError(self._problem)
        return self._session

    async def keep(self) -> None:
        wait = _FIRST_WAIT
        while True:
            try:
                async with open_session(self._scada, self._security) as session:
                    since = time.monotonic()
                    await self._hold(session)
                    self._trouble(f"lost the link to {self._scada.endpoint}: {session.why_lost}")
                    if time.monotonic() - since > _LONGEST_WAIT:
                        wait = _FIRST_WAIT
            except ScadaError as error:
                self._trouble(str(error))
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)

    async def _hold(self, session: Session) -> None:
        self._session, self._problem = session, ""
        self.up.set()
        self._report(None)
        idle = min(session.client.session_timeout / 1000 / 3, self._scada.timeout)
        try:
            while not session.lost.is_set():
                with contextlib.suppress(TimeoutError, ScadaError):
                    if time.monotonic() - session.answered_at >= idle:  # a slow poll would let the session lapse
                        await session.read([_SERVER_STATE])
                    async with asyncio.timeout(idle):
                        await session.lost.wait()
        finally:
            self._session, self._problem = None, f"not connected to {self._scada.endpoint}"
            self.up.clear()

    def _trouble(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            self._report(problem)
