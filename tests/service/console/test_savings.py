"""The monthly statement, as an operator reads, prints and exports it."""

from dataclasses import replace

from playwright.async_api import expect

from domain.clock import DAY, HOUR
from service.control.records.accounts import Accounts, local_date, month_of
from service.control.records.status import CostSummary
from service.control.records.tally import Tally
from tests.service.api.harness import NOW
from tests.service.console.controls import panel, press, visit
from tests.service.console.test_phone import WIDTH, faults_of
from tests.service.console.test_views import api, api_section, link_for

__all__ = ["api", "api_section"]


async def test_the_saving_comes_with_its_currency_its_baselines_and_its_caveats(api, page, monkeypatch):
    hmi, weak = api.hmi, "The baseline is weak: pumps run against full tanks for up to 9.0 h (P1)."
    monkeypatch.setattr(hmi, "_tariff", replace(hmi.tariff, currency="EUR"))
    hmi.accounts = accounts = Accounts(NOW - DAY, baseline="shadow", model_warnings=[weak])
    tally = Tally(DAY, cost=800, baseline_cost=1000, under_limit_seconds=2 * HOUR, baselines=("model", "shadow"))
    accounts.book(tally, NOW - DAY, NOW, hmi.site.timezone)
    total = CostSummary.of(NOW - DAY, tally, accounts.warnings_on(tally))
    hmi.publish("cycle", estimation=replace(hmi.live.estimation, total=total))
    await page.goto(link_for(api, "operator"))
    await visit(page, "Savings")
    but = "with limits not kept for 2 h, and against a weak baseline"
    for words in ("20.0%", but, "200.0 EUR since", "Against the model's rules, then shadow mode"):
        await expect(page.get_by_role("group", name="Saving, estimated")).to_contain_text(words)
    for words in (f"200.00 EUR (20.0%), but {but}", weak):
        await expect(page.get_by_role("main")).to_contain_text(words)
    assert await faults_of(page, "body", "Caveats, wide") == []
    await page.set_viewport_size({"width": WIDTH, "height": 800})
    assert await faults_of(page, "body", "Caveats") == []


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
