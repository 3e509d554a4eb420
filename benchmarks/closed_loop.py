"""What is left of the saving in closed loop: a week by the referee, and five disturbed weeks by the plant's own bill.

    python benchmarks/closed_loop.py [--hours 168] [--seeds 5] [--only NAME ...] [--workers 2] [--out DIR]

`--seeds 0` leaves the disturbed runs out. L-TOWN-leaks runs for three days at most, and undisturbed only.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

from benchmarks.sources import DATA, JUDGE

TARIFF = ["--tariff", str(DATA / "prices/day-night.csv")]
CASES = {
    "Richmond_skeleton": ("Richmond_skeleton.inp", []),
    "Net3": ("Net3.inp", [*TARIFF, "--min-pressure", "20"]),
    "CTOWN": ("CTOWN.INP", [*TARIFF, "--min-pressure", "20"]),
    "L-TOWN-leaks": ("L-TOWN-leaks.inp", [*TARIFF, "--min-pressure", "10", "--water-price", "2"]),
}
ERRORS = ["--demand-error", "0.1", "--sensor-noise", "0.01", "--roughness-error", "0.1"]


def run(name: str, hours: float, seed: int | None, folder: Path) -> dict:
    """The run's summary, with its wall time and, if it is undisturbed, the referee's verdict."""
    file, options = CASES[name]
    network = str(DATA / "networks" / file)
    hours = min(hours, 72) if "--water-price" in options else hours
    flags = [*options, "--hours", str(hours), "--end", "priced", "--max-starts", "4"]
    errors = [] if seed is None else [*ERRORS, "--seed", str(seed)]
    out, began = folder / f"{name}-{seed or 'calm'}", time.monotonic()
    command = [sys.executable, "-m", "service", "simulate", network, "--out", out, *flags, *errors]
    said = subprocess.run(command, capture_output=True, text=True)
    if said.returncode > 1 or not (out / "summary.json").exists():
        sys.exit(f"{name} failed: {said.stderr}")
    summary = json.loads((out / "summary.json").read_text()) | {"wall": time.monotonic() - began}
    if seed is None:
        referee = [sys.executable, JUDGE, network, out / "schedule.csv", *flags]
        summary["verdict"] = json.loads(subprocess.run(referee, capture_output=True).stdout)
    return summary


def row(name: str, calm: dict, disturbed: list[dict]) -> str:
    verdict = calm["verdict"]
    cells = [name, f"{verdict['saving_percent']:.1f}%", "; ".join(verdict["faults"]) or "none"]
    cells += [f"{calm['wall']:.0f} s", f"{calm['median_cycle_seconds']:.2f} s", str(calm["guard_actions"])]
    if disturbed:
        savings = [each["saving_percent"] or 0.0 for each in disturbed]
        empty = sum(any("is empty" in fault["message"] for fault in each["violations"]) for each in disturbed)
        cells += [f"{mean(savings):.1f}% ({min(savings):.1f} to {max(savings):.1f})", f"{empty} of {len(disturbed)}"]
    return f"| {' | '.join(cells + ['', ''] * (not disturbed))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=float, default=168)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, help="keep each run's files here")
    args = parser.parse_args()
    print("| network | saved | faults | whole run | median cycle | guard acts | saved, disturbed | a tank empty |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(args.workers) as pool:
        runs = {
            name: [pool.submit(run, name, args.hours, seed, args.out or Path(scratch)) for seed in (None, *seeds)]
            for name in args.only
            for seeds in [range(1, 1 + args.seeds * ("--water-price" not in CASES[name][1]))]
        }
        for name, (calm, *disturbed) in runs.items():
            print(row(name, calm.result(), [each.result() for each in disturbed]), flush=True)


if __name__ == "__main__":
    main()
