"""How well `plug-and-play` learns, what it saves beside `slp`, and what the turnover limit does to the water's age.

python -m benchmarks.plug_and_play [chains] [learning] [saving] [age]
"""

import sys
import tempfile
from pathlib import Path
from shutil import copytree

import numpy as np

from controllers.plug_and_play.least_squares import RecursiveLeastSquares
from controllers.plug_and_play.pressure_model import TERMS, fit_pressure, pressure_terms
from domain.clock import DAY, HOUR
from domain.state import State
from hydraulics.disturbances import Disturbances
from hydraulics.water_age import STEP, tank_water_ages
from service.studies.options import StudyOptions
from service.studies.outcome import Outcome
from service.studies.simulation.run import simulate
from service.studies.simulation.scenario import Scenario

ROOT = Path(__file__).resolve().parents[1]
TOWN = ROOT / "examples" / "small-town"
RICHMOND = ROOT.parent / "shared" / "data" / "networks" / "Richmond_Pruned_TriggerLevels.inp"
DRIVE = '[[actuators]]\ntag = "ns=2;s=P1.Flow"\nlink = "P1"\nkind = "flow"\nunit = "m3/h"\nmin = 15\nmax = 130\n\n'
NONE = Disturbances()


def chain_error(random: np.random.Generator, most_demand: float) -> float:
    """The largest error on one random chain, over its largest pressure drop (equations 5 and 6)."""
    nodes = random.integers(1, 51)
    drawn_before = np.append(0, np.cumsum(random.dirichlet(np.ones(nodes))))
    resistances = random.uniform(size=nodes + 1)
    top = 100 / HOUR
    resistances *= 10.2 / resistances.sum() / top**2  # a bar at 100 m3/h

    def drops(flows: np.ndarray, demands: np.ndarray) -> np.ndarray:
        pipes = flows[:, None] - demands[:, None] * drawn_before
        return np.abs(pipes) * pipes @ resistances

    flows, demands = random.uniform(0, top, 500), random.uniform(0, most_demand / HOUR, 500)
    fit = fit_pressure(RecursiveLeastSquares.initial(TERMS), flows, demands, drops(flows, demands))
    flows, demands = (
        grid.ravel() for grid in np.meshgrid(np.linspace(0, top, 21), np.linspace(0, most_demand / HOUR, 21))
    )
    true = drops(flows, demands)
    return float(np.abs(pressure_terms(flows, demands) @ fit.parameters - true).max() / np.abs(true).max())


def run_town(
    days: float,
    method: str = "plug-and-play",
    drive: bool = False,
    turnover: float = 0,
    flat: bool = False,
    disturbances: Disturbances = NONE,
) -> Outcome:
    """The example, with hourly plans. With `drive`, one larger pump takes a flow setpoint in place of the two."""
    with tempfile.TemporaryDirectory() as folder:
        town = copytree(TOWN, Path(folder, "town"))
        site, plant, prices = town / "site.toml", town / "plant.inp", town / "prices.csv"
        text = site.read_text().replace("[plug_and_play]", f"[plug_and_play]\nmin_turnover_m3_per_day = {turnover}")
        if drive:
            text = text[: text.index("[[actuators]]")] + DRIVE + text[text.index("[[sensors]]") :]
            lines = plant.read_text().replace("curve  75  50", "curve  110  55").splitlines(keepends=True)
            plant.write_text("".join(line for line in lines if "LINK P2" not in line))
        if flat:
            prices.write_text("time,price\n00:00,0.2\n")
        site.write_text(text)
        return simulate(Scenario(StudyOptions(site, method, 24 * days), disturbances, period="1 h"))


def run_richmond(days: float, method: str = "plug-and-play", disturbances: Disturbances = NONE) -> Outcome:
    return simulate(Scenario(StudyOptions(RICHMOND, method, 24 * days), disturbances))


PLANTS = {
    "Richmond, pruned": run_richmond,
    "small town, two pumps": run_town,
    "small town, flow setpoint": lambda days, *method, **more: run_town(days, *method, drive=True, **more),
}


def faults(outcome: Outcome) -> list[str]:
    return [fault.message for fault in outcome.run.violations]


def chains() -> None:
    print("| demand up to | median | worst of 2,000 |")
    for most_demand in (50, 75, 100):
        random = np.random.default_rng(0)
        errors = 100 * np.array([chain_error(random, most_demand) for _ in range(2000)])
        print(f"| {most_demand} m3/h | {np.median(errors):.1f}% | {errors.max():.1f}% |")


def learning() -> None:
    print("| plant | errors | area after two days | level error | pressure error | phase at 48 h |")
    for name, run in PLANTS.items():
        for words, cases in (
            ("none", [NONE]),
            ("5% demand, 1% sensors", [Disturbances(seed, demand_error=0.05, sensor_noise=0.01) for seed in range(3)]),
        ):
            outcomes = [run(49 / 24, disturbances=case) for case in cases]
            true = float(outcomes[0].network.tanks[0].area(1.0))
            details = [outcome.run.details for outcome in outcomes]
            area = max(abs(100 * (each["tank_area_m2"] / true - 1)) for each in details)
            level, pressure = (max(each[f"{what}_error_percent"] for each in details) for what in ("level", "pressure"))
            phases = ", ".join({each["phase"] for each in details})
            print(f"| {name} | {words} | {area:.1f}% off | {level}% | {pressure}% | {phases} |", *faults(outcomes[0]))


def saving(methods: tuple[str, ...] = ("plug-and-play", "slp")) -> None:
    print("| plant | " + " | ".join(methods) + " |")
    for name, run in PLANTS.items():
        outcomes = [run(10, method) for method in methods]
        cells = [
            f"{100 * (1 - each.run.bill.cost / each.today.bill.cost):.1f}% {faults(each) or ''}" for each in outcomes
        ]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def age(days: int = 12) -> None:
    print("| limit | least turnover of a day | mean age on the last day | oldest | cost |")
    for limit in (0, 600):
        outcome = run_town(days, drive=True, turnover=limit, flat=True)
        run, replay = outcome.run, outcome.replay
        ages = tank_water_ages(outcome.network, outcome.actuators, State(run.start), run.setpoints, days * DAY)
        onward = replay.tank_inflows[:, 0] + (second := replay.demand * 11 / 51)  # the second zone's part of demand
        by_day = np.bincount(replay.seconds[:-1] // DAY, (np.abs(onward) + second) * replay.durations / 2)
        last = ages[-DAY // STEP :]
        cells = f"{by_day[2:].min():.0f} m3 | {last.mean():.0f} h | {last.max():.0f} h | {run.bill.cost:.1f}"
        print(f"| {limit} m3 | {cells} |", *faults(outcome))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (chains, learning, saving, age)}
    for name in sys.argv[1:] or parts:
        parts[name]()
