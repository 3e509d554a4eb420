"""The sessions of one link to a server, as the poll, commands and heartbeats each see them."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager

from asyncua import ua

from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.session import NOT_SENT, Session
from adapters.opcua.sessions.session_pool import Purpose, SessionPool
from adapters.opcua.sessions.slow_heartbeats import SlowHeartbeats
from adapters.opcua.sessions.slow_tags import SlowTags
from domain.site.scada import ScadaSection


class LinkPool(SessionPool):
    """A pool in which slow tags and slow heartbeats are kept from holding up the rest."""

    def __init__(
        self,
        scada: ScadaSection,
        first: Session,
        connect: Callable[[], AbstractAsyncContextManager[Session]],
        slow_tags: SlowTags,
    ) -> None:
        super().__init__(scada, first, connect)
        self.slow_tags, self.slow_heartbeats = slow_tags, SlowHeartbeats(self)
        self.commands = PooledSession(first, scada, self, "commands")
        self.heartbeats = PooledSession(first, scada, self, "heartbeats")

    async def writer(self, purpose: Purpose) -> "PooledSession":
        """Waits for a session to be opened, so that the write itself leaves at once."""
        await self.session_for(purpose)
        return self.heartbeats if purpose == "heartbeats" else self.commands


class PooledSession(Session):
    """Sends each request on whichever of the pool's sessions is right for it."""

    def __init__(self, first: Session, scada: ScadaSection, pool: LinkPool, purpose: Purpose) -> None:
        super().__init__(first.client, scada)
        self.pool = pool
        self._purpose: Purpose = purpose

    def read_batches(
        self,
        tags: Sequence[str],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        max_age: float | None = None,
        patient: bool = False,
    ) -> AsyncIterator[list[ua.DataValue]]:
        """The poll's read. Tags that would hold up the rest are read apart."""
        if attribute != ua.AttributeIds.Value or max_age is not None:
            raise ValueError("a poll reads values, at the site's `max_age`")
        return self.pool.slow_tags.read_batches(self.pool, tags)

    async def read(
        self,
        tags: Sequence[str],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        max_age: float | None = None,
        patient: bool = False,
    ) -> list[ua.DataValue]:
        """The read that goes with a write. It asks the device, unless the tag is known to be slow."""
        if not tags:
            return []
        if (
            self._purpose == "heartbeats" and attribute == ua.AttributeIds.Value
        ):  # no poll has shown which of them are slow
            return [value async for batch in self.read_batches(tags) for value in batch]
        session = await self.pool.session_for(self._purpose)
        apart = self.pool.slow_tags.values_apart(tags) if attribute == ua.AttributeIds.Value else {}
        answers = iter(await session.read([t for t in tags if t not in apart], attribute, max_age or 0.0, patient))
        return [apart[tag] if tag in apart else next(answers) for tag in tags]

    async def write(self, values: Sequence[tuple[str, ua.Variant]]) -> list[ua.StatusCode | ScadaError]:
        try:
            if self._purpose == "heartbeats":
                return await self.pool.slow_heartbeats.write(dict(values))
            return await (await self.pool.session_for(self._purpose)).write(values)
        except ScadaError:
            return [NOT_SENT] * len(values)
