"""The Meters view."""

import pytest
from playwright.async_api import expect

from tests.service.api.test_electricity import api
from tests.service.console.controls import confirm, panel, press, visit
from tests.service.console.test_views import link_for

__all__ = ["api"]


@pytest.mark.soak
async def test_a_peak_is_corrected_and_an_event_is_posted_and_cancelled(api, page):
    api.hmi.publish("cycle", problem=None, plan=None, proposal=None)
    await page.goto(link_for(api, "operator"))
    await visit(page, "Meters")
    await expect(panel(page, "Meter works")).to_contain_text("10.00 EUR per kW")
    await press(page, "Correct the peak of works, at all times")
    await page.get_by_role("dialog").get_by_label("Peak").fill("20")
    await confirm(page, "Correct peak")
    await expect(panel(page, "Meter works")).to_contain_text("200.0 EUR")

    await press(page, "Post a demand-response event")
    await page.get_by_role("dialog").get_by_label("At most").fill("5")
    await press(page, "Show what it sheds and costs")
    await expect(page.get_by_role("dialog")).to_contain_text("There is no new plan to compare with.")
    await confirm(page, "Post event")
    await expect(panel(page, "Demand response")).to_contain_text("At most 5.0 kWfrom 00:30 until 02:30")
    await press(page, "Cancel the event from 00:30 until 02:30")
    await confirm(page, "Cancel event")
    await expect(panel(page, "Demand response")).to_contain_text("There is no event.")
