"""How much of the saving is kept on plants that are ten years older than their models, by the referee.

    python -m benchmarks.learning weeks [--only PLANT ...] [--runs learning true-file drawn] [--hours 168] [--out DIR]
    python -m benchmarks.learning calibrate [--times 10]

`weeks` simulates each plant from a cold start: with learning, given its true file, and on the drawn file alone.
`calibrate` compares what is fitted to `ctown-a.csv` with the plant that it was recorded on.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import watermaster
from benchmarks.sources import DATA, JUDGE
from domain.clock import DAY, HOUR
from domain.state import State
from hydraulics.inp_file import open_network
from hydraulics.network import Network, NodeKind
from hydraulics.simulator import Simulator
from hydraulics.zones import zone_demands
from service.studies.calibration.run import calibrate_history, open_history

PLANTS = {
    "ctown-a": ("CTOWN.INP", "plants/ctown-a.inp"),
    "ctown-b": ("CTOWN.INP", "plants/ctown-b.inp"),
    "net3-a": ("Net3.inp", "plants/net3-a.inp"),
    "richmond-a": ("Richmond_skeleton.inp", "plants/richmond-a.inp"),
    "ctown": ("CTOWN.INP", "networks/CTOWN.INP"),  # where the model is true
}
RUNS = "learning", "true-file", "drawn"
PRESSURES = {"CTOWN.INP": ["15", "J297=2", "J221=2", "J494=9"], "Net3.inp": ["20"], "Richmond_skeleton.inp": ["0"]}
LOGGERS = 4  # at the customers with the least pressure


def site_text(model: str) -> str:
    """Metered C-Town, or another network with the same kinds of sensor."""
    if model == "CTOWN.INP":
        return (DATA / "sites/ctown-metered.toml").read_text().replace('"../', f'"{DATA.as_posix()}/')
    network = open_network(DATA / "networks" / model)
    pumps = [pump.id for pump in network.pumps]
    lowest = Simulator(network).replay(State(0.0), (), DAY, step=300).lowest_pressures
    low_points = [node for node in np.argsort(lowest) if network.customers[node]][:LOGGERS]
    beside = [
        node for node in network.link_ends[network.pump_links].flat if network.node_kinds[node] == NodeKind.JUNCTION
    ]
    links = list(dict.fromkeys([*pumps, *network.switched_links]))
    sensors = [
        *(("node", tank.id, "level") for tank in network.tanks),
        *(("link", link, quantity) for link in links for quantity in ("flow", "status")),
        *(("link", pump, "power") for pump in pumps),
        *(("node", network.node_ids[node], "pressure") for node in dict.fromkeys([*beside, *low_points])),
    ]
    return "\n".join(
        [
            f'network = "{DATA.as_posix()}/networks/{model}"',
            "sensors = [",
            *(
                f'{{ tag = "ns=2;s={what}_{name}", {kind} = "{name}", quantity = "{what}" }},'
                for kind, name, what in sensors
            ),
            "]",
            "actuators = [",
            *(f'{{ tag = "ns=2;s=Run_{link}", link = "{link}" }},' for link in links),
            "]",
            f'[control]\nperiod = "60 min"\n[tariff]\nfile = "{DATA.as_posix()}/prices/day-night.csv"',
            f"[limits]\nmin_pressure_m = {PRESSURES[model][0]}\nmax_starts_per_day = 6\ntank_reserve_percent = 0\n",
        ]
    )


def week(name: str, run: str, hours: float, folder: Path, time_limit: float | None) -> dict:
    """The referee's verdict on the plant's file, with the kinds of the run's alarms and its CPU time."""
    model, plant = PLANTS[name][0], DATA / PLANTS[name][1]
    text = site_text(model)
    if run == "true-file":
        text = text.replace(f"{DATA.as_posix()}/networks/{model}", plant.as_posix())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text(text + "\n[estimation]\nlearning = false\n" * (run != "learning"))
    began = time.process_time()
    watermaster.simulate(folder / "site.toml", plant=plant, hours=hours, out=folder, time_limit=time_limit)
    seconds = time.process_time() - began
    limits = ["--max-starts=6", *(f"--min-pressure={each}" for each in PRESSURES[model])]
    judged = [plant, folder / "schedule.csv", f"--hours={hours}", "--tariff", DATA / "prices/day-night.csv"]
    said = subprocess.run([sys.executable, JUDGE, *judged, "--end=priced", *limits], capture_output=True)
    events = json.loads((folder / "summary.json").read_text())["events"]
    alarms = [event["kind"] for event in events if event["severity"] == "alarm"]
    verdict = json.loads(said.stdout) | {"alarms": alarms, "cpu_seconds": round(seconds)}
    (folder / "referee.json").write_text(json.dumps(verdict, indent=2))
    return verdict


