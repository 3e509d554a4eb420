"""The planner on the benchmark networks, as the referee judges it.

    python benchmarks/planner.py [--only NAME ...] [--others]

It needs the public networks: see download.py. Run it alone on the machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.sources import DATA, JUDGE
from controllers.verification import replay_problem
from hydraulics.simulator import Simulator
from service.studies.options import EndChoice, StudyOptions
from service.studies.study import Study, open_study

NETWORKS = DATA / "networks"
DAY_NIGHT = DATA / "prices" / "day-night.csv"


@dataclass(frozen=True)
class Case:
    file: str
    starts: int = 4
    end: str = "baseline"
    day_night: bool = True
    pressures: tuple[str, ...] = ()
    water_price: float = 0

    @property
    def name(self) -> str:
        return Path(self.file).stem

    def flags(self, end: str | None = None) -> list[str]:
        flags = ["--max-starts", str(self.starts), "--end", end or self.end, "--water-price", str(self.water_price)]
        flags += ["--tariff", str(DAY_NIGHT)] * self.day_night
        return flags + [word for limit in self.pressures for word in ("--min-pressure", limit)]

    def study(self) -> Study:
        options = StudyOptions(
            NETWORKS / self.file,
            end=EndChoice(self.end),
            tariff=DAY_NIGHT if self.day_night else None,
            water_price=self.water_price,
            min_pressure=list(self.pressures),
            max_starts=self.starts,
        )
        return open_study(options, "plan")


CASES = (
    Case("van_zyl.inp", 3, "start", day_night=False),
    Case("Anytown_modified.inp", 3, "start", day_night=False, pressures=("90=51", "55=42", "170=30")),
    Case("Richmond_skeleton.inp", day_night=False),
    Case("Net3.inp", pressures=("20",)),
    Case("CTOWN.INP", pressures=("20",)),
    Case("L-TOWN-leaks.inp", pressures=("10",), water_price=2),
    Case("Net6.inp", pressures=("20",)),
    Case("NJ1.inp", pressures=("20",)),
)


def referee(case: Case, schedule: Path, end: str | None = None) -> dict:
    command = [sys.executable, JUDGE, NETWORKS / case.file, schedule, *case.flags(end)]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)


def plan(case: Case) -> dict:
    """Run the whole command with its default settings, and have its schedule judged."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "said").open("w+") as said:
        command = [sys.executable, "-m", "service", "plan", NETWORKS / case.file, "--out", folder, *case.flags()]
        began = time.monotonic()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=said).pid, 0)
        result = {"seconds": time.monotonic() - began, "exit": os.waitstatus_to_exitcode(status)}
        said.seek(0)
        result |= {"megabytes": usage.ru_maxrss / 1024, "said": " ".join(said.read().split())}
        if result["exit"] < 2:
            summary = json.loads(Path(folder, "summary.json").read_text())
            result |= {"summary": summary, **referee(case, Path(folder, "schedule.csv"), summary["end_rule"])}
        return result


def plain_day_seconds(case: Case) -> float:
    """One EPANET day of today's operation, at the referee's 60 s step."""
    study = case.study()
    simulator, began = Simulator(study.network), time.process_time()
    replay_problem(simulator, study.problem, ())
    return time.process_time() - began


def verdict(result: dict) -> str:
    if "schedule" not in result:
        return f"exit {result['exit']}"
    usable = not result.get("summary", {}).get("no_baseline") and result["saving_percent"] is not None
    saving = f" ({result['saving_percent']:.1f}%)" if usable else ""
    return f"{result['schedule']['cost']:,.1f}{saving}" + f", {len(result['faults'])} faults" * bool(result["faults"])


def main() -> None:
    ask = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    ask.add_argument("--only", nargs="+", metavar="NAME")
    ask.add_argument("--others", action="store_true", help="every other network, under the day/night tariff")
    args = ask.parse_args()
    cases = list(CASES)
    if args.others:
        cases = [Case(path.name) for path in sorted(NETWORKS.iterdir()) if all(path.name != c.file for c in CASES)]
    cases = [case for case in cases if not args.only or case.name in args.only]

    print("| network | today | planner | summary off by | seconds | EPANET days | MB |", "|---" * 7 + "|", sep="\n")
    for case in cases:
        result = plan(case)
        seconds = result["seconds"]
        if "schedule" in result:
            cost, today = result["schedule"]["cost"], result["baseline"]["cost"]
            off = abs(result["summary"]["cost"] - cost) / (abs(cost) or 1)
            figures = f"{seconds:.1f} | {seconds / plain_day_seconds(case):.0f} | {result['megabytes']:.0f}"
            print(f"| {case.name} | {today:,.1f} | {verdict(result)} | {off:.3%} | {figures} |", flush=True)
        if result["exit"] or result["faults"]:
            print(f"{case.name}: exit {result['exit']}", result.get("faults", ""), result["said"][:600], flush=True)


if __name__ == "__main__":
    main()
