"""Hands what happens to each open event stream."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

Message = tuple[str, str] | None  # a name and its JSON; None ends the stream

MAX_STREAMS = 100
_BACKLOG = 1000


class EventFeed:
    def __init__(self) -> None:
        self._queues: set[asyncio.Queue[Message]] = set()

    def __len__(self) -> int:
        return len(self._queues)

    @contextmanager
    def subscription(self) -> Iterator[asyncio.Queue[Message]]:
        queue: asyncio.Queue[Message] = asyncio.Queue()
        self._queues.add(queue)
        try:
            yield queue
        finally:
            self._queues.discard(queue)

    def send(self, name: str, data: str = "{}") -> None:
        """A reader that has fallen far behind is let go, so that it knows to catch up."""
        for queue in self._queues:
            if queue.qsize() <= _BACKLOG:
                queue.put_nowait((name, data) if queue.qsize() < _BACKLOG else None)

    def close(self) -> None:
        for queue in self._queues:
            queue.put_nowait(None)
