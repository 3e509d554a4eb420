"""The monthly statement, as an operator reads, prints and exports it."""

from playwright.async_api import expect

from domain.clock import DAY, HOUR
from service.control.records.accounts import Accounts, local_date, month_of
from service.control.records.tally import Tally
from tests.service.api.harness import NOW
from tests.service.console.controls import panel, press, visit
from tests.service.console.test_phone import WIDTH, faults_of
from tests.service.console.test_views import api, api_section, link_for

__all__ = ["api", "api_section"]


async def test_a_month_is_chosen_printed_and_exported(api, page):
    zone, since = api.hmi.site.timezone, NOW - 40 * DAY
    api.hmi.accounts = accounts = Accounts(since, baseline="model")
    for start in (since, NOW - HOUR):
        tally = Tally(HOUR, 0, 4000, 3000, 9000, 800, 100, 1000, -50, ("model",))
        accounts.book(tally, start, start + HOUR, zone)
    await page.goto(link_for(api, "operator"))
    await visit(page, "Savings")
    month = month_of(local_date(since, zone))
    await press(panel(page, "Months"), f"Show the statement for {month}")
    statement = panel(page, f"Statement for {month}")
    for words in ("4,000 kWh, 75% of it metered", "(15.0%)", "Not recorded", "network file's own controls"):
        await expect(statement).to_contain_text(words)
    async with page.expect_download() as download:
        await press(statement, "Export CSV")
    assert (await download.value).suggested_filename == f"statement-{month}.csv"
    assert await faults_of(page, "body", "Savings, wide") == []
    await page.set_viewport_size({"width": WIDTH, "height": 800})
    assert await faults_of(page, "body", "Savings") == []
    await page.emulate_media(media="print")
    await expect(page.locator("#masthead")).to_be_hidden()
    await expect(statement).to_be_visible()
