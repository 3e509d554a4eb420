"""One plan of C-Town with meters and with operating rules, as `bill.py` and the referee judge it.

    python benchmarks/demand_charges.py [--seeds 0 1] [--rounds N]

It needs the public data, `bill.py` and `referee.py` in ../shared. Each plan's time is set beside that of the same site
with no demand charge and no rule, so run it alone on the machine.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"
SITES, NETWORK = SHARED / "data" / "sites", SHARED / "data" / "networks" / "CTOWN.INP"
START = ["--start", "2025-07-07"]


def judged(script: str, *arguments: object) -> dict:
    command = [sys.executable, SHARED / script, *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)


def without_terms(folder: Path) -> Path:
    text = re.sub(r"(?m)^demand_charges.*$", "", (SITES / "ctown-billed.toml").read_text())
    (site := folder / "energy-only.toml").write_text(text.replace("../networks/CTOWN.INP", NETWORK.as_posix()))
    return site


def row(site: Path, judge_as: Path, seed: int, rounds: int | None, out: Path) -> str:
    command = [sys.executable, "-m", "service", "plan", site, "--end", "baseline", *START, "--out", out]
    command += ["--seed", str(seed), *(["--rounds", str(rounds)] if rounds else [])]
    began = time.monotonic()
    subprocess.run(command, stdout=subprocess.DEVNULL)
    seconds = time.monotonic() - began
    schedule, summary = out / "schedule.csv", json.loads((out / "summary.json").read_text())
    own, bill = (judged("bill.py", each, schedule, *START) for each in (site, judge_as))
    referee = judged("referee.py", NETWORK, schedule, "--max-starts", 4, "--min-pressure", 20, "--end", "baseline")
    cost, faults = bill["schedule"], [*bill["faults"], *referee["faults"]]
    off = abs(summary["cost"] / own["schedule"]["cost"] - 1)
    figures = f"{cost['energy']:.1f} | {cost['demand']:.1f} | {bill['saving_percent']:.1f}% | {off:.3%}"
    return f"| {site.stem} | {seed} | {figures} | {'; '.join(faults) or 'none'} | {seconds:.1f} |"


def main() -> None:
    ask = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    ask.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    ask.add_argument("--rounds", type=int, help="in place of the usual time")
    args = ask.parse_args()
    billed, ruled = SITES / "ctown-billed.toml", SITES / "ctown-ruled.toml"
    print("| site | seed | energy | demand | saving | summary off by | faults | seconds |", "|---" * 8 + "|", sep="\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed in args.seeds:
            for site, judge_as in ((billed, billed), (ruled, ruled), (without_terms(folder), billed)):
                print(row(site, judge_as, seed, args.rounds, folder / f"{site.stem}-{seed}"), flush=True)


if __name__ == "__main__":
    main()
