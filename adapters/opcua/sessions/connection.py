"""A link to the site's server, or to the better of a redundant pair, that comes back by itself."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from adapters.opcua.errors import ScadaError
from adapters.opcua.security.credentials import Security
from adapters.opcua.sessions.pooled_session import LinkPool, PooledSession
from adapters.opcua.sessions.redundancy import ServerChoice, describe_level, usable_level
from adapters.opcua.sessions.session import Session, open_session
from adapters.opcua.sessions.session_pool import SessionPool, cancel
from adapters.opcua.sessions.slow_tags import SlowTags
from domain.errors import InputError
from domain.site.scada import ScadaSection

_FIRST_WAIT = 0.25  # s
_LONGEST_WAIT = 5.0
_TRUST_CHECK_INTERVAL = 60.0  # s between checks of a connected server's certificate against the revocation lists
_CHOOSE_EVERY = 0.25  # s
_STARTUP_WAIT = 2.0  # s for which, at start-up, one server of a pair waits for the other to connect
_STANDBY_GRACE = 5.0  # s for which the server that is not in use may be away unreported


class ServerLink:
    """One server. `keep` connects, with back-off, for as long as it runs, and calls `changed` as it comes and goes."""

    def __init__(self, scada: ScadaSection, changed: Callable[[], None]) -> None:
        self._scada, self._changed = scada, changed
        self._security, self._slow_tags = Security(scada), SlowTags(scada)
        self._session: PooledSession | None = None
        self.endpoint = scada.endpoint
        self.problem = f"not yet connected to {scada.endpoint}"
        self.tried = False

    @property
    def connected(self) -> bool:
        return self._session is not None and not self.pool.why_lost

    @property
    def session(self) -> PooledSession:
        if self._session is None:
            raise ScadaError(self.problem)
        return self._session

    @property
    def pool(self) -> SessionPool:
        return self.session.pool

    async def keep(self) -> None:
        wait = _FIRST_WAIT
        while True:
            try:
                async with self._connect() as session:
                    since = time.monotonic()
                    await self._hold(session)
                    if time.monotonic() - since > _LONGEST_WAIT:
                        wait = _FIRST_WAIT
            except ScadaError as error:
                self._set_state(None, str(error))
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)

    def _connect(self) -> contextlib.AbstractAsyncContextManager[Session]:
        return open_session(self._scada, self._security, patient=False)

    async def _hold(self, first: Session) -> None:
        pool = LinkPool(self._scada, first, self._connect, self._slow_tags)
        try:
            pool.start(self._slow_tags.read_apart(pool))
            pool.start(self._keep_checking_trust(pool))
            self._set_state(pool.commands, "")
            await pool.keep_alive()
            self._set_state(None, f"lost the link to {self.endpoint}: {pool.why_lost}")
        finally:
            self._session, self.problem = None, self.problem or f"not connected to {self.endpoint}"
            await pool.close()

    async def _keep_checking_trust(self, pool: SessionPool) -> None:
        while self._scada.trusted_certificates:
            await asyncio.sleep(_TRUST_CHECK_INTERVAL)
            try:
                with contextlib.suppress(InputError):  # a list that is being replaced is no reason to hang up
                    await asyncio.to_thread(self._security.check_server)
            except ScadaError as error:
                pool.lose(str(error))

    def _set_state(self, session: PooledSession | None, problem: str) -> None:
        self._session, self.problem, self.tried = session, problem, True
        self._changed()


class Connection:
    """The link to a site's server or redundant pair. `keep` connects for as long as it runs.

    Parameters
    ----------
    report : callable
        It is given the problem whenever that changes, and None when the link is up.
    report_change : callable
        Of a redundant pair, it is told which server is taken into use, and the state of both.
    report_standby : callable
        Of a redundant pair, it is told why the other server could not take over, and None once it could.
    """

    def __init__(
        self,
        scada: ScadaSection,
        report: Callable[[str | None], None],
        report_change: Callable[[str], None] = lambda why: None,
        report_standby: Callable[[str | None], None] = lambda problem: None,
    ) -> None:
        self._scada = scada
        self._report, self._report_change, self._report_standby = report, report_change, report_standby
        self._links = {each.endpoint: ServerLink(each, self._choose) for each in scada.servers()}
        self._choice = ServerChoice()
        self._active: ServerLink | None = None
        self._last_used: ServerLink | None = None
        self._problem: str | None = f"not yet connected to {' or '.join(self._links)}"
        self._standby_problem: str | None = None
        self._started_at = self._standby_seen_at = time.monotonic()
        self.endpoint = scada.endpoint  # of the server in use, or last in use
        self.up = asyncio.Event()

    @property
    def session(self) -> PooledSession:
        """Raises `ScadaError` at once while the link is down: a caller must never queue behind a reconnection."""
        if self._active is None:
            raise ScadaError(self._problem)
        return self._active.session

    async def keep(self) -> None:
        self._started_at = self._standby_seen_at = time.monotonic()
        keepers = {asyncio.create_task(link.keep()) for link in self._links.values()}
        try:
            while True:
                ended, _ = await asyncio.wait(keepers, timeout=_CHOOSE_EVERY if len(keepers) > 1 else None)
                for keeper in ended:
                    keeper.result()
                self._choose()
        finally:
            self._active, self._problem = None, f"not connected to {self.endpoint}"
            self.up.clear()
            await cancel(keepers)

    def _choose(self) -> None:
        links, now, before = self._links.values(), time.monotonic(), self._active
        if not all(link.tried for link in links) and now - self._started_at < _STARTUP_WAIT:
            return
        levels = {link.endpoint: level for link in links if (level := self._level(link)) is not None}
        chosen = self._choice.choose(now, before.endpoint if before else None, levels)
        self._active, left = self._links[chosen] if chosen else None, None
        if self._active:
            if self._last_used and self._last_used is not self._active:
                left = self._last_used
            self._last_used, self.endpoint = self._active, self._active.endpoint
            self.up.set()
        else:
            self.up.clear()
        problem = None if chosen else "; ".join(map(self._describe, links))
        if problem != self._problem:
            self._problem = problem
            self._report(problem)
        if self._active and len(links) > 1:
            (other,) = (link for link in links if link is not self._active)
            if self._active is not before:
                state = describe_level(self._active.pool.service_level)
                self._report_change(f"using {self.endpoint}, with {state}; {self._describe(other)}")
            self._follow_standby(now, None if other.endpoint in levels else self._describe(other))
        if left and left.connected:
            left.pool.lose("the service has stopped using it")  # so that no write in preparation can reach it

    def _level(self, link: ServerLink) -> int | None:
        """None where the server cannot be used. A lone server is used whatever its ServiceLevel."""
        if not link.connected:
            return None
        if len(self._links) == 1:
            return 0
        return None if self._silent(link) else usable_level(link.pool.service_level)

    def _silent(self, link: ServerLink) -> bool:
        """A server that fell silent at much the same time as the other is no worse than it."""
        usable = (other for other in self._links.values() if other.connected and usable_level(other.pool.service_level))
        others = (other.pool.silence for other in usable if other is not link)
        timeout = self._scada.timeout
        return link.pool.silence > timeout and min(others, default=timeout) < timeout / 2

    def _describe(self, link: ServerLink) -> str:
        if not link.connected:
            return link.problem or f"lost the link to {link.endpoint}: {link.pool.why_lost}"
        if self._silent(link):
            return f"{link.endpoint} has stopped answering"
        return f"{link.endpoint} has {describe_level(link.pool.service_level)}"

    def _follow_standby(self, now: float, problem: str | None) -> None:
        if problem is None:
            self._standby_seen_at = now
        away = now - self._standby_seen_at >= _STANDBY_GRACE
        if (problem is None or away) and (problem is None) != (self._standby_problem is None):
            self._standby_problem = problem
            self._report_standby(problem)
