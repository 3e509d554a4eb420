"""The console in a browser, on a service whose state the test sets."""

import asyncio
import csv
import re
import time
from dataclasses import replace

import numpy as np
import pytest
from playwright.async_api import expect

from controllers.verification import verify
from domain.actuator import Setpoint
from domain.clock import DAY, HOUR
from domain.events import Event
from domain.problem import Problem
from domain.readings import Reading
from domain.state import State
from hydraulics.simulator import Simulator
from service.console.link import signed_in_link
from service.control.operators.interface import OperatorInterface
from service.control.records.status import CostSummary, CycleEstimate, IssuedPlan
from service.site.installation import open_installation
from tests.command_line import WORKS, write
from tests.service.api.harness import NOW, serving
from tests.service.console.controls import confirm, forgive, group, panel, press, visit

IMAGE, SCRIPT, FORMULA = "<img/src=x>", "</script>", "=1+1"
NETWORK = (
    WORKS.replace("P1", IMAGE)
    .replace("P2", FORMULA)
    .replace("T1", SCRIPT)
    .replace("[END]", f"[COORDINATES]\n well 0 0\n out 1 0\n town 2 0\n {SCRIPT} 2 1\n gate 3 0\n low 4 0\n[END]")
)
SITE = f"""
name = "<b>Works</b>"
timezone = "Europe/Zagreb"
network = "network.inp"
sensors = [
    {{tag = "ns=2;s={SCRIPT}", node = "{SCRIPT}", quantity = "level"}},
    {{tag = "ns=2;s={IMAGE}", link = "{IMAGE}", quantity = "flow"}},
]
actuators = [
    {{tag = "ns=2;s=A", link = "{IMAGE}"}},
    {{tag = "ns=2;s=B", link = "{FORMULA}", kind = "speed"}},
    {{tag = "ns=2;s=C", link = "V1", kind = "pressure"}},
]
control = {{method = "hysteresis", mode = "advisory"}}
limits = {{min_pressure_m = 20}}
tariff = {{price = 0.2, rates = [{{price = 1.0, start = "07:00", end = "21:00"}}]}}
"""


def run_a_cycle(hmi, **details):
    """At midnight in Zagreb, with a plan that runs the first pump from 02:15."""
    state = State(NOW, tank_levels={SCRIPT: 2.5}, settings={IMAGE: "closed", FORMULA: "closed", "V1": 30.0})
    problem = Problem(state, hmi.tariff.prices(NOW, NOW + DAY), tuple(hmi.actuators.values()), hmi.limits)
    switches = (
        (2.25, IMAGE, "open"),
        (7, IMAGE, "closed"),
        (15, IMAGE, "open"),
        (20, IMAGE, "closed"),
        (3, "V1", 27.0),
    )
    setpoints = [Setpoint(NOW, *held) for held in state.settings.items()]
    setpoints += [Setpoint(NOW + hour * HOUR, link, setting) for hour, link, setting in switches]
    plan = verify(Simulator(hmi.network, problem.actuators), problem, setpoints, "hysteresis")
    issued = IssuedPlan(f"p{hmi.live.cycles}", replace(plan, details=details))
    pressures = np.array([{"low": 12.0}.get(node, 35.0) for node in hmi.network.node_ids])
    tally = CostSummary(NOW, 50.0, 80.0, 100.0)
    hmi.proposals.append(issued)
    hmi.publish(
        "cycle",
        time=NOW,
        connected=True,
        read_at=time.time() + HOUR,  # fresh for as long as the test runs
        cycles=hmi.live.cycles + 1,
        readings=(
            Reading(f"ns=2;s={SCRIPT}", SCRIPT, "level", 2.54, NOW),
            Reading(f"ns=2;s={IMAGE}", IMAGE, "flow", 99.0, NOW, fault="bad status"),
        ),
        settings=state.settings,
        estimation=CycleEstimate(
            state, expected={f"ns=2;s={SCRIPT}": 2.5}, pressures=pressures, today=tally, total=tally
        ),
        problem=problem,
        proposal=issued,
    )


@pytest.fixture
def api_section():
    """Keys of the site's `[api]`."""
    return ""


@pytest.fixture
async def api(tmp_path, open_store, api_section):
    write(tmp_path / "network.inp", NETWORK)
    installation = open_installation(write(tmp_path / "site.toml", f"{SITE}\n[api]\n{api_section}"))
    hmi = OperatorInterface(installation.site, installation.network, installation.actuators, installation.tariff)
    run_a_cycle(hmi)
    async with serving(hmi, open_store()) as api:
        yield api


def link_for(api, role):
    return signed_in_link(address(api), api.store.tokens.create(role, role, "test"))


def address(api):
    return str(api.client.base_url.copy_with(path="/"))


async def expect_text(page, view, *words):
    """The view shows these, and no name has turned into markup."""
    await visit(page, view)
    for each in words:
        await expect(page.get_by_role("main")).to_contain_text(each)
    assert await page.locator("body img, body script, h1 b").count() == 0


