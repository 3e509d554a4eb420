"""Writing numbers in each tag's own type, and finding out what came of it."""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from asyncua import ua

from adapters.opcua.commands.resolution import decimal_step, shows
from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.connection import Connection
from adapters.opcua.sessions.session import Session
from adapters.opcua.values.tag_values import code_of, number_in, read_types, typed

Outcome = Literal["applied", "pending", "refused", "unknown"]

_FIRST_WAIT = 0.02  # s between reads back
_SEND_DEADLINE = 2.0  # s in which a write must leave; well inside what is left of a lease when it is last trusted
_READ_BACK_TIMEOUT = 0.25  # s for which a tag may be waited for to show a write; later polls see the rest
_CACHED_MAX_AGE = 5.0  # s; the MaxAge for reading back a tag that is not expected to show the write yet
# Good statuses which say that the tag will not come to hold the value.
_NOT_AS_SENT = {ua.StatusCodes.GoodClamped, ua.StatusCodes.GoodDataIgnored}
# A gateway answers these when its PLC did not, and the PLC may have taken the write all the same.
_OUTCOME_UNKNOWN = {ua.StatusCodes.BadTimeout, ua.StatusCodes.BadCommunicationError, ua.StatusCodes.BadRequestTimeout}


class Written(NamedTuple):
    outcome: Outcome
    read_back: float | None
    detail: str


class Writer:
    """Writes numbers to tags, and reads them back.

    Parameters
    ----------
    read_back_timeout : float
        The most seconds that a tag is given to show a write. A gateway's tag lags until its next scan.
    """

    def __init__(self, connection: Connection, read_back_timeout: float) -> None:
        self._connection, self._read_back_timeout = connection, read_back_timeout
        self._session: Session | None = None
        self._types: dict[str, ua.VariantType] = {}
        self._finest_steps: dict[str, float] = {}
        self._lagging: set[str] = set()  # tags that have not shown a write within the wait

    async def write(self, numbers: Mapping[str, float]) -> dict[str, Written]:
        try:
            with self._promptly():
                session = await self._session_with_types(list(numbers))
        except ScadaError as error:
            return dict.fromkeys(numbers, Written("refused", None, f"not sent: {error}"))
        results: dict[str, Written] = {}
        variants: dict[str, ua.Variant] = {}
        for tag, number in numbers.items():
            try:
                variants[tag] = self._typed(tag, number)
            except ValueError as error:
                results[tag] = Written("refused", None, f"not sent: {error}")
        statuses = dict(zip(variants, await session.write(list(variants.items())), strict=True))
        self._forget_types(statuses)
        sent = {tag: variant.Value for tag, variant in variants.items()}
        awaited = {tag: sent[tag] for tag, status in statuses.items() if self._is_worth_a_wait(tag, status)}
        held = await self._read_back(session, list(variants), awaited)
        for tag, status in statuses.items():
            results[tag] = _outcome_of(status, sent[tag], held.get(tag), self.shows(tag, held.get(tag), sent[tag]))
        for tag, number in held.items():
            self._finest_steps[tag] = min(self._finest_steps.get(tag, 1.0), decimal_step(number))
        return results

    def shows(self, tag: str, held: float | None, sent: float) -> bool:
        """Whether the tag holds the number that was sent, as nearly as it can. Both are the tag's own numbers."""
        if held is None:
            return False
        if self._types.get(tag, ua.VariantType.Double) not in (ua.VariantType.Float, ua.VariantType.Double):
            return held == round(sent)
        return shows(held, sent, self._finest_steps.get(tag, 1.0))

    @contextlib.contextmanager
    def _promptly(self) -> Iterator[None]:
        """The caller's right to write may lapse while a write is prepared. The next try needs no preparing."""
        began = time.monotonic()
        yield
        if time.monotonic() - began > _SEND_DEADLINE:
            raise ScadaError("the server was too slow to describe the tag")

    async def _session_with_types(self, tags: list[str]) -> Session:
        session = await self._connection.session.pool.writer("commands")
        if session is not self._session:  # the server may have come back with another program
            self._session, self._types = session, {}
        if unknown := [tag for tag in tags if tag not in self._types]:
            found = zip(unknown, await read_types(session, unknown), strict=True)
            self._types.update({tag: kind for tag, kind in found if kind})
        return session

    def _forget_types(self, statuses: Mapping[str, ua.StatusCode | ScadaError]) -> None:
        """A gateway keeps its sessions while its PLC gets another program."""
        for tag, status in statuses.items():
            if isinstance(status, ua.StatusCode) and status.value == ua.StatusCodes.BadTypeMismatch:
                self._types.pop(tag, None)

    def _typed(self, tag: str, number: float) -> ua.Variant:
        if tag not in self._types:
            raise ValueError("the server has no such tag, or does not give its type")
        return typed(number, self._types[tag])

    def _is_worth_a_wait(self, tag: str, status: ua.StatusCode | ScadaError) -> bool:
        if isinstance(status, ua.StatusCode) and (_is_queued(status) or code_of(status) in _NOT_AS_SENT):
            return False
        return tag not in self._lagging and not _is_refusal(status)

    async def _read_back(self, session: Session, tags: list[str], awaited: Mapping[str, float]) -> dict[str, float]:
        """Only a tag that may show the write at once is worth a gateway's asking its device."""
        deadline, wait = time.monotonic() + min(self._read_back_timeout, _READ_BACK_TIMEOUT), _FIRST_WAIT
        held: dict[str, float] = {}
        with contextlib.suppress(ScadaError):
            held |= await _numbers(session, [tag for tag in tags if tag not in awaited], _CACHED_MAX_AGE)
            while awaited:
                held |= await _numbers(session, list(awaited), 0.0)
                awaited = {tag: sent for tag, sent in awaited.items() if not self.shows(tag, held.get(tag), sent)}
                if not awaited or (left := deadline - time.monotonic()) <= 0:
                    break
                await asyncio.sleep(min(wait, left))
                wait *= 2
        self._lagging |= awaited.keys()
        return held


async def _numbers(session: Session, tags: list[str], max_age: float) -> dict[str, float]:
    numbers = (number_in(value, measured=False) for value in await session.read(tags, max_age=max_age))
    return {tag: number for tag, (number, fault) in zip(tags, numbers, strict=True) if not fault}


def _is_queued(status: ua.StatusCode) -> bool:
    return code_of(status) == ua.StatusCodes.GoodCompletesAsynchronously


def _is_refusal(status: ua.StatusCode | ScadaError) -> bool:
    return isinstance(status, ua.StatusCode) and status.is_bad() and status.value not in _OUTCOME_UNKNOWN


def _outcome_of(status: ua.StatusCode | ScadaError, sent: float, held: float | None, shown: bool) -> Written:
    said = str(status) if isinstance(status, ScadaError) else status.name
    if _is_refusal(status):
        return Written("refused", held, said)
    if isinstance(status, ua.StatusCode) and code_of(status) in _NOT_AS_SENT and held != sent:
        return Written("refused", held, f"{said}: the server did not take {sent:g} as it is")
    if shown:
        return Written("applied", held, "")
    if isinstance(status, ua.StatusCode) and _is_queued(status):
        return Written("pending", held, f"the server is passing {sent:g} on ({said})")
    if held is None:
        return Written("unknown", None, f"{said}, and the tag cannot be read back")
    if isinstance(status, ua.StatusCode) and status.is_good():
        return Written("pending", held, f"the server took {sent:g}, and the tag still holds {held:g}")
    return Written("unknown", held, f"{said}, and the tag still holds {held:g}")
