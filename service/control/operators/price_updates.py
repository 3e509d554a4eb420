"""Keeping the prices up to date from the site's feed, and saying so when they are late."""

import asyncio
import hashlib
import logging
import time
from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from adapters.price_feed import FeedError, PriceFeed
from domain.clock import DAY, HOUR, iso
from domain.events import Event
from domain.site.price_feed import PriceFeedSection
from domain.tariff import DatedPrices, RepeatingPrices
from service.control.operators.interface import OperatorInterface
from service.control.records.alarms import Alarms, Records
from service.control.records.status import PriceFeedStatus

log = logging.getLogger(__name__)

_TICK = 1.0  # real seconds, as are the next two
_FIRST_RETRY = 5.0
_LONGEST_RETRY_AFTER = HOUR
_FAILURES_TO_WARN = 3
_MARKET_DAY_SLACK = 3 * HOUR  # a market's day may end before the site's: Agile's ends at 23:00
_PRICES_KEPT = 62 * DAY


class PriceUpdater:
    """Only the leader polls. Raises `InputError` if the feed's secret is not in the environment."""

    def __init__(self, hmi: OperatorInterface, section: PriceFeedSection, records: Records, alarms: Alarms) -> None:
        self._hmi, self._section, self._records, self._alarms = hmi, section, records, alarms
        self._feed = PriceFeed(section, hmi.site.timezone if "timezone" in hmi.site.model_fields_set else None)
        self._status = PriceFeedStatus(section.source)
        hmi.publish("scan", price_feed=self._status)

    async def run(self) -> None:
        """Until it is cancelled."""
        due = 0.0
        while True:
            if self._hmi.live.leader and self._hmi.live.time is not None:
                try:
                    if time.monotonic() >= due:
                        pause = await self.poll()
                        due = time.monotonic() + pause
                    self.check_coverage()
                except Exception as error:  # control goes on at the last prices, whatever a feed sends
                    due = time.monotonic() + self._failed(FeedError(f"it failed with a {type(error).__name__}"))
            await asyncio.sleep(min(_TICK, self._section.interval))

    async def poll(self) -> float:
        """Fetch once, and put new prices in force. Returns the real seconds until the next try."""
        hmi = self._hmi
        try:
            prices = await self._feed.fetch(hmi.now)
        except FeedError as error:
            return self._failed(error)
        if not hmi.live.leader:
            return 0.0
        # Prices that have been taken up before are not laid over an operator's later upload.
        if prices and (digest := _digest(prices)) != self._records.recall("price-feed"):
            hmi.upload_prices(prices, forget_before=hmi.now - _PRICES_KEPT)
            self._records.remember("price-feed", digest)
            self._alarms.report([Event(hmi.now, "prices-updated", f"new prices are in force: {prices.description}")])
        self._publish(answered_at=hmi.now, failures=0, trouble=None)
        self._alarms.follow(hmi.now, "price-feed", "", None, "the price feed answers again")
        return self._section.interval

    def check_coverage(self) -> None:
        """Raise or clear the alarm for late prices. An operator's upload clears it too."""
        hmi, late = self._hmi, None
        if not hmi.live.leader:
            return
        local = datetime.fromtimestamp(hmi.now, ZoneInfo(hmi.site.timezone))
        days = 2 if local.time() >= self._section.due_by.replace(tzinfo=None) else 1
        needed = (local.replace(hour=0, minute=0, second=0) + timedelta(days)).timestamp() - _MARKET_DAY_SLACK
        prices = hmi.tariff.energy
        if isinstance(prices, DatedPrices) and (gaps := prices.gaps(hmi.now, max(needed, hmi.now + 1))):
            late = f"there are none from {iso(gaps[0][0], hmi.site.timezone)}, so those of a like day stand in"
        elif not hmi.orders.uploads:
            late = "none have come yet, so the site file's own tariff stands in"
        trouble = late and f"the prices from {self._section.source} are late: {late}"
        tried = self._status.answered_at is not None or self._status.failures >= _FAILURES_TO_WARN
        if tried and self._alarms.follow(hmi.now, "prices-late", "", trouble, "the late prices have come"):
            self._publish(late=trouble)

    def _failed(self, error: FeedError) -> float:
        """Returns the pause before the next try, which doubles up to the usual interval."""
        failures = self._status.failures + 1
        self._publish(failures=failures, trouble=str(error))
        if failures <= _FAILURES_TO_WARN:
            log.warning("The price feed failed, and will be tried again: %s", error)
        if failures >= _FAILURES_TO_WARN and self._hmi.live.leader:
            trouble = f"the price feed has failed {failures} times running: {error}"
            self._alarms.follow(self._hmi.now, "price-feed", "", trouble, "", "warning")
        backoff = min(_FIRST_RETRY * 2 ** min(failures - 1, 20), self._section.interval)
        return max(backoff, min(error.retry_after, _LONGEST_RETRY_AFTER))

    def _publish(self, **fields: float | str | None) -> None:
        before, self._status = self._status, replace(self._status, **fields)  # type: ignore[arg-type]
        news = (before.trouble, before.late) != (self._status.trouble, self._status.late)
        self._hmi.publish("cycle" if news else "scan", price_feed=self._status)


def _digest(prices: RepeatingPrices | DatedPrices) -> str:
    times = prices.times if isinstance(prices, DatedPrices) else prices.seconds
    return hashlib.sha256(times.tobytes() + prices.values.tobytes()).hexdigest()
