"""Time and memory of the readers, on made-up files ten times the usual size.

python benchmarks/readers.py [--scale 10]

Each is read in a fresh process. The memory is that process's peak, with Python and the libraries in it.
"""

import argparse
import math
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from openpyxl import Workbook

from adapters.site_file import load_site
from adapters.tables.history import read_history
from adapters.tables.prices import read_price_file
from adapters.tables.tag_list import read_tag_list
from domain.site.tariff import PriceFileSection
from hydraulics.inp_file import open_network, parse_network
from service.setup.draft import draft_for
from service.setup.matching import use_known_tags
from service.studies.options import StudyOptions
from service.studies.study import open_study

ZONE = "Europe/Rome"


def moments(years: float, minutes: int) -> Iterator[datetime]:
    for step in range(round(years * 365 * 1440 / minutes)):
        yield datetime.fromtimestamp(1_420_070_400 + 60 * minutes * step, ZoneInfo(ZONE)).replace(tzinfo=None)


def flows(moment: datetime) -> list[float]:
    return [round(50 + 20 * math.sin(moment.toordinal() * 1.1 + moment.hour + moment.minute + k), 2) for k in range(5)]


def grid(nodes: int) -> str:
    side = math.isqrt(nodes)
    names = range(side * side)
    pipes = [(n, m) for n in names for m in (n + 1, n + side) if m in names and (m - n == side or n // side % 20 == 0)]
    return "\n".join([
        "[JUNCTIONS]", *(f"J{n} 0 {20 / nodes}" for n in names), "[RESERVOIRS]\nR 0\n[TANKS]\nT 40 2 0 4 20 0",
        "[PIPES]\nrise J0 T 10 400 120", *(f"L{n}-{m} J{n} J{m} 20 300 120" for n, m in pipes),
        "[PUMPS]\nP R J0 HEAD C\n[CURVES]\nC 40 45\n[CONTROLS]",
        "LINK P OPEN IF NODE T BELOW 1\nLINK P CLOSED IF NODE T ABOVE 3\n[OPTIONS]\nUnits LPS",
    ])  # fmt: skip


def write_cases(folder: Path, scale: float) -> Iterator[tuple[str, Callable[[Path], object], Path]]:
    def saved(name: str, lines: list[str]) -> Path:
        (folder / name).write_text("\n".join(lines), encoding="utf-8")
        return folder / name

    spans = (
        f'"{t:%d/%m/%Y %X} - {t + timedelta(minutes=15):%d/%m/%Y %X}","BZN|IT","{flows(t)[0]}"'
        for t in moments(scale, 15)
    )
    lines = ['"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)"', *spans]
    yield f"ENTSO-E prices, {len(lines) - 1:,} quarter hours", prices, saved("prices.csv", lines)
    lines = ["time,a,b,c,d,e", *(",".join(map(str, [t, *flows(t)])) for t in moments(scale, 15))]
    yield f"CSV history, {len(lines) - 1:,} rows of 5 series", history, saved("history.csv", lines)
    readings = (f"{t},FT{k},{flow},Good" for t in moments(scale / 5, 15) for k, flow in enumerate(flows(t)))
    lines = ["time,tag,value,quality", *readings]
    yield f"CSV history, {len(lines) - 1:,} rows of one reading", history, saved("readings.csv", lines)
    book = Workbook(write_only=True)
    page, rows = book.create_sheet(), [["time", *"abcde"], *([t, *flows(t)] for t in moments(scale, 60))]
    for row in rows:
        page.append(row)
    book.save(folder / "history.xlsx")
    yield f"xlsx history, {len(rows) - 1:,} rows of 5 series", history, folder / "history.xlsx"
    count = round(5000 * scale)
    lines = ["tag,description", *(f"Area{n % 50}.PT{n},Pressure at J{n}" for n in range(count))]
    yield f"Tag list of {count:,}, read and matched", tags, saved("tags.csv", lines)
    lines = [f'[[sensors]]\ntag = "ns=2;i={n}"\nnode = "J{n}"\nquantity = "pressure"' for n in range(count // 10)]
    yield f"Site file with {len(lines):,} sensors", load_site, saved("site.toml", lines)
    yield f"Network of {math.isqrt(3 * count) ** 2:,} nodes", open_network, saved("large.inp", [grid(3 * count)])
    yield f"{scale:g} days of today's operation, 1,024 nodes", Days(scale), saved("town.inp", [grid(1024)])


def prices(path: Path) -> object:
    return read_price_file(path, PriceFileSection(), ZONE)


def history(path: Path) -> object:
    return read_history(path, None, ZONE)


def tags(path: Path) -> object:
    network = parse_network(grid(100))
    return use_known_tags(draft_for(network), network, read_tag_list(path, "2"))


class Days(float):
    def __call__(self, path: Path) -> object:
        return open_study(StudyOptions(path, hours=24 * self), "plan")


def measure(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    began = time.process_time()
    read(path)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10, help="times the usual size")
    scale = parser.parse_args().scale
    print("| Input | File | CPU time | Peak memory |\n|---|---|---|---|")
    # Forked from a small server, so that a reader's peak does not count the memory used to write its file.
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool,
    ):
        for name, read, path in write_cases(Path(folder), scale):
            seconds, megabytes = pool.apply(measure, (read, path))
            print(f"| {name} | {path.stat().st_size / 1e6:.1f} MB | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
