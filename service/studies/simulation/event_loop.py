"""Runs a simulation's coroutine from ordinary code, even where an event loop is running, as in a notebook."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

AdvancePlant = Callable[[float], Awaitable[None]]


def run_blocking(run: Callable[[AdvancePlant], Coroutine[Any, Any, object]], advance_to: AdvancePlant) -> None:
    """Await `run(advance_to)` on an event loop of its own. An interrupt ends it at the plant's next step."""
    interrupted = threading.Event()

    async def advance_unless_interrupted(time: float) -> None:
        if interrupted.is_set():
            raise asyncio.CancelledError
        await advance_to(time)

    def run_on_new_loop() -> None:
        # With a factory, the runner leaves the thread's current event loop as it is.
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            runner.run(run(advance_unless_interrupted))

    if not _loop_is_running():
        run_on_new_loop()
        return
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(run_on_new_loop).result()
        finally:
            interrupted.set()


def _loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
