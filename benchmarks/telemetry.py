"""What is left of the saving behind slow outstations, on metered C-Town, by the referee.

    python benchmarks/telemetry.py [--hours 168] [--only NAME ...] [--workers 2] [--out DIR]
    python benchmarks/telemetry.py --serve [--hours 55] [--speed 300]

With `--serve`, the service runs as `watermaster serve` in a process of its own, against a plant on an OPC UA socket
that waits for nobody. The service does not know when such a run ends, so it ends at 07:00, when plans have the tanks
full: the referee charges for missing water at the dearest price. A plan may search for 1440 s divided by `--speed`, and
each run needs a core to itself for that.
"""

import argparse
import asyncio
import json
import re
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

from adapters.database import tables
from adapters.database.store import Store
from adapters.plant.outstations import Telemetry
from adapters.plant.server import PlantServer
from adapters.plant.simulation import Plant
from benchmarks.sources import DATA, JUDGE
from service.site.installation import open_installation

# The minutes between reports and until a command arrives; whether values are restamped; whether pumps take levels.
CASES = {
    "instant": (0, 0, False, False),
    "15 min, 4 min": (15, 4, False, False),
    "30 min, restamped": (30, 0, True, False),
    "60 min, 10 min": (60, 10, False, False),
    "15 min, by levels": (15, 4, False, True),
}
TANKS = {"T1": "PU1 PU2 PU3", "T2": "V2", "T3": "PU4 PU5", "T4": "PU6 PU7", "T5": "PU8 PU9", "T7": "PU10 PU11"}
LIMITS = ["--max-starts", "6", *(f"--min-pressure={each}" for each in ("15", "J297=2", "J221=2", "J494=9"))]
MONDAY = datetime(2025, 6, 2, tzinfo=UTC).timestamp()


def write_site(folder: Path, by_levels: bool, served: bool) -> Path:
    text = (DATA / "sites/ctown-metered.toml").read_text().replace('"../', f'"{DATA.as_posix()}/')
    for tank, links in TANKS.items() if by_levels else ():
        for link in links.split():
            keys = f'tank = "{tank}", start_level_tag = "ns=2;s=On_{link}", stop_level_tag = "ns=2;s=Off_{link}"'
            text = text.replace(f'tag = "ns=2;s=Run_{link}"', keys)
    if served:
        with socket.create_server(("127.0.0.1", 0)) as free:
            endpoint = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
        text = text.replace("[control]", '[control]\nmode = "automatic"')
        text += f'[scada]\nendpoint = "{endpoint}"\npoll = "0.2 s"\nheartbeat = "ns=2;s=Beat"\nclock = "ns=2;s=Time"\n'
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def simulate(site: Path, telemetry: Telemetry, hours: float) -> list[str]:
    """Leaves `schedule.csv` beside the site file, and returns the kinds of the alarms."""
    flags = ["--telemetry", f"{telemetry.interval:g}s", "--command-delay", f"{telemetry.command_delay:g}s"]
    flags += ["--restamp"] * telemetry.restamped
    command = [sys.executable, "-m", "service", "simulate", site, "--hours", str(hours), "--out", site.parent, *flags]
    if (said := subprocess.run(command, capture_output=True, text=True)).returncode > 1:
        sys.exit(said.stderr)
    events = json.loads((site.parent / "summary.json").read_text())["events"]
    return [event["kind"] for event in events if event["severity"] == "alarm"]


async def serve(path: Path, telemetry: Telemetry, hours: float, speed: float) -> list[str]:
    """The same. The plant's clock starts once the service has connected."""
    installation = open_installation(path)
    site, network = installation.site, installation.network
    assert network
    plant = Plant(network, MONDAY, installation.actuators, site.sensors, clock=installation.clock)
    async with PlantServer(site, plant, telemetry=telemetry) as server:
        command = [sys.executable, "-m", "service", "serve", str(path), "--port", "0"]
        service = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        try:
            assert service.stdout
            await service.stdout.readline()
            await server.run(speed, until=MONDAY + hours * 3600)
        finally:
            service.terminate()
            await service.wait()
    rows = [f"{round(point.time - MONDAY)},{point.link},{point.setting}\n" for point in plant.applied()]
    (path.parent / "schedule.csv").write_text("".join(["seconds,link,setting\n", *rows]))
    store = Store.open(site.database, path)
    try:
        return [row["kind"] for row in store.history.entries(tables.events, 100_000) if row["severity"] == "alarm"]
    finally:
        store.close()


def run(name: str, args: argparse.Namespace, root: Path) -> dict:
    interval, delay, restamped, by_levels = CASES[name]
    telemetry = Telemetry(60.0 * interval, 60.0 * delay, restamped)
    site = write_site(root / re.sub(r"\W+", "-", name), by_levels, args.serve)
    if args.serve:
        alarms = asyncio.run(serve(site, telemetry, args.hours, args.speed))
    else:
        alarms = simulate(site, telemetry, args.hours)
    judged = [DATA / "networks/CTOWN.INP", site.parent / "schedule.csv", "--hours", str(args.hours)]
    prices = ["--tariff", DATA / "prices/day-night.csv", "--end", "priced"]
    said = subprocess.run([sys.executable, JUDGE, *judged, *prices, *LIMITS], capture_output=True)
    return json.loads(said.stdout) | {"alarms": alarms}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--serve", action="store_true")
    parser.add_argument("--hours", type=float)
    parser.add_argument("--speed", type=float, default=300)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, help="keep each run's files here")
    args = parser.parse_args()
    args.hours = args.hours or (55 if args.serve else 168)
    print("| reports, command delay | saved | of that with instant reports | faults | alarms |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(args.workers) as pool:
        runs = {name: pool.submit(run, name, args, args.out or Path(scratch)) for name in args.only}
        for name, running in runs.items():
            verdict = running.result()
            saved, kinds = verdict["saving_percent"], verdict["alarms"]
            kept = f"{saved / runs['instant'].result()['saving_percent']:.0%}" if "instant" in runs else ""
            alarms = ", ".join(f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))) or "none"
            print(
                f"| {name} | {saved:.1f}% | {kept} | {'; '.join(verdict['faults']) or 'none'} | {alarms} |", flush=True
            )


if __name__ == "__main__":
    main()
