"""Tells another system of each alarm that opens or clears."""

import asyncio
import logging
import os
from typing import Any
from uuid import uuid4

import httpx
from pydantic import HttpUrl, ValidationError

from adapters.database.store import Store
from adapters.database.strict_json import plain
from domain.clock import iso
from domain.errors import InputError
from domain.events import Event
from domain.site import Site

log = logging.getLogger(__name__)

_Post = dict[str, Any]

_KEY = "webhook"
_BACKLOG = 1000
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
_TRY_AGAIN = (408, 425, 429)


class Webhook:
    """Posts in order, and tries again until the receiver takes or refuses each. The URL is never logged."""

    def __init__(self, site: Site, store: Store) -> None:
        try:
            given = os.environ.get("WATERMASTER_WEBHOOK")
            self._url = HttpUrl(given) if given else site.api.webhook
        except ValidationError:
            raise InputError("WATERMASTER_WEBHOOK is not an http or https URL") from None
        self._client = _client() if self._url else None
        self._site, self._store = site, store
        self._waiting: dict[str, _Post] = {}  # by id, the oldest first
        self._arrived = asyncio.Event()
        self._term = 0
        self._unsaved = False
        self.failures = 0

    def send(self, event: Event) -> None:
        if self._client:
            state = "cleared" if event.clears else "open"
            text = f"{self._site.name}: {'cleared' if event.clears else 'ALARM'}: {event.message}"
            about = {"id": uuid4().hex, "site": self._site.name, "state": state, "text": text}
            self._inherit()
            self._queue([plain({**vars(event), **about, "time": iso(event.time, self._site.timezone)})])

    def settle(self) -> None:
        """Remember the posts that wait, for the next run or the next leader."""
        self._inherit()
        if self._unsaved and self._store.lease.held:
            self._unsaved = False
            self._store.remember(_KEY, list(self._waiting.values()))

    async def run(self) -> None:
        if not self._client:
            return
        async with self._client as client:
            while await self._arrived.wait():
                self._arrived.clear()
                while post := next(iter(self._waiting.values()), None):
                    await self._post(client, post)
                    self._waiting.pop(post["id"], None)
                    self._unsaved = True

    def _inherit(self) -> None:
        if self._term != self._store.lease.term:
            self._term = self._store.lease.term
            left = self._store.recall(_KEY, [])
            self._unsaved |= bool(left)
            if left and self._client:
                own, self._waiting = self._waiting, {}
                self._queue([*left, *own.values()])

    def _queue(self, posts: list[_Post]) -> None:
        self._waiting.update((post["id"], post) for post in posts)
        while len(self._waiting) > _BACKLOG:
            del self._waiting[next(iter(self._waiting))]
            self.failures += 1
        self._unsaved = True
        self._arrived.set()

    async def _post(self, client: httpx.AsyncClient, body: _Post) -> None:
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


def _client() -> httpx.AsyncClient:
    logging.getLogger("httpx").setLevel(logging.WARNING)  # it logs each URL
    try:
        return httpx.AsyncClient(timeout=10)
    except (ImportError, OSError, ValueError, httpx.InvalidURL):  # their words may hold a proxy's password
        raise InputError("the webhook cannot use the proxy or the SSL_CERT_FILE that the environment names") from None
