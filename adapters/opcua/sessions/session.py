"""One session with a server: reads and writes by tag, in batches that the server takes."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Sequence, Sized
from typing import TypeVar

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from adapters.opcua.errors import ScadaError, explain, silence_asyncua
from adapters.opcua.security.credentials import Security
from adapters.opcua.sessions.node_ids import parse_tag
from domain.clock import WEEK
from domain.site.scada import ScadaSection

T = TypeVar("T")

SESSION_TIMEOUT = 30.0  # s; servers have few sessions, and a killed client's stays until then
_LARGEST_BATCH = 250  # coding a batch holds up the event loop, for some 10 ms at this size
_CLOSE_TIMEOUT = 1.0  # s to wait for a server to close the session
_LONGEST_READ = 30.0  # s after which even a patient read is given up, and its session with it
_SERVICE_LEVEL = "i=2267"
_NAMESPACES = "i=2255"
_READ_LIMIT = "i=11705"
_WRITE_LIMIT = "i=11707"
_TOO_LARGE = {
    ua.StatusCodes.BadTooManyOperations, ua.StatusCodes.BadEncodingLimitsExceeded,
    ua.StatusCodes.BadRequestTooLarge, ua.StatusCodes.BadResponseTooLarge,
}  # fmt: skip
_SESSION_GONE = {
    ua.StatusCodes.BadSessionIdInvalid, ua.StatusCodes.BadSessionClosed, ua.StatusCodes.BadSessionNotActivated,
    ua.StatusCodes.BadSecureChannelIdInvalid, ua.StatusCodes.BadSecureChannelClosed,
    ua.StatusCodes.BadShutdown, ua.StatusCodes.BadServerHalted,
}  # fmt: skip
NOT_SENT = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadServerNotConnected))
_NO_NODE = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNodeIdUnknown)))


class Session:
    """Every failure is a `ScadaError`. Once `lost` is set the session is of no more use, and `why_lost` says why."""

    def __init__(self, client: Client, scada: ScadaSection) -> None:
        self.client = client
        self.lost = asyncio.Event()
        self.why_lost = ""
        self.stuck = False  # lost to a read that was never answered, which says nothing of the server's other sessions
        self.answered_at = time.monotonic()
        self.service_level: int | None = None
        self.patient = False  # whether every read is
        self.read_limit = self._write_limit = 1
        self._scada = scada
        self._namespaces: list[str] = []
        self._read_ids: dict[tuple[str, int], ua.ReadValueId | None] = {}
        self._asked = self._answered = 0  # the numbers of the last request, and of the latest that has ended

    @property
    def busy(self) -> bool:
        """Whether a new request might wait behind another. It would not where a later one has overtaken that."""
        return self._answered < self._asked

    async def learn_server(self) -> None:
        await self._learn_namespaces()
        limits = [value_of(value) for value in await self.read([_READ_LIMIT, _WRITE_LIMIT])]
        self.read_limit, self._write_limit = (
            min(limit, _LARGEST_BATCH) if isinstance(limit, int) and limit > 0 else _LARGEST_BATCH for limit in limits
        )
        await self.read_service_level(patient=False)

    async def read_service_level(self, patient: bool = True) -> int | None:
        level = value_of((await self.read([_SERVICE_LEVEL], max_age=0.0, patient=patient))[0])
        self.service_level = level if isinstance(level, int) else None
        return self.service_level

    async def read(
        self,
        tags: Sequence[str],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        max_age: float | None = None,
        patient: bool = False,
    ) -> list[ua.DataValue]:
        """Read a data value for each tag, in order. A bare value would hide a failed sensor's status.

        Parameters
        ----------
        max_age : float, optional
            The age in seconds up to which the server may answer from its cache. By default it is the site's.
        patient : bool
            Whether to wait well beyond the site's `timeout`. If that wait runs out too, the session is lost.
        """
        return [value async for batch in self.read_batches(tags, attribute, max_age, patient) for value in batch]

    async def read_batches(
        self,
        tags: Sequence[str],
        attribute: ua.AttributeIds = ua.AttributeIds.Value,
        max_age: float | None = None,
        patient: bool = False,
    ) -> AsyncIterator[list[ua.DataValue]]:
        done, asked_again, patient = 0, False, patient or self.patient
        while done < len(tags):
            nodes = [self._read_id(tag, attribute) for tag in tags[done : done + self.read_limit]]
            if not asked_again and any(node is None for node in nodes):
                asked_again = True  # a server that is starting may have added the namespace since
                await self._learn_namespaces()
                continue
            wanted = [node for node in nodes if node is not None]
            try:
                answers = iter(await self._read(wanted, self._scada.max_age if max_age is None else max_age, patient))
            except _TooLarge:
                if len(wanted) == 1:
                    raise
                self.read_limit = len(wanted) // 2
                continue
            yield [_NO_NODE if node is None else next(answers) for node in nodes]
            done += len(nodes)

    async def write(self, values: Sequence[tuple[str, ua.Variant]]) -> list[ua.StatusCode | ScadaError]:
        """Each tag's own status, as a batch is not atomic. An error means that the server may yet apply the write."""
        results: list[ua.StatusCode | ScadaError] = []
        while len(results) < len(values) and not self.lost.is_set():
            batch = values[len(results) : len(results) + self._write_limit]
            # Some servers refuse a write that carries a status or a time.
            writes = [
                ua.WriteValue(self._node(tag) or ua.NodeId(), ua.UInt32(ua.AttributeIds.Value), None, data)
                for tag, data in ((tag, ua.DataValue(variant, StatusCode=None)) for tag, variant in batch)
            ]
            try:
                statuses = await self.ask(self.client.uaclient.write(ua.WriteParameters(writes)))
                results += _one_each(statuses, batch)
            except ScadaError as error:
                if isinstance(error, _TooLarge) and len(batch) > 1:
                    self._write_limit = len(batch) // 2
                else:
                    results += [error] * len(batch)
                    break
        return results + [NOT_SENT] * (len(values) - len(results))

    async def ask(self, request: Awaitable[T], patient: bool = False) -> T:
        number = self._asked = self._asked + 1
        try:
            answer = await request
        except Exception as error:  # asyncua raises many kinds, bare `Exception` among them
            why = explain(error)
            if isinstance(error, ua.UaStatusCodeError) and error.code not in _SESSION_GONE:
                raise (_TooLarge if error.code in _TOO_LARGE else ScadaError)(why) from None
            if not isinstance(error, TimeoutError):
                self.lose(why)
            elif patient and not self.lost.is_set():
                self.stuck = True
                self.lose(why)
            raise ScadaError(why) from None
        finally:
            self._answered = max(self._answered, number)
        self.answered_at = time.monotonic()
        return answer

    def lose(self, why: str) -> None:
        self.why_lost = self.why_lost or why
        self.lost.set()

    async def _read(self, wanted: list[ua.ReadValueId], max_age: float, patient: bool) -> list[ua.DataValue]:
        if not wanted:
            return []
        request = ua.ReadRequest()
        request.Parameters = ua.ReadParameters(ua.Double(1000 * max_age), ua.TimestampsToReturn.Source, wanted)
        timeout = max(_LONGEST_READ, 3 * self._scada.timeout) if patient else self._scada.timeout
        return _one_each(await self.ask(self._send_read(request, timeout), patient), wanted)

    async def _send_read(self, request: ua.ReadRequest, timeout: float) -> list[ua.DataValue]:
        """asyncua's own read has one timeout for every request."""
        if (protocol := self.client.uaclient.protocol) is None:
            raise ConnectionError("the connection closed")
        response = struct_from_binary(ua.ReadResponse, await protocol.send_request(request, timeout))
        response.ResponseHeader.ServiceResult.check()
        return response.Results

    def _read_id(self, tag: str, attribute: ua.AttributeIds) -> ua.ReadValueId | None:
        if (tag, attribute) not in self._read_ids:
            node = self._node(tag)
            self._read_ids[tag, attribute] = None if node is None else ua.ReadValueId(node, ua.UInt32(attribute))
        return self._read_ids[tag, attribute]

    def _node(self, tag: str) -> ua.NodeId | None:
        return parse_tag(tag).node(self._namespaces)

    async def _learn_namespaces(self) -> None:
        (answer,) = await self.read([_NAMESPACES])
        if isinstance(namespaces := value_of(answer), list) and namespaces != self._namespaces:
            self._namespaces, self._read_ids = namespaces, {}

    async def on_closed(self, _: Exception) -> None:
        self.lose("the connection closed")


