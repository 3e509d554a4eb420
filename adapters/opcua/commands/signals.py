"""Writes that are not read back, since the tag is not meant to keep the value: heartbeats and pulses."""

import time
from collections.abc import Mapping, Sequence

from asyncua import ua

from adapters.opcua.commands.writer import Written
from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.connection import Connection
from adapters.opcua.sessions.session import Session
from adapters.opcua.sessions.session_pool import Purpose, SessionPool
from adapters.opcua.values.tag_values import code_of, read_types, typed

_SEND_DEADLINE = 2.0  # s in which a write must leave; well inside what is left of a lease when it is last trusted
# A gateway answers these when its PLC did not, and the PLC may have taken the write all the same.
_OUTCOME_UNKNOWN = {ua.StatusCodes.BadTimeout, ua.StatusCodes.BadCommunicationError, ua.StatusCodes.BadRequestTimeout}


class SignalWriter:
    def __init__(self, connection: Connection, purpose: Purpose) -> None:
        self._connection, self._purpose = connection, purpose
        self._pool: SessionPool | None = None
        self.types: dict[str, ua.VariantType] = {}

    async def session_with_types(self, tags: Sequence[str]) -> Session:
        """The session, once `types` has these tags' types. Raises `ScadaError`."""
        pool = self._connection.session.pool
        if pool is not self._pool:  # the server may have come back with another program
            self._pool, self.types = pool, {}
        session = await pool.writer(self._purpose)
        if unknown := [tag for tag in tags if tag not in self.types]:
            found = zip(unknown, await read_types(session, unknown), strict=True)
            self.types.update({tag: kind for tag, kind in found if kind})
        return session

    async def send(self, numbers: Mapping[str, float], began: float | None = None) -> dict[str, Written]:
        """Write in one batch, and return the outcome for each tag.

        Parameters
        ----------
        numbers : mapping
            By tag, in the tag's own unit.
        began : float, optional
            The monotonic time, in seconds, at which the caller last had the right to write. Nothing is sent if that is
            too long ago.
        """
        try:
            session = await self.session_with_types(list(numbers))
            if began is not None:
                require_prompt(began)
        except ScadaError as error:
            return dict.fromkeys(numbers, Written("refused", None, f"not sent: {error}"))
        results: dict[str, Written] = {}
        variants: dict[str, ua.Variant] = {}
        for tag, number in numbers.items():
            try:
                variants[tag] = typed(number, self.types[tag])
            except KeyError:
                results[tag] = Written("refused", None, "the server has no such tag, or does not give its type")
            except ValueError as error:
                results[tag] = Written("refused", None, f"not sent: {error}")
        for tag, status in zip(variants, await session.write(list(variants.items())), strict=True):
            results[tag] = _outcome_of(status)
            if isinstance(status, ua.StatusCode) and status.value == ua.StatusCodes.BadTypeMismatch:
                self.types.pop(tag, None)  # a gateway keeps its sessions while its PLC gets another program
        return results


def require_prompt(began: float) -> None:
    """The caller's right to write may lapse while a write is prepared. Raises `ScadaError` once it may have."""
    if time.monotonic() - began > _SEND_DEADLINE:
        raise ScadaError("the server was too slow to describe the tag")


def was_taken(written: Written) -> bool:
    return written.outcome in ("applied", "pending")


def _outcome_of(status: ua.StatusCode | ScadaError) -> Written:
    if isinstance(status, ScadaError):
        return Written("unknown", None, str(status))
    if code_of(status) == ua.StatusCodes.GoodCompletesAsynchronously:
        return Written("pending", None, status.name)
    if code_of(status) in (ua.StatusCodes.GoodClamped, ua.StatusCodes.GoodDataIgnored):
        return Written("refused", None, status.name)
    if status.is_good():
        return Written("applied", None, "")
    return Written(
        "refused" if status.is_bad() and status.value not in _OUTCOME_UNKNOWN else "unknown", None, status.name
    )
