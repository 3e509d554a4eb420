"""Long work on the event loop, cut so that the heartbeat and the API have their turn in between."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_BATCH_SIZE = 250  # readings take a few milliseconds for this many
_PAUSE = 0.001  # s; a request needs many turns of the loop, and a bare yield would give it only one
_URGENT_BATCH_SIZE = 1000


async def cooperatively(items: Sequence[Item], urgent: bool = False) -> AsyncIterator[Sequence[Item]]:
    """`urgent` work, for which a caller waits, takes larger batches and does not pause."""
    size = _URGENT_BATCH_SIZE if urgent else _BATCH_SIZE
    for first in range(0, len(items), size):
        if first:
            await asyncio.sleep(0 if urgent else _PAUSE)
        yield items[first : first + size]