async def test_every_view_shows_the_site_in_its_own_time_and_names(api, page):
    api.store.record_event(Event(NOW, "no-answer", f"pump {IMAGE} does not answer", "alarm", IMAGE))
    response = await page.goto(link_for(api, "operator"))
    assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]

    await expect(page.get_by_role("banner")).to_contain_text(re.compile("<b>Works</b>.*Wed 14 Jan 00:00"))
    await expect(group(page, "Saving, estimated")).to_contain_text("20.0%")
    await expect_text(page, "Overview", f"Pump {IMAGE} starts 02:15", f"Tank {SCRIPT}2.54 m", "Valve V130.0 m")
    await page.get_by_role("group", name="Past and plan").focus()
    for _ in range(4):
        await page.keyboard.press("Shift+ArrowRight")
    await expect(group(page, f"Pump {IMAGE}")).to_contain_text("Running")
    await expect(group(page, "Valve V1")).to_contain_text("27.0 m")

    await expect_text(page, "Map", "1 outside limits", "12.0 m low")
    await page.get_by_label("Node or link").fill("script")
    await press(panel(page, "Find"), SCRIPT)
    await expect(panel(page, f"Tank {SCRIPT}")).to_contain_text("2.54 m")
    await page.get_by_role("application").press("ArrowLeft")
    await page.get_by_role("application").click()
    await expect(panel(page, f"Tank {SCRIPT}")).to_have_count(0)

    await expect_text(page, "Sensors", f"ns=2;s={IMAGE}", "Bad status", "2.54 m2.50 m+0.04 m")
    await expect_text(page, "Equipment", f"Pump {IMAGE}", f"Pump {FORMULA}")
    await expect_text(page, "Alarms", f"Pump {IMAGE} does not answer")

    await visit(page, "What-if")
    await page.get_by_label(f"Pump {IMAGE}").check()
    await page.get_by_label("Change by").fill("10")
    await page.get_by_label("Prices per kWh").fill("00:00,0.5\n12:00,0.7")
    await press(page, "Make the plan")
    await expect_text(page, "What-if", "than the live plan", f"Pump {IMAGE} out; demand +10%; another tariff")
    await expect(group(page, f"Pump {IMAGE}")).to_contain_text("9.8 h → 0.0 h")
    assert api.hmi.orders.holds == ()

    run_a_cycle(api.hmi, phase="level-rules", reason="it has seen one day of two", days_learned=1)
    await expect_text(page, "Overview", "Learning, on level rules", "It has seen one day of two")
    consumers = [{"node": IMAGE, "share": 0.61, "planned_share": 0.75}]
    run_a_cycle(api.hmi, worst_share=0.61, consumers=consumers)
    await expect_text(page, "Overview", f"{IMAGE}61%75%")

    api.hmi.publish("scan", read_at=time.time() - 90)
    await expect(page.get_by_role("alert")).to_contain_text("Stale data")


@pytest.mark.parametrize("api_section", ["token_to_read = true"])
async def test_orders_need_a_role_and_a_confirmation_and_are_audited(api, page, complaints):
    hmi = api.hmi
    api.store.record_event(Event(NOW, "no-answer", "a pump does not answer", "alarm", FORMULA))
    await page.goto(address(api))
    await press(page, "Sign in")
    await page.get_by_label("Token").fill("mistyped")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("dialog")).to_contain_text("The token is unknown")
    await page.get_by_label("Token").fill(await asyncio.to_thread(api.store.tokens.create, "reader", "viewer", "test"))
    await confirm(page, "Sign in")
    await expect(page.get_by_role("button", name="Reject")).to_be_disabled()
    forgive(complaints, "401")

    await page.goto(link_for(api, "operator"))
    reject = page.get_by_role("button", name="Reject…")
    await expect(reject).to_be_enabled()
    await reject.press("Enter")
    await page.keyboard.press("Escape")
    await expect(reject).to_be_focused()
    assert hmi.live.proposal
    for key in ("Enter", "Tab", "Enter"):
        await page.keyboard.press(key)
    await expect(panel(page, "Proposal")).to_have_count(0)

    await visit(page, "Equipment")
    await press(page, f"Override Pump {FORMULA}")
    await page.get_by_label("speed").fill("80")
    await confirm(page, "Override")
    await press(page, f"Maintenance of Pump {IMAGE}")
    await page.get_by_label("From").fill("2026-01-14T08:00")
    await press(page, "Schedule maintenance")
    await expect(page.get_by_role("dialog")).to_contain_text("must end in the future, and after it starts")
    forgive(complaints, "422")
    await page.get_by_label("Until").fill("2026-01-14T12:30")
    await confirm(page, "Schedule maintenance")
    assert [(hold.link, hold.setting, hold.start - NOW, hold.end - NOW) for hold in hmi.limits.holds] == [
        (FORMULA, 0.8, 0, 2 * HOUR),
        (IMAGE, "closed", 8 * HOUR, 12.5 * HOUR),
    ]
    await press(page, f"End override of Pump {FORMULA}")
    await confirm(page, "End override")
    await press(page, "Change the limits")
    await page.get_by_label("Shortest run").fill("30")
    await confirm(page, "Change limits")
    assert (len(hmi.limits.holds), hmi.orders.limits) == (1, {"min_run": 1800})
    await press(page, "Upload prices")
    await page.get_by_label("File").set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": b"time,price\n00:00,3"}
    )
    await confirm(page, "Upload prices")
    assert hmi.tariff.prices(NOW, NOW + DAY).energy.at(NOW) == 3

    await visit(page, "Alarms")
    await press(page, "Acknowledge")
    await confirm(page, "Acknowledge")
    await expect(panel(page, "Open alarms")).to_contain_text("Acknowledged by operator")

    await expect_text(page, "Audit", "Acknowledge alarm", f"Maintenance{IMAGE}")
    async with page.expect_download() as download:
        await press(page, "Export CSV")
    exported = (await (await download.value).path()).read_text("utf-8-sig").splitlines()
    rows = [row for row in csv.DictReader(exported) if row["who"] == "operator"]
    actions = "reject-plan override maintenance cancel-override change-limits upload-prices acknowledge-alarm"
    assert [row["action"] for row in reversed(rows)] == actions.split()
    assert rows[-2]["subject"] == f"'{FORMULA}"


async def test_only_the_console_s_own_files_are_served(api):
    for path, status in (("console/main.js", 200), ("console/missing.js", 404), ("console/%2e%2e/routes.py", 404)):
        assert (await api.client.get(address(api) + path)).status_code == status
