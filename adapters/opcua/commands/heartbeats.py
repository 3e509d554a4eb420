"""Counting up the heartbeat tags."""

import time
from collections.abc import Sequence

from asyncua import ua

from adapters.opcua.commands.signals import SignalWriter, require_prompt, was_taken
from adapters.opcua.sessions.connection import Connection
from adapters.opcua.sessions.session import Session
from adapters.opcua.values.tag_values import next_count, number_in


class Heartbeats:
    def __init__(self, connection: Connection) -> None:
        self._signals = SignalWriter(connection, "heartbeats")
        self._session: Session | None = None
        self._counts: dict[str, int] = {}

    async def count_up(self, tags: Sequence[str]) -> dict[str, str]:
        """In one batch. Returns why, for each that was not taken. Raises `ScadaError` where nothing was sent."""
        began = time.monotonic()
        session = await self._signals.session_with_types(tags)
        if session is not self._session:
            self._session, self._counts = session, {}
        if new := [tag for tag in tags if tag not in self._counts]:
            # Go on from the tag's count, so that the first beat is a change.
            for tag, value in zip(new, await session.read(new, max_age=0.0), strict=True):
                number, fault = number_in(value, measured=False)
                self._counts[tag] = 0 if fault else int(number)
        require_prompt(began)
        counts = {tag: next_count(self._counts[tag], self._signals.types.get(tag, ua.VariantType.Null)) for tag in tags}
        self._counts |= counts
        sent = await self._signals.send(counts, began)
        return {tag: f"cannot write the heartbeat {tag}: {w.detail}" for tag, w in sent.items() if not was_taken(w)}
