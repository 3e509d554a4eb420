"""What panning and zooming the console's map cost the browser.

python benchmarks/console_map.py ../shared/data/networks/NJ1.inp [--screenshot FILE]

It serves the network with one solved snapshot, and drives the `chromium` on PATH with no graphics card. The figures
are CPU time of the page's main thread, and include the live updates that arrive meanwhile.
"""

import argparse
import asyncio
import shutil
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from playwright.async_api import Page, async_playwright

from adapters.database.store import Store
from domain.site import Site
from domain.state import State
from hydraulics.inp_file import open_network
from hydraulics.simulator import Simulator
from service.api.app import create_app
from service.api.server import ApiServer
from service.control.operators.interface import OperatorInterface
from service.control.records.status import CycleEstimate
from service.site.installation import install

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
FRAMES = 60
# A second of wheel events, one a frame, that zoom in and out again. Holding the timers back keeps the repaint that
# ends a movement from falling between two frames on a busy machine.
MOVE = """async ([frame, count]) => {
  const { setTimeout } = window;
  window.setTimeout = (act, wait) => setTimeout(act, wait + 5000);
  for (let k = 0; k < count; k++) {
    frame.dispatchEvent(new WheelEvent("wheel", { deltaY: k < count / 2 ? -20 : 20, clientX: 500, clientY: 500 }));
    await new Promise(requestAnimationFrame);
  }
  window.setTimeout = setTimeout;
}"""
REPAINT = """async (frame) => {
  frame.dispatchEvent(new KeyboardEvent("keydown", { key: "0" }));
  frame.firstChild.getContext("2d").getImageData(0, 0, 1, 1);  // waits for the pixels
}"""


def open_hmi(path: Path) -> OperatorInterface:
    network = open_network(path)
    installation = install(Site(name=path.stem, network=path), network)
    hmi = OperatorInterface(installation.site, network, installation.actuators, installation.tariff)
    levels = network.tank_levels({})
    state = State(time.time(), tank_levels=dict(zip((tank.id for tank in network.tanks), levels, strict=True)))
    estimation = CycleEstimate(state, pressures=Simulator(network).snapshot(0, levels, {}).pressures)
    hmi.publish("cycle", time=state.time, connected=True, read_at=state.time + 3600, cycles=1, estimation=estimation)
    return hmi


async def measure(page: Page) -> None:
    session = await page.context.new_cdp_session(page)
    await session.send("Performance.enable", {"timeDomain": "threadTicks"})

    async def spent() -> float:
        metrics = (await session.send("Performance.getMetrics"))["metrics"]
        return next(1000 * metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    async def cost(work: Callable[[], Awaitable[object]]) -> float:
        before = await spent()
        await work()
        return await spent() - before

    frame = await page.wait_for_selector(".frame", timeout=120_000)
    moves = [await cost(lambda: page.evaluate(MOVE, [frame, FRAMES])) / FRAMES for _ in range(3)]
    repaints = [await cost(lambda: page.evaluate(REPAINT, frame)) for _ in range(7)]
    print(f"a frame while moving: {statistics.median(moves):.1f} ms")
    print(f"redrawing the whole network: {statistics.median(repaints):.0f} ms")


async def run(path: Path, screenshot: Path | None, folder: Path) -> None:
    hmi = open_hmi(path)
    assert hmi.network
    print(f"{path.name}: {len(hmi.network.node_ids):,} nodes")
    store = Store.open(hmi.site.database, folder / "site.toml", None)
    server = ApiServer(create_app(hmi, store), port=0)
    serving = asyncio.create_task(server.run())
    try:
        async with async_playwright() as playwright:
            browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
            page = await browser.new_page(viewport={"width": 1440, "height": 900})
            await page.goto(f"{server.address}/#map", timeout=120_000)
            await measure(page)
            if screenshot:
                await page.screenshot(path=screenshot)
    finally:
        serving.cancel()
        await asyncio.gather(serving, return_exceptions=True)
        store.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", type=Path)
    parser.add_argument("--screenshot", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(run(arguments.network, arguments.screenshot, Path(scratch)))
