"""What the routes work with, and the tasks that run beside them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, Request

from adapters.database.store import Store
from adapters.database.strict_json import plain
from domain.clock import iso
from domain.events import Event
from domain.local_time import instant
from service.api.alarms.board import AlarmBoard
from service.api.alarms.storage import StorageAlarms
from service.api.alarms.webhook import Webhook
from service.api.event_feed import EventFeed
from service.api.metrics import Metrics
from service.api.models.fields import Moment
from service.api.models.records import EventView
from service.control.operators.interface import Change, OperatorInterface

events_log = logging.getLogger("watermaster.events")
audit_log = logging.getLogger("watermaster.audit")

_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}
_CHECK_SECONDS = 0.5


class Context:
    """Events must be recorded from the event loop's thread."""

    def __init__(self, hmi: OperatorInterface, store: Store) -> None:
        self.hmi, self.store = hmi, store
        self.alarms = AlarmBoard(store)
        self.feed = EventFeed()
        self.webhook = Webhook(hmi.site, store)
        self.metrics = Metrics(hmi, store, self.alarms, self.webhook)
        self._read_at: float | None = None
        store.listeners.append(self._publish_event)

    def instant(self, moment: Moment) -> float:
        return instant(moment, self.hmi.site.timezone)

    def audit(self, who: str, action: str, subject: str, before: object, after: object) -> None:
        self.store.record_audit(time.time(), who, action, subject, before, after)
        change = {"who": who, "action": action, "subject": subject, "before": before, "after": after}
        audit_log.info("%s: %s %s", who, action, subject, extra={"fields": plain(change)})

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(self._check_periodically()), asyncio.create_task(self.webhook.run())]
        try:
            with self.hmi.subscription(self._publish_change):
                yield
        finally:
            self._settle()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _check_periodically(self) -> None:
        storage = StorageAlarms(self.store, self.alarms)
        while True:
            storage.check(self.hmi.now)
            self._settle()
            await asyncio.sleep(_CHECK_SECONDS)

    def _settle(self) -> None:
        """Not at each event: a thousand sensors may fail at once."""
        self.alarms.settle(self.hmi.now)
        self.webhook.settle()

    def _publish_change(self, change: Change) -> None:
        if self._read_at != self.hmi.live.read_at:
            self._read_at = self.hmi.live.read_at
            self.metrics.scans.inc()
        if change != "scan":
            self.feed.send(change)

    def _publish_event(self, event: Event) -> None:
        if self.alarms.note(event):
            self.webhook.send(event)
        self.metrics.events.labels(event.kind, event.severity).inc()
        view = EventView(**plain(event))
        self.feed.send("event", view.model_dump_json())
        fields = {**view.model_dump(exclude={"time", "message"}), "plant_time": iso(event.time)}
        events_log.log(_LEVELS[event.severity], "%s", view.message, extra={"fields": fields})


async def _context(request: Request) -> Context:
    return request.app.state.context


Running = Annotated[Context, Depends(_context)]
