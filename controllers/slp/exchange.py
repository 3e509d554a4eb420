"""How the chains of one search, each in its own process, pass on their best schedules and their plans."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from controllers.slp.schedule import Schedule
from controllers.worker_process import PipeEnd
from domain.plan import Plan

_POLL = 0.05  # s; on Windows, Ctrl-C does not interrupt a wait for a thread


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A chain's best schedule, from which it has made a plan that keeps the limits."""

    score: float
    schedule: Schedule
    search_until: float  # as that chain's stopping rule has it


class Exchange:
    """One chain's end of the pipes. The first chain has a pipe to each worker, and a worker has one to the first.

    A thread reads each pipe, so that no chain waits for another to finish its round. `shares` is false where the
    result must not depend on which chain is the faster.
    """

    def __init__(self, pipes: Sequence[PipeEnd] = (), shares: bool = True) -> None:
        self._pipes, self._shares = pipes, shares
        self._best: Incumbent | None = None
        self._best_score = inf
        self._lock = threading.Lock()
        self._plans: list[list[Plan]] = [[] for _ in pipes]
        self._readers = [threading.Thread(target=self._read, args=(k,), daemon=True) for k in range(len(pipes))]
        for reader in self._readers:
            reader.start()

    def offer(self, incumbent: Incumbent) -> None:
        """Pass on this chain's own best schedule."""
        if self._shares and incumbent.score < self._best_score:
            self._best, self._best_score = None, incumbent.score
            self.send(incumbent)

    def take(self) -> Incumbent | None:
        """Another chain's schedule, if it is the best of all and has not been taken yet."""
        incumbent, self._best = self._best, None
        return incumbent

    def send(self, message: Incumbent | Plan, but_not_to: int | None = None) -> None:
        with self._lock:
            for number, pipe in enumerate(self._pipes):
                if number != but_not_to:
                    with suppress(OSError):  # that chain has ended
                        pipe.send(message)

    def wait(self, deadline: float) -> None:
        """Until every other chain has ended, or until this time on the clock of `time.monotonic`."""
        for reader in self._readers:
            while reader.is_alive() and time.monotonic() < deadline:
                reader.join(_POLL)

    def plans(self) -> list[Plan]:
        """The workers' plans so far, in the workers' order, so that which finished first decides nothing."""
        return [plan for plans in self._plans for plan in plans[-1:]]

    def _read(self, number: int) -> None:
        with suppress(EOFError, OSError):  # it has ended, perhaps in the middle of a message
            while True:
                message = self._pipes[number].recv()
                if isinstance(message, Plan):
                    self._plans[number][:] = [message]
                elif message.score < self._best_score:
                    self._best, self._best_score = message, message.score
                    if len(self._pipes) > 1:
                        self.send(message, but_not_to=number)
