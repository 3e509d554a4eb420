"""The cases of Sankar et al. (2015) in closed loop, how much they hang on our inputs, and a district short of water.

python -m benchmarks.equitable [paper] [sensitivity] [district]
"""

import re
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.scarce_district import write_district
from hydraulics.disturbances import Disturbances
from service.studies.options import StudyOptions
from service.studies.outcome import Outcome
from service.studies.simulation.run import simulate
from service.studies.simulation.scenario import Scenario

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "scarce-water"
NONE = Disturbances()


def timed(scenario: Scenario) -> Outcome:
    """With the CPU seconds a cycle as `cpu`. They include the estimator and the simulated plant."""
    began = time.process_time()
    outcome = simulate(scenario)
    return replace(outcome, extra={**outcome.extra, "cpu": (time.process_time() - began) / outcome.extra["cycles"]})


def run_example(
    horizon: int,
    demand: float = 3,
    storage: bool = True,
    outlets: float = 1,
    roughness: float = 130,
    valves: float = 1,
    swing: float = 1,
    reserve: float = 15,
    min_pressure: float = 2,
    disturbances: Disturbances = NONE,
) -> Outcome:
    """A day of the example. `outlets`, `valves` (their loss) and `swing` (of demand about its mean) are factors."""
    site, network = (EXAMPLE / "site.toml").read_text(), (EXAMPLE / "network.inp").read_text()
    site = re.sub(r"(?<=outlet_lps = )\S+", lambda found: str(outlets * float(found[0])), site)
    site = site.replace(
        "[[equitable.consumers]]", f"[equitable]\nreserve_percent = {reserve}\n[[equitable.consumers]]", 1
    )
    site = site.replace("min_pressure_m = 2", f"min_pressure_m = {min_pressure}")
    if not storage:
        site = re.sub(r'tank_\w+ = .*\n|\[\[sensors]]\ntag = .*\nnode = "\w+\.tank"\n.*\n', "", site)
    network = re.sub(r"(?<=Demand Multiplier) +3", f" {demand}", network)
    network = re.sub(r" 130$", f" {roughness}", network, flags=re.MULTILINE)
    network = re.sub(r"(?<=TCV) +(\S+)", lambda found: f" {valves * float(found[1])}", network)
    for line in re.findall(r"^ town .*", network, re.MULTILINE):
        network = network.replace(line, " town " + " ".join(f"{1 + swing * (float(x) - 1)}" for x in line.split()[1:]))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "network.inp").write_text(network)
        Path(folder, "site.toml").write_text(site)
        return timed(Scenario(StudyOptions(Path(folder, "site.toml")), disturbances, horizon=f"{horizon} h"))


def shortfalls(outcome: Outcome) -> np.ndarray:
    return np.array([100 * (1 - row["consumed_m3"] / row["demanded_m3"]) for row in outcome.extra["consumers"]])


def percents(values: np.ndarray) -> str:
    return " | ".join(f"{value:.2f}%" for value in values)


def paper() -> None:
    print("| case | horizon | short at 5 | short at 11 | CPU a step |")
    for name, horizon, changes in (
        ("enough water", 1, {"demand": 1}),
        ("enough water", 5, {"demand": 1}),
        ("tripled, no storage", 1, {"storage": False}),
        ("tripled", 1, {}),
        ("tripled", 5, {}),
    ):
        outcome = run_example(horizon, **changes)
        step, faults = outcome.extra["cpu"], [fault.message for fault in outcome.run.violations]
        print(f"| {name} | {horizon} h | {percents(shortfalls(outcome))} | {step:.2f} s |", *faults)
    disturbed = [Disturbances(seed, demand_error=0.05, sensor_noise=0.05) for seed in range(5)]
    for min_pressure in (2, 0):
        outcomes = [run_example(5, demand=1, min_pressure=min_pressure, disturbances=each) for each in disturbed]
        worst = percents(np.max([*map(shortfalls, outcomes)], axis=0))
        lowest = min(outcome.replay.tank_levels[60:].min() for outcome in outcomes)
        print(
            f"| disturbed, {min_pressure} m, worst of 5 seeds | 5 h | {worst} | lowest after an hour {lowest:.2f} m |"
        )


def sensitivity() -> None:
    print("| input | 1 h: short at 5 | at 11 | 5 h: short at 5 | at 11 | cut at 5 | at 11 |")
    for name, values in (
        ("outlets", (0.95, 1.05)),
        ("roughness", (100, 150)),
        ("valves", (0.748, 2)),  # the first reads Cv as m3/h at 1 bar
        ("swing", (0.8, 1.2)),
        ("reserve", (0, 30)),
    ):
        for value in values:
            near, far = (shortfalls(run_example(horizon, **{name: value})) for horizon in (1, 5))
            print(f"| {name} {value} | {percents(near)} | {percents(far)} | {percents(100 * (1 - far / near))} |")


def district() -> None:
    print("| valves | objective | worst share | valves open | of all demand | CPU a step |")
    for objective, valve_each in (("worst-share", True), ("shortfall", True), ("worst-share", False)):
        with tempfile.TemporaryDirectory() as folder:
            outcome = timed(Scenario(StudyOptions(write_district(Path(folder), objective, valve_each), hours=24)))
        summary, replay = outcome.extra, outcome.replay
        shares = summary["worst_share"], summary["baseline_worst_share"]
        total = (replay.supplied @ replay.durations) / (replay.demand @ replay.durations)
        cells = percents(100 * np.array([*shares, total]))
        faults = [fault.message for fault in outcome.run.violations]
        print(f"| {len(outcome.actuators)} | {objective} | {cells} | {summary['cpu']:.2f} s |", *faults)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, sensitivity, district)}
    for name in sys.argv[1:] or parts:
        parts[name]()
