"""Headless Chromium. A test that uses it fails on any console error, and on any request that leaves the page's host."""

import shutil
from urllib.parse import urlsplit

import pytest
from playwright.async_api import async_playwright, expect

# Without these Chromium calls Google's hosts as it starts.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 90_000


@pytest.fixture
def complaints():
    """What the page has done wrong. A test that provokes an error takes it out again."""
    return []


@pytest.fixture
async def page(missing, complaints):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        missing("chromium on PATH")

    def check_request(request):
        if not request.is_navigation_request() and urlsplit(request.url).netloc not in ("", urlsplit(page.url).netloc):
            complaints.append(f"a request to {request.url}")

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=QUIET)
        # A time zone that no site under test has, so that the browser's own cannot pass for the site's.
        page = await browser.new_page(viewport={"width": 1280, "height": 800}, timezone_id="Pacific/Chatham")
        page.set_default_timeout(PATIENCE_MS)
        expect.set_options(timeout=PATIENCE_MS)
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error.stack))
        page.on("request", check_request)
        yield page
        found = [*complaints]
        await browser.close()
    assert not found
