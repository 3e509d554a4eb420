"""An object that lives in a process of its own, so that its work holds nothing up and it can be killed."""

import asyncio
import os
import pickle
import queue
import socket
import struct
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from domain.errors import InputError

Host = TypeVar("Host", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

LONG_DEADLINE = 600.0  # real seconds, for work that no clock waits on
_LENGTH = struct.Struct("!Q")
_NICENESS = 5  # the heartbeat and the API go first, but a busy machine does not starve the solver


class WorkFailed(Exception):
    """The work raised an error, crashed its process or overran its deadline."""


class Executor(Protocol[Host]):
    async def call(
        self,
        deadline: float,
        method: Callable[Concatenate[Host, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Answer:
        """Run a method of the hosted object. Raises `WorkFailed`, or the method's own `InputError`."""


class InlineExecutor(Generic[Host]):
    """Does the work here and now, for a simulation, where the plant waits."""

    def __init__(self, build: Callable[[], Host]) -> None:
        self._host = build()

    async def call(self, deadline: float, method: Callable[..., Answer], /, *args: Any, **kwargs: Any) -> Answer:
        try:
            return method(self._host, *args, **kwargs)
        except InputError:
            raise
        except Exception as error:
            raise _failure(error) from error


class WorkerProcess:
    """A Python process that loads the model's libraries, and then waits to be told what to host."""

    def __init__(self) -> None:
        self.socket, theirs = socket.socketpair()
        program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _work; _work({theirs.fileno()})"
        with theirs:
            # A group of its own keeps Ctrl-C for the parent, which ends its workers in good order. Solvers print.
            self.child = subprocess.Popen(
                [sys.executable, "-c", program],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )


class ProcessExecutor(Generic[Host]):
    """Takes one call at a time. `build` must pickle; it runs in each new process. `spare` is one started earlier."""

    def __init__(self, build: Callable[[], Host], spare: WorkerProcess | None = None) -> None:
        self._build, self._process = build, spare
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._turn = asyncio.Lock()

    @property
    def pid(self) -> int | None:
        return self._process.child.pid if self._process else None

    async def start(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Have a process ready, or on its way. The first call does this too."""
        if self._process and self._process.child.poll() is not None:
            await self.close()
        if self._streams is None:
            self._process = self._process or WorkerProcess()
            self._streams = await asyncio.open_connection(sock=self._process.socket)
            self._streams[1].write(_frame(self._build))
        return self._streams

    async def call(self, deadline: float, method: Callable[..., Answer], /, *args: Any, **kwargs: Any) -> Answer:
        async with self._turn:
            answers, calls = await self.start()
            try:
                async with asyncio.timeout(deadline):
                    calls.write(_frame((method, args, kwargs)))
                    await calls.drain()
                    (length,) = _LENGTH.unpack(await answers.readexactly(_LENGTH.size))
                    answer = pickle.loads(await answers.readexactly(length))
            except (OSError, EOFError) as error:
                await self.close()
                await self.start()
                late = isinstance(error, TimeoutError)
                what = f"was killed at its deadline of {deadline:.0f} s" if late else "crashed"
                raise WorkFailed(f"its process {what}, and has been replaced") from None
            except asyncio.CancelledError:
                await self.close()  # or its answer would go to the next caller
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def close(self) -> None:
        process, streams, self._process, self._streams = self._process, self._streams, None, None
        if process:
            process.child.kill()
            (streams[1] if streams else process.socket).close()
            await asyncio.to_thread(process.child.wait)


def _frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(body)) + body


def _failure(error: Exception) -> WorkFailed:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return WorkFailed(f"{type(error).__name__} in {place.name}: {error}")


def _work(descriptor: int) -> None:
    os.nice(_NICENESS)
    parent = socket.socket(fileno=descriptor)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(OSError), parent.makefile("rb") as pipe:
            while len(head := pipe.read(_LENGTH.size)) == _LENGTH.size:
                calls.put(pipe.read(*_LENGTH.unpack(head)))
        os._exit(0)  # the parent has gone, perhaps by `kill -9`

    threading.Thread(target=listen, daemon=True).start()
    import_module("service.control.workers.model_worker")
    build, host = pickle.loads(calls.get()), None
    with suppress(Exception):  # the first call tries again, and reports it
        host = build()
    while True:
        method, args, kwargs = pickle.loads(calls.get())
        try:
            host = build() if host is None else host
            answer = method(host, *args, **kwargs)
        except Exception as error:
            answer = InputError(str(error)) if isinstance(error, InputError) else _failure(error)
        with suppress(OSError):
            parent.sendall(_frame(answer))
