"""Writing numbers in each tag's own type, and finding out what came of it."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from asyncua import ua

from adapters.opcua.connection import Connection
from adapters.opcua.errors import ScadaError
from adapters.opcua.session import Session
from adapters.opcua.tag_values import next_count, number_in, read_types, typed

Outcome = Literal["applied", "pending", "refused", "unknown"]

_FIRST_WAIT = 0.02  # s between reads back
_PROMPT = 2.0  # s in which a write must leave; well inside what is left of a lease when it is last trusted
_SAME = 1e-6  # a gateway's Double is often a Float in the PLC
# A gateway answers these when its PLC did not, and the PLC may have taken the write all the same.
_IN_DOUBT = {ua.StatusCodes.BadTimeout, ua.StatusCodes.BadCommunicationError, ua.StatusCodes.BadRequestTimeout}


class Written(NamedTuple):
    outcome: Outcome
    read_back: float | None
    detail: str


class Writer:
    """`patience` is the seconds that a tag may take to show a write: a gateway's lags until its next scan."""

    def __init__(self, connection: Connection, patience: float) -> None:
        self._connection, self._patience = connection, patience
        self._session: Session | None = None
        self._types: dict[str, ua.VariantType] = {}
        self._count: int | None = None

    async def write(self, numbers: Mapping[str, float]) -> dict[str, Written]:
        try:
            with self._promptly():
                session = await self._session_knowing(list(numbers))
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
        awaited = {tag: variants[tag].Value for tag, status in statuses.items() if not _is_refusal(status)}
        held = await self._read_back(session, list(variants), awaited)
        return results | {tag: _judge(statuses[tag], variants[tag].Value, held.get(tag)) for tag in variants}

    async def count_up(self, tag: str) -> None:
        with self._promptly():
            session = await self._session_knowing([tag])
            if self._count is None:  # go on from the tag's count, so that the first beat is a change
                number, fault = number_in((await session.read([tag]))[0])
                self._count = 0 if fault else int(number)
        self._count = next_count(self._count, self._types.get(tag, ua.VariantType.Null))
        try:
            (status,) = await session.write([(tag, self._typed(tag, self._count))])
        except ValueError as error:
            status = ScadaError(str(error))
        if isinstance(status, ScadaError) or not status.is_good():
            self._forget_types({tag: status})
            why = status if isinstance(status, ScadaError) else status.name
            raise ScadaError(f"cannot write the heartbeat {tag}: {why}")

    @contextlib.contextmanager
    def _promptly(self) -> Iterator[None]:
        """The caller's right to write may lapse while a write is prepared. The next try needs no preparing."""
        began = time.monotonic()
        yield
        if time.monotonic() - began > _PROMPT:
            raise ScadaError("the server was too slow to describe the tag")

    async def _session_knowing(self, tags: list[str]) -> Session:
        session = self._connection.session
        if session is not self._session:  # the server may have come back with another program
            self._session, self._types, self._count = session, {}, None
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

    async def _read_back(self, session: Session, tags: list[str], awaited: Mapping[str, float]) -> dict[str, float]:
        deadline, wait = time.monotonic() + self._patience, _FIRST_WAIT
        held: dict[str, float] = {}
        with contextlib.suppress(ScadaError):
            while True:
                held = {}
                numbers = zip(tags, map(number_in, await session.read(tags)), strict=True)
                held = {tag: number for tag, (number, fault) in numbers if not fault}
                left = deadline - time.monotonic()
                if left <= 0 or all(_shows(held.get(tag), sent) for tag, sent in awaited.items()):
                    break
                await asyncio.sleep(min(wait, left))
                wait *= 2
        return held


def _is_refusal(status: ua.StatusCode | ScadaError) -> bool:
    return isinstance(status, ua.StatusCode) and status.is_bad() and status.value not in _IN_DOUBT


def _shows(held: float | None, sent: float) -> bool:
    return held is not None and math.isclose(held, sent, rel_tol=_SAME)


def _judge(status: ua.StatusCode | ScadaError, sent: float, held: float | None) -> Written:
    said = str(status) if isinstance(status, ScadaError) else status.name
    if _is_refusal(status):
        return Written("refused", held, said)
    if _shows(held, sent):
        return Written("applied", held, "")
    if held is None:
        return Written("unknown", None, f"{said}, and the tag cannot be read back")
    if isinstance(status, ua.StatusCode) and status.is_good():
        return Written("refused", held, f"the server took {sent:g}, but the tag holds {held:g}")
    return Written("unknown", held, f"{said}, and the tag still holds {held:g}")
