"""Tells another system of each alarm that opens or clears."""

import asyncio
import logging
import os
from collections import deque
from uuid import uuid4

import httpx
from pydantic import HttpUrl, ValidationError

from adapters.database.plain import plain
from domain.clock import iso
from domain.errors import InputError
from domain.events import Event
from domain.site import Site

log = logging.getLogger(__name__)

_BACKLOG = 1000
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
_TRY_AGAIN = (408, 425, 429)


class Webhook:
    """Posts in order, and tries again until the receiver takes or refuses each. The URL is never logged."""

    def __init__(self, site: Site) -> None:
        try:
            given = os.environ.get("WATERMASTER_WEBHOOK")
            self._url = HttpUrl(given) if given else site.api.webhook
        except ValidationError:
            raise InputError("WATERMASTER_WEBHOOK is not an http or https URL") from None
        self._site = site
        self._waiting: deque[dict[str, object]] = deque(maxlen=_BACKLOG)
        self._arrived = asyncio.Event()
        self.failures = 0

    def send(self, event: Event) -> None:
        if self._url:
            state = "cleared" if event.clears else "open"
            text = f"{self._site.name}: {'cleared' if event.clears else 'ALARM'}: {event.message}"
            about = {"id": uuid4().hex, "site": self._site.name, "state": state, "text": text}
            self._waiting.append(plain({**vars(event), **about, "time": iso(event.time, self._site.timezone)}))
            self._arrived.set()

    async def run(self) -> None:
        if not self._url:
            return
        logging.getLogger("httpx").setLevel(logging.WARNING)  # it logs each URL
        async with httpx.AsyncClient(timeout=10) as client:
            while await self._arrived.wait():
                self._arrived.clear()
                while self._waiting:
                    await self._post(client, self._waiting.popleft())

    async def _post(self, client: httpx.AsyncClient, body: dict[str, object]) -> None:
        pause = _FIRST_PAUSE
        while True:
            try:
                response = await client.post(str(self._url), json=body)
                if response.is_success:
                    return
                fault, final = f"status {response.status_code}", response.status_code < 500
                final = final and response.status_code not in _TRY_AGAIN
            except httpx.HTTPError as error:
                fault, final = type(error).__name__, False
            self.failures += 1
            log.warning("The alarm webhook failed (%s): %s", fault, "giving up" if final else "trying again")
            if final:
                return
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
