"""Trying a site's price feed once."""

import asyncio
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from adapters.price_feed import FeedError, PriceFeed
from domain.errors import InputError
from domain.site import Site
from domain.tariff import DatedPrices
from service.setup.finding import Finding


def price_feed_findings(site: Site, offline: bool, notes: list[str]) -> Iterator[Finding]:
    """What was read is added to `notes`. With `offline`, no address is tried."""
    if (section := site.price_feed) is None:
        return
    try:
        feed = PriceFeed(section, site.timezone if "timezone" in site.model_fields_set else None)
    except InputError as error:
        yield Finding(("price_feed", "token_env"), str(error), "error")
        return
    if offline and section.url:
        return
    key, now = ("price_feed", "url" if section.url else "file"), time.time()
    try:
        with ThreadPoolExecutor(1) as thread:  # the caller may have an event loop running
            prices = thread.submit(asyncio.run, feed.fetch(now)).result()
    except FeedError as error:
        yield Finding(key, str(error))
        return
    if prices:
        notes.append(f"Price feed: {prices.description}.")
    if prices is None or (isinstance(prices, DatedPrices) and prices.gaps(now, now + 1)):
        yield Finding(key, f"{section.source} has no price for the present time")
