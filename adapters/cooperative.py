"""Long work on the event loop, cut so that the heartbeat and the API have their turn in between."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

BATCH_SIZE = 250  # readings take a few milliseconds for this many
_PAUSE = 0.001  # s; a request needs many turns of the loop, and a bare yield would give it only one
_URGENT_BATCH_SIZE = 500
_PRIORITY_LASTS = 0.1  # s; what takes longer is a stream, a solve or a slow client, and is not waited for
_PATIENCE = 0.1  # s that one job waits in all, so that no number of requests can hold up a scan

_priorities: dict[object, float] = {}  # when each lapses


@contextmanager
def priority() -> Iterator[None]:
    """Long jobs pause between their batches while this lasts. It is for short work that somebody waits for."""
    _priorities[key := object()] = time.monotonic() + _PRIORITY_LASTS
    try:
        yield
    finally:
        del _priorities[key]


class LongJob:
    """Call `give_way` between its batches."""

    def __init__(self) -> None:
        self._patience = _PATIENCE

    async def give_way(self) -> None:
        began = now = time.monotonic()
        while now - began < self._patience and any(now < lapses for lapses in [*_priorities.values()]):
            await asyncio.sleep(_PAUSE)
            now = time.monotonic()
        self._patience -= now - began


async def between_passes(items: int) -> None:
    """Pause after a pass over so many items, if that is enough to have held others up."""
    if items > BATCH_SIZE:
        await asyncio.sleep(_PAUSE)
        await LongJob().give_way()


async def cooperatively(items: Sequence[Item], urgent: bool = False) -> AsyncIterator[Sequence[Item]]:
    """`urgent` work, for which a caller waits, takes larger batches and does not pause."""
    size, job = _URGENT_BATCH_SIZE if urgent else BATCH_SIZE, LongJob()
    for first in range(0, len(items), size):
        if first and urgent:
            await asyncio.sleep(0)
        elif first:
            await asyncio.sleep(_PAUSE)
            await job.give_way()
        yield items[first : first + size]
