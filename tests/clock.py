"""A clock that runs only while the test waits.

Timeouts, leases and watchdogs all read `time.monotonic` or `time.time`. On this clock, computing takes no time, and
neither does a garbage collection or a spell without the processor. So a test sees the same on every machine.
"""

import asyncio
import threading
import time
from contextlib import contextmanager

import pytest

_LONGEST_WAIT = 0.02  # s; a stall in the middle of a wait counts for no more than this
_HASTE = 20  # how much faster than real time it runs, while the test waits for nothing but its own timers
_TICK = 1e-6  # s between two readings, so that nothing takes no time at all


class WaitingClock:
    """Set `haste` to 1 where a thread or another process must keep up with the test."""

    def __init__(self):
        self.haste = _HASTE
        self._began, self._epoch = time.monotonic(), time.time()
        self._waited = self._ticked = 0.0
        self._thread, self._sleep = threading.current_thread(), time.sleep
        self._jobs = set()

    def monotonic(self):
        self._ticked += _TICK
        return self._began + self._waited + self._ticked

    def time(self):
        return self._epoch + self.monotonic() - self._began

    def sleep(self, seconds):
        """It keeps to real time, as the test can only be waiting for a thread."""
        if threading.current_thread() is not self._thread:
            return self._sleep(seconds)
        while (wait := min(seconds, _LONGEST_WAIT)) > 0:
            self._sleep(wait)
            self._waited, seconds = self._waited + wait, seconds - wait
        return None

    def follow(self, loop, patch):
        """Run while this event loop is idle."""
        select, run_in_executor = loop._selector.select, loop.run_in_executor

        def counted_select(timeout):
            wait = _LONGEST_WAIT if timeout is None else min(timeout, _LONGEST_WAIT)
            if not (events := select(wait / (1 if self._jobs else self.haste))):
                self._waited += wait
            return events

        def noted_job(*arguments):
            self._jobs.add(job := run_in_executor(*arguments))
            job.add_done_callback(self._jobs.discard)
            return job

        patch.setattr(loop._selector, "select", counted_select)
        patch.setattr(loop, "run_in_executor", noted_job)


@contextmanager
def waiting_clock(loop=None):
    clock = WaitingClock()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("monotonic", "time", "sleep"):
            patch.setattr(time, name, getattr(clock, name))
        if loop:
            clock.follow(loop, patch)
        yield clock


@pytest.fixture
async def clock():
    """For an async test. It comes first among the arguments, so that it outlasts whatever reads it."""
    with waiting_clock(asyncio.get_running_loop()) as clock:
        yield clock
