"""How quickly the API reads a year of history.

python benchmarks/history.py [--series 20] [--database URL]

The store is filled through its own recording calls to what it holds after a year with the default retention:
30 days of a sample a minute, and an hourly roll-up for every hour before. There are also 100 events a day.
"""

import argparse
import asyncio
import math
import statistics
import tempfile
import time
from pathlib import Path

import httpx

from adapters.database.store import Store
from domain.clock import DAY, HOUR, iso
from domain.events import Event
from domain.site.database import DatabaseSection
from service.api.app import create_app
from service.control.operators.interface import OperatorInterface
from service.site.installation import open_installation

SITE = Path(__file__).resolve().parents[1] / "examples/small-town/site.toml"
YEAR = 365 * DAY


def fill(store: Store, series: int, now: int) -> None:
    began, month = time.process_time(), now - 30 * DAY
    moments = [*range(now - YEAR, month, HOUR), *range(month, now, 60)]
    for moment in moments:
        store.record_values(moment, "level", {f"T{tank}": 3 + math.sin(moment / DAY + tank) for tank in range(series)})
    for number, moment in enumerate(range(now - YEAR, now, DAY // 100)):
        store.record_event(Event(moment, "note", "something happened", "info" if number % 100 else "alarm"))
    if not store.spool_writer.flush(HOUR):
        raise SystemExit(f"the database cannot be filled: {store.spool_writer.fault}")
    rate = len(moments) * series / (time.process_time() - began)
    print(f"{len(moments) * series:,} samples stored, at {rate:,.0f} for each second of this process's CPU time")


async def ask(hmi: OperatorInterface, store: Store, now: int) -> None:
    one, year, month = {"series": "level/T0"}, {"since": iso(now - YEAR)}, {"since": iso(now - 30 * DAY)}
    questions = {
        "one series, a year by the hour": ("history", {**one, **year, "step": HOUR}),
        "one series, a year by the day": ("history", {**one, **year, "step": DAY}),
        "every series, a year by the day": ("history", {**year, "step": DAY}),
        "one series, a month by the quarter hour": ("history", {**one, **month, "step": 900}),
        "one series, every sample of a day": ("history", one),
        "100 alarms from half a year ago": ("events", {"severity": "alarm", "until": iso(now - YEAR // 2)}),
    }
    transport = httpx.ASGITransport(create_app(hmi, store))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost/api/v1/") as client:
        for name, (route, query) in questions.items():
            walls, cpus = [], []
            for _ in range(9):
                wall, cpu = time.perf_counter(), time.process_time()
                response = (await client.get(route, params=query)).raise_for_status()
                walls.append(1000 * (time.perf_counter() - wall))
                cpus.append(1000 * (time.process_time() - cpu))
            medians = f"{statistics.median(walls):7.1f} ms{statistics.median(cpus):7.1f} ms of CPU"
            print(f"{name:42}{medians}{len(response.content) / 1000:7.0f} kB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=int, default=20)
    parser.add_argument("--database", help="an empty one; by default SQLite")
    options = parser.parse_args()
    installation, now = open_installation(SITE), round(time.time())
    hmi = OperatorInterface(installation.site, installation.network, installation.actuators, installation.tariff)
    with tempfile.TemporaryDirectory() as folder:
        store = Store.open(DatabaseSection(), Path(folder, "site.toml"), options.database)
        try:
            fill(store, options.series, now)
            asyncio.run(ask(hmi, store, now))
        finally:
            store.close()
        if not options.database:
            print(f"the file takes {Path(folder, 'site.db').stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
