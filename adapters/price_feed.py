"""Getting prices from the file or the address that a site names. No message or log line holds the address's secret."""

import asyncio
import logging
import os
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote, quote_plus

import httpx

from adapters.tables.market_documents import NotPublished, parse_market_document
from adapters.tables.prices import parse_prices
from adapters.tables.sheet import MAX_MEGABYTES
from domain.errors import InputError
from domain.site.price_feed import PriceFeedSection
from domain.tariff import DatedPrices, RepeatingPrices
from domain.user_file import MEGABYTE, read_user_file

_DEADLINE = 60.0  # s, for a whole answer
_MAX_ANSWER_MEGABYTES = 20
_DAYS_BACK, _DAYS_AHEAD = 1, 3  # from midnight UTC, which covers today and tomorrow in any zone
_OCTOPUS_PAGE = 1500  # its largest, and more half hours than are asked for
_SETTLED = 2.0  # s for which a file must have been left alone, so that none is read half written
_SHORTEST_REDACTED = 8  # characters; anything shorter could be part of a price
_ADVICE = {401: "check the token", 403: "check the token", 404: "check the address", 429: "poll less often"}


class FeedError(InputError):
    """`retry_after` is the seconds for which the server asked to be left alone."""

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class PriceFeed:
    """Raises `InputError` if the secret is not in the environment. `timezone` is the site's, if it has one."""

    def __init__(self, section: PriceFeedSection, timezone: str | None) -> None:
        self._section, self._timezone = section, timezone
        self._token = os.environ.get(section.token_env, "").strip() if section.token_env else ""
        if section.token_env and not self._token:
            raise InputError("the environment variable that `price_feed.token_env` names is not set")
        if not (self._token.isascii() and self._token.isprintable()):
            raise InputError("the token that `price_feed.token_env` names has characters that a request cannot carry")
        self._last: tuple[bytes, RepeatingPrices | DatedPrices] | None = None

    async def fetch(self, now: float) -> RepeatingPrices | DatedPrices | None:
        """The prices on offer at the time `now`, or None if none are published. Raises `FeedError`."""
        try:
            data = await (self._read(self._section.file) if self._section.file else self._download(now))
            if self._last is None or self._last[0] != data:
                self._last = data, await asyncio.to_thread(self._parse, data)
            return self._last[1]
        except NotPublished:
            return None
        except InputError as error:
            raise FeedError(self._redacted(str(error)), getattr(error, "retry_after", 0.0)) from None

    async def _read(self, path: Path) -> bytes:
        def read() -> tuple[bytes, float]:
            data = read_user_file(path, "the price file", MAX_MEGABYTES)
            return data, time.time() - path.stat().st_mtime

        try:
            data, age = await asyncio.to_thread(read)
            if abs(age) < _SETTLED:
                await asyncio.sleep(_SETTLED)
                if (await asyncio.to_thread(read))[0] != data:
                    raise FeedError(f"{path.name} is still being written")
        except OSError as error:
            raise FeedError(f"cannot read the price file {path}: {error.strerror}") from None
        return data

    async def _download(self, now: float) -> bytes:
        source, body = self._section.source, bytearray()
        logging.getLogger("httpx").setLevel(logging.WARNING)  # it logs each URL
        try:
            # A redirect is not followed, as it could take the token to another host.
            async with asyncio.timeout(_DEADLINE), await asyncio.to_thread(httpx.AsyncClient, timeout=None) as client:
                url, headers, login = self._request(now)
                async with client.stream("GET", url, headers=headers, auth=login) as response:
                    async for chunk in response.aiter_bytes():
                        body += chunk
                        if len(body) > _MAX_ANSWER_MEGABYTES * MEGABYTE:
                            raise FeedError(f"{source} sends more than the limit of {_MAX_ANSWER_MEGABYTES} MB")
        except FeedError:
            raise
        except TimeoutError:
            raise FeedError(f"{source} did not answer within {_DEADLINE:g} s") from None
        except (httpx.HTTPError, httpx.InvalidURL, ImportError, OSError, ValueError) as error:
            raise FeedError(f"{source} cannot be reached ({type(error).__name__})") from None  # its words hold the URL
        data = bytes(body)
        if len(self._token) >= _SHORTEST_REDACTED:  # before any message quotes a part of it
            data = self._redacted(data.decode("latin-1")).encode("latin-1")
        if response.is_success:
            return data
        if response.status_code == 400 and self._section.api == "entsoe":
            parse_market_document(data, source, self._section)  # raises with the reason given
        advice = "name the address that it redirects to" if response.is_redirect else _ADVICE.get(response.status_code)
        wait = response.headers.get("retry-after", "")
        message = f"{source} answered with status {response.status_code}{f': {advice}' if advice else ''}"
        raise FeedError(message, float(wait) if wait.isdecimal() else 0.0)

    def _request(self, now: float) -> tuple[httpx.URL, dict[str, str], tuple[str, str] | None]:
        """The address, the headers and the login."""
        section, token, url = self._section, self._token, self._section.url or ""
        midnight = datetime.fromtimestamp(now, UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        start, end = midnight - timedelta(_DAYS_BACK), midnight + timedelta(_DAYS_AHEAD)
        if section.api == "entsoe":
            query = {"documentType": "A44", "in_Domain": section.area, "out_Domain": section.area}
            query |= {"periodStart": f"{start:%Y%m%d%H%M}", "periodEnd": f"{end:%Y%m%d%H%M}", "securityToken": token}
            return httpx.URL(url).copy_merge_params(query), {}, None
        if section.api == "octopus":
            query = {"period_from": f"{start:%Y-%m-%dT%H:%MZ}", "period_to": f"{end:%Y-%m-%dT%H:%MZ}"}
            query["page_size"] = str(_OCTOPUS_PAGE)
            return httpx.URL(url).copy_merge_params(query), {}, (token, "") if token else None
        headers = {"Authorization": f"Bearer {token}"} if token and "{token}" not in url else {}
        for word, value in (("start", f"{start:%Y-%m-%d}"), ("end", f"{end:%Y-%m-%d}"), ("token", quote(token, ""))):
            url = url.replace(f"{{{word}}}", value)
        return httpx.URL(url), headers, None

    def _parse(self, data: bytes) -> RepeatingPrices | DatedPrices:
        section = self._section
        document = parse_market_document(data, section.source, section)
        if document is None and section.api != "table":
            raise FeedError(f'{section.source} does not answer as `api = "{section.api}"` should: check the address')
        prices = document or parse_prices(data, section.source, section, self._timezone)
        return replace(prices, description=self._redacted(prices.description))

    def _redacted(self, text: str) -> str:
        for spelling in (self._token, quote(self._token, ""), quote_plus(self._token)) if self._token else ():
            text = text.replace(spelling, "[secret]")
        return text
