"""The API's response times while the service polls thousands of tags a second over OPC UA, and solves without pause.

python benchmarks/api_load.py [--tags 5000] [--seconds 120] [--rate 20] [--network FILE] [--database URL]

Requests leave on a fixed timetable and are timed from when they were due, so a stall counts against every request
that it holds up. Exits with 1 if the 99th percentile is 100 ms or more, or if the polling falls behind.
"""

import argparse
import asyncio
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import cycle, islice
from pathlib import Path

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.sources import DATA
from hydraulics.inp_file import open_network

NETWORK = DATA / "networks/Net6.inp"
WATERMASTER = [sys.executable, "-m", "service"]
ROUTES = [
    *("status", "plan", "status", "alarms", "state"),
    *("status", "events", "network/pressures", "status", "history?kind=level&step=300"),
]
TARGET_MS = 100


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def write_site(folder: Path, network_file: Path, tags: int, method: str) -> Path:
    network = open_network(network_file)
    levels = [("node", tank.id, "level") for tank in network.tanks]
    pressures = [("node", node, "pressure") for node in np.array(network.node_ids)[network.node_kinds == 0].tolist()]
    flows = [("link", link, "flow") for link in network.link_ids]
    lines = [
        f"network = {json.dumps(str(network_file.resolve()))}",
        f'[control]\nmethod = "{method}"\nmode = "automatic"',
        '[tariff]\nprice = 0.2\nrates = [{price = 1.0, start = "07:00", end = "21:00"}]',
        f'[scada]\nendpoint = "opc.tcp://127.0.0.1:{free_port()}"\npoll = "1 s"\nheartbeat = "ns=2;s=Heartbeat"',
    ]
    for number, (key, element, quantity) in enumerate(islice(cycle(levels + pressures + flows), tags)):
        lines.append(f'[[sensors]]\ntag = "ns=2;s=S{number}"\n{key} = {json.dumps(element)}\nquantity = "{quantity}"')
    for number, pump in enumerate(network.pumps):
        lines.append(f'[[actuators]]\ntag = "ns=2;s=A{number}"\nlink = {json.dumps(pump.id)}')
    (folder / "site.toml").write_text("\n".join(lines))
    return folder / "site.toml"


@contextmanager
def running(log: Path, *arguments: object) -> Iterator[subprocess.Popen]:
    with log.open("w") as output:
        process = subprocess.Popen([*WATERMASTER, *map(str, arguments)], stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


async def counters(client: httpx.AsyncClient) -> dict[str, float]:
    families = text_string_to_metric_families((await client.get(client.base_url.join("/metrics"))).text)
    return {sample.name: sample.value for family in families for sample in family.samples}


async def keep_solving(client: httpx.AsyncClient) -> None:
    """A changed limit asks for a new plan, so one is always being made."""
    for pressure in cycle([0.01, 0.02]):
        (await client.patch("limits", json={"min_pressure_m": pressure})).raise_for_status()
        await asyncio.sleep(1)


async def measure(client: httpx.AsyncClient, seconds: float, rate: float) -> dict[str, list[float]]:
    milliseconds: dict[str, list[float]] = defaultdict(list)

    async def ask(route: str, due: float) -> None:
        (await client.get(route)).raise_for_status()
        milliseconds[route].append(1000 * (time.perf_counter() - due))

    start, draw = time.perf_counter(), np.random.default_rng(0)
    async with asyncio.TaskGroup() as tasks:
        # At random times, so that they do not keep step with the polls.
        for route, due in zip(cycle(ROUTES), start + np.sort(draw.uniform(0, seconds, round(seconds * rate)))):
            await asyncio.sleep(due - time.perf_counter())
            tasks.create_task(ask(route, due))
    return milliseconds


async def load(port: int, token: str, service: subprocess.Popen, options: argparse.Namespace) -> bool:
    headers, url = {"Authorization": f"Bearer {token}"}, f"http://127.0.0.1:{port}/api/v1/"
    limits = httpx.Limits(keepalive_expiry=2)  # or a request may go out just as the server closes an idle connection
    async with httpx.AsyncClient(base_url=url, headers=headers, timeout=60, limits=limits, trust_env=False) as client:
        while service.poll() is None:
            with suppress(httpx.TransportError):
                if (await client.get(client.base_url.join("/readyz"))).is_success:
                    break
            await asyncio.sleep(0.5)
        solving, before, began = asyncio.create_task(keep_solving(client)), await counters(client), time.monotonic()
        milliseconds = await measure(client, options.seconds, options.rate)
        after, took = await counters(client), time.monotonic() - began
        solving.cancel()
    scans, cycles, cpu = (
        after[name] - before[name]
        for name in ("watermaster_scans_total", "watermaster_cycles_total", "process_cpu_seconds_total")
    )
    every = [each for times in milliseconds.values() for each in times]
    print(f"{options.tags * scans / took:,.0f} tags a second, {cycles:.0f} plans finished, in {took:.0f} s")
    print(f"the service's own process took {cpu / took:.0%} of a core")
    print(f"{'route':32}{'requests':>9}{'median':>9}{'99th':>9}{'worst':>9}  (ms)")
    for route, times in [*milliseconds.items(), ("all", every)]:
        print(f"{route:32}{len(times):9}" + "".join(f"{ms:9.1f}" for ms in np.percentile(times, [50, 99, 100])))
    return bool(np.percentile(every, 99) < TARGET_MS and scans >= 0.95 * took - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tags", type=int, default=5000)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--rate", type=float, default=20, help="requests a second")
    parser.add_argument("--network", type=Path, default=NETWORK)
    parser.add_argument("--method", default="slp")
    parser.add_argument("--database", help="an empty one; by default SQLite")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        site = write_site(folder, options.network, options.tags, options.method)
        database = ["--database", options.database] if options.database else []
        create = [*WATERMASTER, "token", "create", str(site), "load", "--role", "operator", *database]
        token = subprocess.run(create, check=True, capture_output=True, text=True).stdout.strip()
        with (
            running(folder / "plant.log", "plant", site) as plant,
            running(folder / "serve.log", "serve", site, "--port", port, *database) as service,
        ):
            os.setpriority(os.PRIO_PROCESS, plant.pid, 5)  # a real SCADA server has a machine of its own
            try:
                met = asyncio.run(load(port, token, service, options))
            except BaseException:
                print(*(log.read_text()[-2000:] for log in folder.glob("*.log")), file=sys.stderr)
                raise
    sys.exit(not met)


if __name__ == "__main__":
    main()
