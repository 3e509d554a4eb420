"""An object that lives in a process of its own, so that its work holds nothing up and it can be killed."""

import asyncio
import os
import pickle
import queue
import struct
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import IO, Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, cast

from domain.errors import InputError

Host = TypeVar("Host", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

LONG_DEADLINE = 600.0  # real seconds, for work that no clock waits on
_START_DEADLINE = 60.0  # real seconds for a new process to load its libraries and build its host
_LENGTH = struct.Struct("!Q")
_GREETING = b"watermaster worker\n"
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

    async def rebuild(self, build: Callable[[], Any]) -> None:
        """Host what `build` makes from now on. Raises `WorkFailed`."""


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

    async def rebuild(self, build: Callable[[], Host]) -> None:
        self._host = await InlineExecutor(object).call(LONG_DEADLINE, lambda _: build())


class WorkerProcess:
    """A Python process that loads the model's libraries, and then waits to be told what to host.

    It is reached through its standard input and output. A thread attends to those, which works alike on every system.
    """

    def __init__(self) -> None:
        program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _work; _work()"
        # A group of its own keeps Ctrl-C for the parent, which ends its workers in good order.
        apart: dict[str, Any]
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.BELOW_NORMAL_PRIORITY_CLASS}
        else:
            apart = {"process_group": 0}
        command = [sys.executable, "-c", program]
        self.child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **apart)
        self._calls, self._answers = cast(IO[bytes], self.child.stdin), cast(IO[bytes], self.child.stdout)
        self._thread = ThreadPoolExecutor(1, "worker-pipes")
        self.has_host = self.has_answered = False

    def host(self, build: Callable[[], object]) -> None:
        """Returns at once. If the process has died, the next `ask` finds that out."""
        self.has_host = True
        self._thread.submit(self._introduce, _frame(build))

    async def ask(self, call: object) -> Any:
        """Raises `OSError` or `EOFError` if the process ends first."""
        answer = await asyncio.wrap_future(self._thread.submit(self._exchange, _frame(call)))
        self.has_answered = True
        return pickle.loads(answer)

    async def kill(self) -> None:
        self.child.kill()
        reaped = self._thread.submit(self._reap)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(reaped))

    def _introduce(self, frame: bytes) -> None:
        # Whatever Python printed as it started comes before the greeting.
        if any(line.endswith(_GREETING) for line in self._answers):
            _send(self._calls, frame)

    def _exchange(self, frame: bytes) -> bytes:
        _send(self._calls, frame)
        return _receive(self._answers)

    def _reap(self) -> None:
        self.child.wait()
        for pipe in (self._calls, self._answers):
            with suppress(OSError):
                pipe.close()


class ProcessExecutor(Generic[Host]):
    """Takes one call at a time. `build` must pickle; it runs in each new process. `spare` is one started earlier."""

    def __init__(self, build: Callable[[], Host], spare: WorkerProcess | None = None) -> None:
        self._build, self._process = build, spare
        self._turn = asyncio.Lock()

    @property
    def pid(self) -> int | None:
        return self._process.child.pid if self._process else None

    async def start(self) -> WorkerProcess:
        """Have a process ready, or on its way. The first call does this too."""
        if self._process and self._process.child.poll() is not None:
            await self.close()
        self._process = self._process or WorkerProcess()
        if not self._process.has_host:
            self._process.host(self._build)
        return self._process

    async def call(self, deadline: float, method: Callable[..., Answer], /, *args: Any, **kwargs: Any) -> Answer:
        async with self._turn:
            process = await self.start()
            try:
                # A deadline that counted the start too could kill each new process in turn, on a slow machine.
                if not process.has_answered:
                    async with asyncio.timeout(limit := max(deadline, _START_DEADLINE)):
                        await process.ask((id, (), {}))
                async with asyncio.timeout(limit := deadline):
                    answer = await process.ask((method, args, kwargs))
            except (OSError, EOFError) as error:
                await self.close()
                await self.start()
                late = isinstance(error, TimeoutError)
                what = f"was killed at its deadline of {limit:.0f} s" if late else "crashed"
                raise WorkFailed(f"its process {what}, and has been replaced") from None
            except asyncio.CancelledError:
                await self.close()  # or its answer would go to the next caller
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def rebuild(self, build: Callable[[], Host]) -> None:
        self._build = build
        if self._process:
            await self.call(LONG_DEADLINE, _replace_host, build)

    async def close(self) -> None:
        process, self._process = self._process, None
        if process:
            await process.kill()


def _replace_host(host: object, build: Callable[[], object]) -> None:
    """`_work` knows this call, and carries it out itself."""


def _send(pipe: IO[bytes], frame: bytes) -> None:
    pipe.write(frame)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    if len(head := pipe.read(_LENGTH.size)) == _LENGTH.size:
        (length,) = _LENGTH.unpack(head)
        if len(body := pipe.read(length)) == length:
            return body
    raise EOFError


def _frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(body)) + body


def _failure(error: Exception) -> WorkFailed:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return WorkFailed(f"{type(error).__name__} in {place.name}: {error}")


def _take_standard_streams() -> tuple[IO[bytes], IO[bytes]]:
    """Solvers print, and on Windows a library may hang as it loads while a thread reads standard input."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1):
        os.dup2(nothing, descriptor)
    os.close(nothing)
    return incoming, outgoing


def _work() -> None:
    if hasattr(os, "nice"):  # on Windows, the parent has set the priority
        os.nice(_NICENESS)
    incoming, outgoing = _take_standard_streams()
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(OSError, EOFError):
            _send(outgoing, _GREETING)
            while True:
                calls.put(_receive(incoming))
        os._exit(0)  # the parent has gone, perhaps by `kill -9`

    threading.Thread(target=listen, daemon=True).start()
    import_module("service.control.workers.model_worker")
    build, host = pickle.loads(calls.get()), None
    with suppress(Exception):  # the first call tries again, and reports it
        host = build()
    while True:
        method, args, kwargs = pickle.loads(calls.get())
        try:
            if method is _replace_host:
                build, host = args[0], None
            host = build() if host is None else host
            answer = method(host, *args, **kwargs)
        except Exception as error:
            answer = InputError(str(error)) if isinstance(error, InputError) else _failure(error)
        with suppress(OSError):
            _send(outgoing, _frame(answer))
