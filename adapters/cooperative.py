"""Long work on the event loop, cut so that the heartbeat and the API have their turn in between."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_BATCH_SIZE = 150  # readings take a few milliseconds for this many, and a request needs several turns


async def cooperatively(items: Sequence[Item]) -> AsyncIterator[Sequence[Item]]:
    for first in range(0, len(items), _BATCH_SIZE):
        if first:
            await asyncio.sleep(0)
        yield items[first : first + _BATCH_SIZE]
