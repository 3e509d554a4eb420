"""Worker processes: how many the machine can run at once, how they start, and how each ends with its parent."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from multiprocessing.process import BaseProcess
from typing import Any, Protocol

_MOST_ON_WINDOWS = 61  # processes in one pool


class PipeEnd(Protocol):
    def send(self, obj: Any) -> None: ...

    def recv(self) -> Any: ...


_started_early: ContextVar[list[tuple[ExitStack, PipeEnd]] | None] = ContextVar("started_early", default=None)


def usable_cores() -> int:
    if multiprocessing.current_process().daemon:  # such as one of a pool, which may start no process
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pool_size(wanted: int) -> int:
    return min(wanted, _MOST_ON_WINDOWS) if sys.platform == "win32" else wanted


@contextmanager
def started_early(count: int, module: str) -> Iterator[None]:
    """Start the workers that `running` will need, so that they import `module` while this process reads its inputs."""
    with ExitStack() as stack:
        owners = [stack.enter_context(ExitStack()) for _ in range(count)]
        token = _started_early.set([(owner, owner.enter_context(_worker(module))) for owner in owners])
        stack.callback(_started_early.reset, token)
        yield


@contextmanager
def running(function: Callable[..., None], *arguments: object) -> Iterator[PipeEnd]:
    """Call `function(pipe, *arguments)` in a worker, and give the pipe's other end, which closes when that returns."""
    early = _started_early.get()
    owner, pipe = early.pop() if early else (ExitStack(), None)
    with owner:
        yield _WorkerPipe(pipe or owner.enter_context(_worker(function.__module__)), (function, arguments))


class _WorkerPipe:
    """A pipe whose first message is sent from a thread, since it is long and the worker may not be reading yet."""

    def __init__(self, pipe: PipeEnd, message: object) -> None:
        self._pipe = pipe
        self._sender = threading.Thread(target=self._send_first, args=(pickle.dumps(message),), daemon=True)
        self._sender.start()

    def send(self, obj: Any) -> None:
        if not self._sender.is_alive():  # a worker that has not begun can do without
            self._pipe.send(obj)

    def recv(self) -> Any:
        return self._pipe.recv()

    def _send_first(self, message: bytes) -> None:
        with suppress(OSError):  # it was ended first
            self._pipe.send(message)


@contextmanager
def _worker(module: str) -> Iterator[PipeEnd]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, module), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


def _serve(pipe: PipeEnd, module: str) -> None:
    follow_parent()
    import_module(module)
    with suppress(EOFError):  # the parent had no work for it
        function, arguments = pickle.loads(pipe.recv())
        function(pipe, *arguments)
    os._exit(0)  # at once, for the parent is waiting for the pipe to close


def follow_parent() -> None:
    """Call this first in a worker. Ctrl-C reaches every process of the terminal, and the parent alone answers it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: BaseProcess) -> None:
    """A parent that is killed has no chance to end its workers."""
    parent.join()
    os._exit(1)