def weeks(args: argparse.Namespace, root: Path) -> None:
    print("| plant | run | saved | faults | alarms | CPU s |\n" + "|---" * 6 + "|")
    for name in args.only:
        for run in args.runs:
            verdict = week(name, run, args.hours, root / f"{name}-{run}", args.time_limit)
            kinds, faults = verdict["alarms"], "; ".join(verdict["faults"]) or "none"
            alarms = ", ".join(f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))) or "none"
            cells = name, run, f"{verdict['saving_percent']:.1f}%", faults, alarms, verdict["cpu_seconds"]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def repeated(history: Path, times: int, file: Path) -> Path:
    """A fortnight's export, so many times over."""
    header, *rows = history.read_text().splitlines()
    stamps = {stamp: datetime.fromisoformat(stamp) for stamp in {row.partition(",")[0] for row in rows}}
    with file.open("w") as opened:
        opened.write(header + "\n")
        for turn in range(times):
            moved = {stamp: moment + timedelta(days=14 * turn, minutes=15 * turn) for stamp, moment in stamps.items()}
            opened.writelines(f"{moved[row[:19]]}{row[19:]}\n" for row in rows)
    return file


def operation(network: Network) -> tuple[float, float]:
    """The kWh per m3 supplied, and the m3 a day, over a fortnight under the file's own controls."""
    run = Simulator(network).replay(State(0.0), (), 14 * DAY, step=300)
    daily = HOUR * zone_demands(network, range(0, 14 * DAY, HOUR)).sum() / 14
    pumped = daily * 14 + network.stored(run.tank_levels[-1]) - network.stored(run.tank_levels[0])
    return float(run.durations @ run.pump_power.sum(axis=1)) / HOUR / pumped, float(daily)


def calibration(args: argparse.Namespace, root: Path) -> None:
    site, history = DATA / "sites/ctown-metered.toml", DATA / "history/ctown-a.csv"
    began = time.process_time()
    model = calibrate_history(open_history(site, history))
    print(f"14 days: {time.process_time() - began:.0f} s of CPU")
    real = open_network(DATA / "plants/ctown-a.inp")
    print("| pump | head, as drawn | calibrated | efficiency in points, as drawn | calibrated |\n" + "|---" * 5 + "|")
    for drawn, fitted, true in zip(model.history.network.pumps, model.network.pumps, real.pumps, strict=True):
        if fit := model.calibration.heads.get(drawn.id):
            flow = fit.duty_flow
            heads = (f"{each.head(flow) / true.head(flow) - 1:+.1%}" for each in (drawn, fitted))
            points = (f"{100 * (each.efficiency(flow) - true.efficiency(flow)):+.1f}" for each in (drawn, fitted))
            print("| " + " | ".join([drawn.id, *heads, *points]) + " |")
    truth = np.array(operation(real))
    for label, network in (("as drawn", model.history.network), ("calibrated", model.network)):
        intensity, volume = np.array(operation(network)) / truth - 1
        print(f"{label}: kWh per m3 {intensity:+.1%}, daily volume {volume:+.1%}")
    if args.times > 1:
        longer, began = repeated(history, args.times, root / "longer.csv"), time.process_time()
        calibrate_history(open_history(site, longer))
        print(f"{14 * args.times} days: {time.process_time() - began:.0f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trial", choices=["weeks", "calibrate"])
    parser.add_argument("--only", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--hours", type=float, default=168)
    parser.add_argument("--time-limit", type=float, help="seconds for each plan; raise it on a busy machine")
    parser.add_argument("--times", type=int, default=10, help="how many times longer the second history is")
    parser.add_argument("--out", type=Path, help="keep each run's files here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (weeks if args.trial == "weeks" else calibration)(args, args.out or Path(scratch))


if __name__ == "__main__":
    main()
