"""A site with slow outstations, one of whose stations is latched with its PLC."""

from dataclasses import replace

from playwright.async_api import expect

from domain.readings import Reading
from estimation.readings.report_timing import ReportTiming
from service.control.records.status import Delay, StationStatus
from tests.service.api.harness import NOW
from tests.service.console.controls import confirm, group, panel, press, visit
from tests.service.console.test_views import FORMULA, IMAGE, SCRIPT, api, api_section, expect_text, link_for

__all__ = ["api", "api_section"]

NAME = "Hill / <b>A+B</b>"
REASON = f"tank {SCRIPT} is low at 0.40 m, and is not recovering"
RUNNING = StationStatus(f"{FORMULA}+V1", (FORMULA, "V1"), "ns=2;s=Beat1", True)
LATCHED = StationStatus(NAME, (IMAGE,), "ns=2;s=Beat2", False, "low-tank", REASON, NOW - 1800, "latch-1")


def latch_a_station(api):
    hmi, timing = api.hmi, ReportTiming(api.hmi.site)
    for minute in range(98):
        report = minute // 15
        level = Reading(f"ns=2;s={SCRIPT}", SCRIPT, "level", 1 + 0.03 * report**2, NOW + 900 * report - 97 * 60)
        readings = timing.retime([level], NOW + 60 * (minute - 97))
    hmi.publish(
        "cycle",
        plan=hmi.live.proposal,
        rung="plan",
        reason="the plan is verified",
        in_control=True,
        supervised=frozenset(RUNNING.links),
        stations=(RUNNING, LATCHED),
        commanded=hmi.live.settings,
        delays={IMAGE: Delay(240, 20, 300, 6), FORMULA: Delay(90, 0, 90, given=True), "V1": Delay(0, 5, 30)},
        timing=timing,
        readings=tuple(readings),
    )
    hmi.set_mode("automatic")
    write_id = api.store.record_intent(NOW, "V1", "ns=2;s=C", 30.0, "plan", "p0")
    api.store.record_read_back(write_id, NOW, "pending", 27.0)


async def test_a_latched_station_is_shown_and_reset(api, page):
    latch_a_station(api)
    await page.goto(link_for(api, "operator"))
    headline = group(page, "In control")
    await expect(headline).to_contain_text("Partly the PLCs")
    await expect(headline).to_contain_text("1 of 2 stations is with its PLC")
    await expect(group(page, f"PLC: Pump {IMAGE}")).to_be_visible()
    await expect(panel(page, "Next actions")).to_contain_text("Valve V1 goes to")
    await expect(panel(page, "Next actions")).not_to_contain_text("starts")

    await expect_text(page, "Sensors", "Every 15 min7 min")
    await expect_text(
        page, "Equipment", "By the PLC4 minFrom 6 commands", "90 sSet in the site file", "PendingTaken by"
    )
    stations = panel(page, "Stations")
    first = stations.get_by_role("row").nth(1)
    for words in (NAME, "Its PLC, latched", "23:30", REASON[1:]):
        await expect(first).to_contain_text(words)
    await expect(stations.get_by_role("button")).to_have_count(1)

    await press(stations, f"Reset station {NAME}")
    await expect(page.get_by_role("dialog")).to_contain_text(REASON[1:])
    assert api.hmi.orders.resets == ()
    await confirm(page, "Reset station")
    assert api.hmi.orders.resets == ("latch-1",)
    await expect(stations.get_by_role("button")).to_have_count(0)
    await expect(headline).to_contain_text("Partly the PLCs")

    recovered = replace(RUNNING, name=NAME, links=LATCHED.links)
    api.hmi.publish("cycle", stations=(RUNNING, recovered), supervised=frozenset(api.hmi.actuators))
    await expect(stations).to_contain_text("Watermaster runs 2 of 2")
    await expect(headline).to_contain_text("In controlWatermaster")
    await visit(page, "Audit")
    await expect(panel(page, "Audit trail")).to_contain_text(f"operatorReset station{NAME}")