class _TooLarge(ScadaError):
    """The server takes less in one request than it says."""


@contextlib.asynccontextmanager
async def open_session(
    scada: ScadaSection, security: Security | None = None, patient: bool = True
) -> AsyncIterator[Session]:
    """Connect once, and disconnect on leaving.

    Parameters
    ----------
    security : Security, optional
        By default it is made from `scada`, which reads the certificates and secrets again.
    patient : bool
        Whether every read waits well beyond the site's `timeout`, so that slow tags can be inspected.

    Raises
    ------
    ScadaError
        Where it cannot connect. The message gives the cause.
    """
    security = security or Security(scada)
    silence_asyncua()
    # asyncua's own watchdog would drop the link at a short stall, so it is put off for good.
    client = Client(scada.endpoint, timeout=scada.timeout, watchdog_intervall=1000 * WEEK)
    client.name = client.description = "Watermaster"
    client.application_uri = client.product_uri = "urn:watermaster"
    client.session_timeout = int(1000 * SESSION_TIMEOUT)
    session = Session(client, scada)
    client.connection_lost_callback = session.on_closed
    try:
        try:
            await security.apply(client)
            await client.connect()
            await session.learn_server()
        except Exception as error:  # as in `Session.ask`
            raise ScadaError(f"cannot connect to {scada.endpoint}: {explain(error)}") from None
        session.patient = patient
        yield session
    finally:
        await _disconnect(client)


def value_of(value: ua.DataValue) -> object:
    """What a data value holds, or None where its status is not good."""
    good = value.StatusCode is None or value.StatusCode.is_good()
    return value.Value.Value if good and value.Value else None


async def _disconnect(client: Client) -> None:
    protocol = client.uaclient.protocol
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await client.disconnect()
    finally:
        if protocol and protocol.transport:
            protocol.transport.abort()


def _one_each(answers: list[T], questions: Sized) -> list[T]:
    if len(answers or ()) != len(questions):
        raise ScadaError("the server's answer does not match the request")
    return answers
