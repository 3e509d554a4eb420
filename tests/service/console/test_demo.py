"""The console in a browser, on the running demo."""

import asyncio
import re
import subprocess
from contextlib import suppress
from urllib.parse import urlsplit

import pytest
from asyncua import Client
from playwright.async_api import expect

from tests.service.console.controls import confirm, forgive, group, panel, press, visit
from tests.service.live.processes import command


class Cable:
    """Carries the browser's connections to the service, until it is pulled."""

    def __init__(self, port):
        self._port, self._ends, self.pulled = port, [], False

    def pull(self):
        self.pulled = True
        for end in self._ends:
            end.transport.abort()

    async def carry(self, browser_reader, browser):
        if self.pulled:
            return browser.transport.abort()
        service_reader, service = await asyncio.open_connection("127.0.0.1", self._port)
        self._ends += [browser, service]
        return await asyncio.gather(self._copy(browser_reader, service), self._copy(service_reader, browser))

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
        writer.close()


@pytest.fixture
def demo():
    """Its link and its plant's endpoint."""
    with command("demo", "--port", 0, "--speed", 360, stdout=subprocess.PIPE) as process:
        said = "".join(process.stdout.readline() for _ in range(3))
        yield re.search(r"http://\S+#token=\S+", said)[0], re.search(r"opc\.tcp://[\d.:]+", said)[0]


@pytest.fixture
async def cable(demo):
    link = urlsplit(demo[0])
    cable = Cable(link.port)
    async with await asyncio.start_server(cable.carry, "127.0.0.1", 0) as server:
        cable.link = link._replace(netloc=f"127.0.0.1:{server.sockets[0].getsockname()[1]}").geturl()
        yield cable
        cable.pull()


async def plant_shows(endpoint, tag, value):
    async with Client(endpoint, timeout=60) as plant, asyncio.timeout(90):
        while await plant.get_node(tag).read_value() != value:
            await asyncio.sleep(0.1)


async def override_pump(page, choice):
    await press(page, "Override Pump 10")
    await page.get_by_label(choice, exact=True).check()
    await page.get_by_label("For").select_option(label="8 h")
    await confirm(page, "Override")


async def watch_a_cycle(page):
    age = group(page, "Data age")
    await expect(age).to_contain_text("Cycle")
    seen = re.search(r"Cycle \d+ ", await age.inner_text())[0]
    await expect(age).not_to_contain_text(seen)


async def test_a_shift_at_the_console(demo, cable, page, complaints):
    """One story, because the demo takes seconds to start."""
    await page.goto(cable.link)
    await expect(page.get_by_role("button", name="Sign out")).to_be_visible()
    assert "token" not in page.url

    await watch_a_cycle(page)
    await expect(group(page, "In control")).to_contain_text("Watermaster")
    await expect(group(page, "Saving, estimated")).to_contain_text("%")
    await expect(group(page, "Tank 1")).to_contain_text(re.compile(r"\d\.\d\d m"))
    await expect(panel(page, "Next actions")).to_contain_text(re.compile(r"Pump \d+ (starts|stops) .*\d\d:\d\d"))

    await press(page, "Mode: automatic")
    await page.get_by_label("Advisory").check()
    await confirm(page, "Change mode")
    await expect(group(page, "In control")).to_contain_text("The PLC")
    await press(panel(page, "Proposal"), "Approve")
    await confirm(page, "Approve plan")
    await expect(panel(page, "The plan")).to_contain_text("Approved until")
    await expect(group(page, "In control")).to_contain_text("Watermaster")
    await press(page, "Mode: advisory")
    await page.get_by_label("Automatic").check()
    await confirm(page, "Change mode")

    await visit(page, "Equipment")
    pump = panel(page, "Pumps and valves").get_by_role("row").filter(has_text="Pump 10").locator(".state")
    for choice, running, words in (("Run", True, "Running"), ("Stop", False, "Stopped")):
        await override_pump(page, choice)
        await plant_shows(demo[1], "ns=2;s=Pump10.Status", running)
        await expect(pump).to_contain_text(re.compile(f"{words}.*Override"))
    await visit(page, "Audit")
    await expect(panel(page, "Audit trail")).to_contain_text(re.compile("Override.*Override.*Approve plan.*Set mode"))

    await visit(page, "Equipment")
    assert not complaints
    cable.pull()
    await expect(page.get_by_role("alert")).to_contain_text("No connection")
    await expect(group(page, "In control")).to_contain_text("Unknown")
    await expect(page.get_by_role("button", name="Override Pump 10")).to_be_disabled()
    cable.pulled = False
    await expect(page.get_by_role("alert")).to_be_empty()
    await expect(page.get_by_role("button", name="Override Pump 10")).to_be_enabled()
    await watch_a_cycle(page)
    forgive(complaints, "net::ERR_")
