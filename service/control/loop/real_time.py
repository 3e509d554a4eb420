"""Running the loop against a plant that waits for nobody.

Scans, writes, heartbeats and cycles each go their own way.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf

from sqlalchemy.exc import SQLAlchemyError

from adapters.database.store import Store
from adapters.opcua.errors import ScadaError
from domain.events import Event
from service.control.loop.cycle import ControlLoop
from service.control.operators.interface import Change
from service.control.planning.observer import HISTORY

log = logging.getLogger(__name__)

_BEAT = 0.4  # all of these are real seconds
_BEATS_MISSED = 3.0
_SHORTEST_WAIT = 0.02
_PROMPT_WRITE = 0.1  # the next scan waits this long for the last one's writes, even if it is due
_FIRST_POLLS = 0.21  # apart, until the clock's rate is known
_HISTORY_PATIENCE = 5.0
_SOON_ENOUGH = 1.0  # an order waits this long for the next scan, and does not get one of its own


class RealTimeRunner:
    def __init__(self, loop: ControlLoop, store: Store, poll: float) -> None:
        self._loop, self._hmi, self._store, self._poll = loop, loop.hmi, store, poll
        self._scan_now, self._act_now, self._cycle_now = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._acted, self._learn_now = asyncio.Event(), asyncio.Event()
        self._term = 0
        self._hmi.publish("scan", leader=False)

    async def run(self) -> None:
        """Until it is cancelled. The heartbeat then stops, and the PLC takes over."""
        try:
            with self._hmi.subscription(self._on_change):
                async with asyncio.TaskGroup() as tasks:
                    for work in (self._scan, self._act, self._beat, self._cycle, self._learn):
                        tasks.create_task(self._repeat(work))
        finally:
            if self._hmi.live.leader:
                self._loop.dispatcher.stand_down("the service is stopping", alarm=False)

    async def follow_lease(self) -> None:
        """Lead or stand by, as the lease says."""
        loop, hmi, lease = self._loop, self._hmi, self._store.lease
        if lease.held and (term := lease.term) != self._term:
            if self._term:
                loop.dispatcher.stand_down("another instance has led meanwhile")
            factors = await self._past_factors()
            self._term = term
            hmi.publish("scan", leader=True, reason="a plan is being made")
            loop.resume(factors)
            loop.alarms.report([Event(hmi.now, "leader", "this instance leads", details={"term": term})])
        elif lease.held != hmi.live.leader:
            if not lease.held:
                loop.dispatcher.stand_down("this instance cannot prove that it leads")
            hmi.publish("cycle", leader=lease.held)
            loop.replan = True
        elif not self._term:
            hmi.publish("scan", reason="this instance is on standby")

    async def _repeat(self, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await work()
            except Exception as error:  # whatever it is, the PLC is safer than a service that has died of it
                log.exception("The control loop failed")
                self._loop.dispatcher.stand_down(f"the control loop failed: {error!r}")
                await asyncio.sleep(1)

    async def _scan(self) -> None:
        loop, hmi, began = self._loop, self._hmi, time.monotonic()
        self._scan_now.clear()
        await self.follow_lease()
        wait = self._poll if self._knows_clock_rate else min(self._poll, _FIRST_POLLS)
        try:
            was_stale = hmi.stale
            await loop.scan()
            if was_stale and hmi.live.leader:
                loop.replan = True
                if hmi.live.rung == "plc":
                    hmi.publish("scan", reason="a plan is being made")
        except ScadaError as error:
            hmi.publish("scan", connected=False)
            if hmi.stale and hmi.live.rung != "plc":
                loop.dispatcher.stand_down(str(error))
            elif hmi.stale and hmi.live.leader:
                hmi.publish("scan", reason=str(error))
        else:
            self._acted.clear()
            self._act_now.set()
            await _wait_for(self._acted, max(began + wait - time.monotonic(), _PROMPT_WRITE))
            wait = min(wait, self._look_ahead())
        await _wait_for(self._scan_now, max(began + wait - time.monotonic(), _SHORTEST_WAIT))

    async def _act(self) -> None:
        await self._act_now.wait()
        self._act_now.clear()
        await self._loop.act()
        self._acted.set()

    async def _beat(self) -> None:
        hmi, dispatcher, heard = self._hmi, self._loop.dispatcher, time.monotonic()
        patience = max(_BEATS_MISSED, hmi.site.scada.timeout + 2 * _BEAT if hmi.site.scada else 0.0)
        while True:
            await asyncio.sleep(_BEAT)
            if hmi.live.in_control and hmi.stale:
                dispatcher.stand_down("the plant has stopped answering")
            if (trouble := await dispatcher.beat()) is None:
                heard = time.monotonic()
            elif time.monotonic() - heard > patience:
                dispatcher.stand_down(trouble)
                self._loop.replan = True

    async def _cycle(self) -> None:
        await self._cycle_now.wait()
        self._cycle_now.clear()
        loop, live = self._loop, self._hmi.live
        if loop.due and live.leader and live.connected and self._knows_clock_rate:
            with suppress(ScadaError):
                await loop.cycle(loop.timing.budget())
            if self._look_ahead() < self._poll:
                self._scan_now.set()
            await loop.close_cycle()
            self._learn_now.set()
        elif loop.learner and not loop.due:
            revision = self._hmi.learning.revision
            await loop.learner.adopt()
            loop.replan |= self._hmi.learning.revision != revision

    async def _learn(self) -> None:
        """A fit runs beside the cycles, and its result is put in force between two of them."""
        await self._learn_now.wait()
        self._learn_now.clear()
        if (learner := self._loop.learner) and learner.due:
            await learner.fit()
            self._cycle_now.set()

    def _look_ahead(self) -> float:
        """Start a cycle if one is due. Returns the real time to the next setpoint or cycle."""
        loop, now = self._loop, self._hmi.now
        if loop.due:
            self._cycle_now.set()
        later = (time for time in (loop.dispatcher.next_action(), loop.next_cycle) if time > now)
        return (min(later, default=inf) - now) / loop.timing.rate

    @property
    def _knows_clock_rate(self) -> bool:
        scada = self._hmi.site.scada
        return self._loop.timing.known or not (scada and scada.clock)

    def _on_change(self, change: Change) -> None:
        if change == "orders" and self._poll > _SOON_ENOUGH:
            self._scan_now.set()

    async def _past_factors(self) -> dict[str, list[tuple[float, float]]]:
        """The forecast does without them if the database is slow."""
        since = self._store.recall("state", {}).get("time", self._hmi.now) - HISTORY
        with suppress(SQLAlchemyError, TimeoutError):
            async with asyncio.timeout(_HISTORY_PATIENCE):
                return await asyncio.to_thread(self._store.history.hourly_means, "demand-factor", since)
        return {}


async def _wait_for(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
