"""An object that lives in a process of its own, so that its work holds nothing up and it can be killed."""

import asyncio
import os
import pickle
import queue
import struct
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from domain.errors import InputError

Host = TypeVar("Host", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

_LENGTH = struct.Struct("!Q")


class WorkFailed(Exception):
    """The work raised an error, crashed its process or overran its deadline."""


class Workplace(Protocol[Host]):
    async def call(
        self,
        deadline: float,
        method: Callable[Concatenate[Host, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Answer:
        """Run a method of the hosted object. Raises `WorkFailed`, or the method's own `InputError`."""


class Inline(Generic[Host]):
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


class Worker(Generic[Host]):
    """Takes one call at a time. `build` must pickle; it runs in each new process."""

    def __init__(self, build: Callable[[], Host]) -> None:
        self._build = build
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    async def start(self) -> asyncio.subprocess.Process:
        """Have a process ready, or on its way. The first call does this too."""
        if self._process is None or self._process.returncode is not None:
            program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _work; _work()"
            pipe = asyncio.subprocess.PIPE
            # A session of its own keeps Ctrl-C for the parent, which ends its workers in good order.
            self._process = await asyncio.create_subprocess_exec(
                sys.executable, "-c", program, stdin=pipe, stdout=pipe, start_new_session=True
            )
            assert self._process.stdin
            self._process.stdin.write(_frame(self._build))
        return self._process

    async def call(self, deadline: float, method: Callable[..., Answer], /, *args: Any, **kwargs: Any) -> Answer:
        async with self._turn:
            process = await self.start()
            assert process.stdin and process.stdout
            try:
                async with asyncio.timeout(deadline):
                    process.stdin.write(_frame((method, args, kwargs)))
                    await process.stdin.drain()
                    (length,) = _LENGTH.unpack(await process.stdout.readexactly(_LENGTH.size))
                    answer = pickle.loads(await process.stdout.readexactly(length))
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
        if process := self._process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


def _frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(body)) + body


def _failure(error: Exception) -> WorkFailed:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return WorkFailed(f"{type(error).__name__} in {place.name}: {error}")


def _work() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with os.fdopen(os.dup(0), "rb") as pipe:
            while len(head := pipe.read(_LENGTH.size)) == _LENGTH.size:
                calls.put(pipe.read(*_LENGTH.unpack(head)))
        os._exit(0)  # the parent has gone, perhaps by `kill -9`

    threading.Thread(target=listen, daemon=True).start()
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
        answers.write(_frame(answer))
        answers.flush()
