"""Every view that the console has, and every dialog that its buttons open, at the width of a phone."""

import os
from dataclasses import replace
from pathlib import Path

from playwright.async_api import expect

from domain.clock import HOUR
from domain.events import Event
from domain.limits import Allowance
from tests.service.api.harness import NOW
from tests.service.console.controls import panel, press, visit
from tests.service.console.test_stations import LATCHED
from tests.service.console.test_views import FORMULA, IMAGE, api, api_section, link_for

__all__ = ["api", "api_section"]

WIDTH = 390
# What is off the screen or cut off by its box, and any text that is wrapped into a narrow column.
FAULTS = """(root) => {
  const faults = [], width = document.documentElement.clientWidth;
  if (document.documentElement.scrollWidth > width) faults.push("the page scrolls sideways");
  for (const each of root.querySelectorAll("a, button, input, select, textarea, td, dd, li, p, h2, .panel")) {
    const { left, right } = each.getBoundingClientRect();
    if (each.checkVisibility() && (left < -1 || right > width + 1)) faults.push(`off the screen: ${each.outerHTML}`);
  }
  for (const each of [root, ...root.querySelectorAll("main, nav, .panel")])
    if (each.scrollWidth > each.clientWidth + 1) faults.push(`too wide for its box: ${each.outerHTML}`);
  const texts = document.createTreeWalker(root, NodeFilter.SHOW_TEXT), range = new Range();
  while (texts.nextNode()) {
    range.selectNode(texts.currentNode);
    const lines = new Set([...range.getClientRects()].map(({ top }) => Math.round(top))).size;
    if (lines > 2 && texts.currentNode.length / lines < 14) faults.push(`in ${lines} lines: ${texts.currentNode.data}`);
  }
  return faults.map((fault) => fault.slice(0, 200));
}"""


async def faults_of(page, root, name):
    """Set WATERMASTER_TEST_SCREENSHOTS to a folder to see what was judged."""
    if folder := os.environ.get("WATERMASTER_TEST_SCREENSHOTS"):
        path = Path(folder, "".join(filter(str.isalnum, name)) + ".png")
        await page.screenshot(path=path, full_page=root == "body")
    return [f"{name}: {fault}" for fault in await page.locator(root).evaluate(FAULTS)]


def make_busy(api):
    hmi = api.hmi
    message = f"pump {IMAGE} was told to start at 23:40, and neither its status nor its flow has followed since"
    api.store.record_event(Event(NOW, "no-answer", message, "alarm", IMAGE))
    api.store.record_audit(NOW, "night-shift", "change-limits", "min_pressure_m", {"min_pressure_m": 20}, {"a": 32})
    hmi.maintain(FORMULA, NOW + 30 * HOUR, NOW + 40 * HOUR)
    hmi.change_limits({"min_pressure_m": 32})
    problem = replace(hmi.live.problem, limits=replace(hmi.limits, allowance=Allowance({"low": 26.5})))
    settings = {**hmi.live.settings, IMAGE: "open"}
    hmi.publish("cycle", stations=(LATCHED,), problem=problem, plan=hmi.live.proposal, settings=settings)


async def test_every_view_and_dialog_fits_a_phone_and_orders_show_their_consequence(api, page):
    make_busy(api)
    await page.set_viewport_size({"width": WIDTH, "height": 844})
    await page.goto(link_for(api, "operator"))
    dialog, links = page.get_by_role("dialog"), page.get_by_role("navigation").get_by_role("link")
    await expect(panel(page, "Waived limits")).to_contain_text("the pressure limit of 32 m, at 1 customer")
    await expect(panel(page, "Running now")).to_contain_text(f"Pump {IMAGE}Its PLC runs it")

    await press(page, "Approve…")
    for words in ("Waived: the pressure limit", "It costs", "The approval expires at 04:00, in 4 h"):
        await expect(dialog).to_contain_text(words)
    await press(dialog, "Cancel")
    await visit(page, "Equipment")
    await press(page, f"Override Pump {IMAGE}")
    await expect(dialog).to_contain_text("The override expires at 02:00, in 2 h")
    await dialog.get_by_label("Run", exact=True).check()
    await expect(panel(dialog, "Consequence")).to_contain_text("Cost over 24 h")
    faults = await faults_of(page, "dialog", "Override planned")
    await press(dialog, "Cancel")
    await press(page, f"Maintenance of Pump {IMAGE}")
    await page.get_by_label("Until").fill("2026-01-15T12:00")
    for words in ("expires at Thu 12:00", "Cost over 24 h", "what the order does after that is not known"):
        await expect(panel(dialog, "Consequence")).to_contain_text(words)
    faults += await faults_of(page, "dialog", "Maintenance planned")
    await press(dialog, "Cancel")
    assert len(api.hmi.orders.holds) == 1

    opened = set()
    for link in await links.all():
        await link.click()
        await expect(link).to_have_attribute("aria-current", "page")
        await expect(page.get_by_role("main")).not_to_contain_text("Loading…")
        if await (ask := page.get_by_role("button", name="Make the plan")).count():
            await ask.click()
            await expect(panel(page, "Result")).to_contain_text("Costs")
        faults += await faults_of(page, "body", await link.inner_text())
        for button in await page.get_by_role("main").get_by_role("button").filter(has_text="…").all():
            if (words := await button.inner_text()) not in opened:
                opened.add(words)
                await button.click()
                faults += await faults_of(page, "dialog", f"Dialog {words}")
                await press(dialog, "Cancel")
    assert faults == []
    assert opened >= {"Approve…", "Override…", "Maintenance…", "Acknowledge…", "Reset…"}
