"""Starting and stopping by a pulse on one of two bits."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import NamedTuple

from adapters.opcua.commands.signals import SignalWriter, was_taken
from adapters.opcua.commands.writer import Written
from adapters.opcua.errors import ScadaError
from adapters.opcua.sessions.connection import Connection
from adapters.opcua.values.tag_values import number_in

_MIN_LOW_TIME = 0.25  # s for which a bit that was set stays clear, so that a PLC's scan sees the next edge
_RETRY_INTERVAL = 1.0  # s between tries to end a pulse
_CLOSE_TIMEOUT = 2.0  # s to end the pulses in, when the service stops


class Pulse(NamedTuple):
    tag: str
    opposite: str
    length: float | None  # s; None where the PLC clears the bit


class Pulses:
    """A pulse is ended in the background, so that it holds up no scan, and is tried again until that is done."""

    def __init__(self, connection: Connection) -> None:
        self._signals = SignalWriter(connection, "commands")
        self._endings: dict[str, asyncio.Task[None]] = {}

    async def send(self, pulses: Sequence[Pulse]) -> dict[str, Written]:
        """By tag. A bit is set only once its opposite is clear, so that the two are never set together."""
        if not pulses:
            return {}
        began, bits = time.monotonic(), [bit for pulse in pulses for bit in (pulse.tag, pulse.opposite)]
        try:
            session = await self._signals.session_with_types(bits)
            values = zip(bits, await session.read(bits), strict=True)
            held = {bit: number_in(value, measured=False)[0] for bit, value in values}
        except ScadaError as error:
            return {pulse.tag: Written("refused", None, f"not sent: {error}") for pulse in pulses}
        # A gateway may show a bit clear that is still on its way, so the opposite is cleared whatever it shows.
        left_set = [pulse.tag for pulse in pulses if held[pulse.tag] > 0 or pulse.tag in self._endings]
        cleared = await self._signals.send(dict.fromkeys([*(p.opposite for p in pulses), *left_set], 0), began)
        for bit in filter(lambda bit: was_taken(cleared[bit]), cleared):
            if ending := self._endings.pop(bit, None):
                ending.cancel()
        began = time.monotonic()
        if left_set:
            await asyncio.sleep(_MIN_LOW_TIME)
        results = {
            pulse.tag: Written("refused", None, f"not sent, since {bit} could not be cleared: {cleared[bit].detail}")
            for pulse in pulses
            for bit in (pulse.tag, pulse.opposite)
            if bit in cleared and not was_taken(cleared[bit])
        }
        ready = [pulse for pulse in pulses if pulse.tag not in results]
        try:
            results |= await self._signals.send({pulse.tag: 1 for pulse in ready}, began)
        finally:  # a write that was cancelled may have arrived too
            for tag, _, length in ready:
                if length and not (tag in results and results[tag].outcome == "refused"):
                    self._endings[tag] = asyncio.create_task(self._end(tag, length))
        return results

    async def close(self) -> None:
        """Let short pulses run out, and clear the rest: a stop bit left set would keep a PLC from starting its pump."""
        if self._endings:
            await asyncio.wait(self._endings.values(), timeout=_CLOSE_TIMEOUT)
        endings, self._endings = self._endings, {}
        for ending in endings.values():
            ending.cancel()
        if endings:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_TIMEOUT):
                    await self._signals.send(dict.fromkeys(endings, 0))

    async def _end(self, tag: str, length: float) -> None:
        await asyncio.sleep(length)
        while not was_taken((await self._signals.send({tag: 0}))[tag]):
            await asyncio.sleep(_RETRY_INTERVAL)
        self._endings.pop(tag, None)
