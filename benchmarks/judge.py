"""Judge a schedule in plain EPANET, beside the network file's own operation.

    python benchmarks/judge.py NETWORK.inp SCHEDULE.csv [--tariff T.csv] [--min-pressure [NODE=]M] [--max-starts N] ...

It takes nothing from Watermaster but the place of EPANET's library. It prints JSON, and exits with 1 on a fault.
A link that the schedule names loses its controls, its rules and its speed pattern. `--tariff` is a daily table of
`time,price`. `--end` is as for `watermaster plan`. Demand charges and operating rules are not judged.
"""

import argparse
import csv
import json
import os
import sys
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_long, c_void_p, create_string_buffer
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hydraulics.epanet_library import c_path, load_library

DAY, HOUR = 86400, 3600
PRESSURE_SLACK, LEVEL_SLACK, EMPTY = 0.1, 0.02, 0.001  # m
NO_SOURCE = -100.0  # m; EPANET gives a node that is cut off a hugely negative pressure
# From epanet2_enums.h
NODES, LINKS, CONTROLS, RULES = 0, 2, 5, 6
JUNCTION, TANK, PUMP, PRV, PSV, PBV, FCV = 0, 2, 2, 3, 4, 5, 6
ELEVATION, HEAD, MIN_LEVEL, TANK_VOLUME, EMITTER_FLOW, LEAK_FLOW, DEMAND_FLOW, FULL_DEMAND = (
    0,
    10,
    20,
    24,
    29,
    30,
    31,
    32,
)
STATUS, SETTING, ENERGY, SPEED_PATTERN, PUMP_STATE, PUMP_PRICE, PRICE_PATTERN = 11, 12, 13, 15, 16, 21, 22
DURATION, HYDRAULIC_STEP, PATTERN_STEP, PATTERN_START, REPORT_STEP, REPORT_START, START_CLOCK = 0, 1, 3, 4, 5, 6, 10
GLOBAL_PRICE, GLOBAL_PATTERN, UNBALANCED, PRESSURE_UNITS, PUMP_CLOSED, TIMER = 9, 10, 14, 25, 2, 2
VALVE_OPEN, VALVE_CLOSED = 1e10, -1e10
CFS = 0.028317
M3S_PER_FLOW = [
    CFS,
    CFS / 448.831,
    CFS / 0.64632,
    CFS / 0.5382,
    CFS / 1.9837,
    1e-3,
    1e-3 / 60,
    1e3 / DAY,
    1 / HOUR,
    1 / DAY,
    1,
]
M_PER_PRESSURE = [0.70344, 0.10202, 1.0, 10.2026, 0.3048]
FIRST_METRIC_FLOW = 5

Schedule = list[tuple[int, str, str]]


class Epanet:
    def __init__(self, path: Path) -> None:
        self._library, self._project = load_library(), c_void_p()
        self._library.EN_createproject(byref(self._project))
        self.call("open", c_path(path), os.devnull.encode(), b"")
        self.nodes, self.links = self.get("getcount", NODES), self.get("getcount", LINKS)

    def call(self, name: str, *arguments: object) -> None:
        if (code := getattr(self._library, f"EN_{name}")(self._project, *arguments)) > 100:
            sys.exit(f"EPANET error {code} in {name}")

    def get(self, name: str, *arguments: object, kind: type = c_int):
        self.call(name, *arguments, byref(result := kind()))
        return result.value

    def number(self, name: str, *arguments: object) -> float:
        return self.get(name, *arguments, kind=c_double)

    def all_nodes(self, quantity: int) -> np.ndarray:
        self.call("getnodevalues", quantity, values := (c_double * self.nodes)())
        return np.array(values)

    def name(self, of: str, index: int) -> str:
        self.call(f"get{of}id", index, text := create_string_buffer(64))
        return text.value.decode(errors="replace")

    def acted_on(self, rule: int) -> set[int]:
        counts = [c_int() for _ in range(3)]
        self.call("getrule", rule, *map(byref, counts), byref(c_double()))
        links = set()
        for branch, count in zip(("then", "else"), counts[1:], strict=True):
            for action in range(1, count.value + 1):
                self.call(f"get{branch}action", rule, action, byref(link := c_int()), byref(c_int()), byref(c_double()))
                links.add(link.value)
        return links


@dataclass
class Run:
    """Rows are hydraulic steps, in SI units."""

    seconds: np.ndarray  # (steps + 1,)
    levels: dict[str, np.ndarray]  # (steps + 1,), above the tank's minimum
    running: dict[str, np.ndarray]
    prices: np.ndarray  # the pumps' mean, per kWh
    lowest: dict[str, float]  # pressure, at each customer and each named node
    totals: dict[str, float]

    def empty_seconds(self, tank: str) -> float:
        return float(np.diff(self.seconds) @ (self.levels[tank][:-1] <= EMPTY))

    def most_starts(self, pump: str) -> int:
        """In one day of the run. A run of a single day counts as if it were repeated."""
        on = self.running[pump]
        before = np.r_[on[-1] if self.seconds[-1] <= DAY else on[0], on[:-1]]
        return int(np.bincount(self.seconds[:-1][on & ~before] // DAY, minlength=1).max())


def apply_schedule(epanet: Epanet, schedule: Schedule) -> dict[int, list[int]]:
    """Add it as timer controls. Returns the links that close at each second."""
    index = {name: epanet.get("getlinkindex", name.encode()) for _, name, _ in schedule}
    for control in reversed(range(1, epanet.get("getcount", CONTROLS) + 1)):
        link, others = c_int(), (c_double(), c_int(), c_double())
        epanet.call("getcontrol", control, byref(c_int()), byref(link), *map(byref, others))
        if link.value in index.values():
            epanet.call("deletecontrol", control)
    for rule in reversed(range(1, epanet.get("getcount", RULES) + 1)):
        if epanet.acted_on(rule).intersection(index.values()):
            epanet.call("deleterule", rule)
    per_metre = 1 / M_PER_PRESSURE[int(epanet.number("getoption", PRESSURE_UNITS))]
    factors = {PRV: per_metre, PSV: per_metre, PBV: per_metre, FCV: 1e-3 / M3S_PER_FLOW[epanet.get("getflowunits")]}
    closures: dict[int, list[int]] = {}
    for second, name, setting in sorted(schedule, key=lambda row: row[0]):
        link, kind = index[name], epanet.get("getlinktype", index[name])
        if kind == PUMP:
            epanet.call("setlinkvalue", link, SPEED_PATTERN, c_double(0))
        if setting in ("open", "closed"):
            value = (VALVE_CLOSED, VALVE_OPEN)[setting == "open"] if kind > PUMP else float(setting == "open")
        else:
            value = float(setting) * factors.get(kind, 1.0)
        epanet.get("addcontrol", TIMER, link, c_double(value), 0, c_double(second))
        if setting == "closed":
            closures.setdefault(second, []).append(link)
    return closures


def price_list(epanet: Epanet, pumps: list[int], tariff: Path | None) -> Callable[[int], np.ndarray]:
    """From a second of the run to each pump's price per kWh."""
    clock, step, offset = (
        epanet.get("gettimeparam", k, kind=c_long) for k in (START_CLOCK, PATTERN_STEP, PATTERN_START)
    )
    if tariff:
        with tariff.open(encoding="utf-8-sig") as file:
            rows = [(*map(int, row["time"].split(":")[:2]), float(row["price"])) for row in csv.DictReader(file)]
        by_minute = np.full(DAY // 60, max(rows)[2])
        for hour, minute, price in sorted(rows):
            by_minute[60 * hour + minute :] = price
        return lambda second: np.full(len(pumps), by_minute[(second + clock) % DAY // 60])
    own = []
    for pump in pumps:
        price = epanet.number("getlinkvalue", pump, PUMP_PRICE) or epanet.number("getoption", GLOBAL_PRICE)
        pattern = int(epanet.number("getlinkvalue", pump, PRICE_PATTERN) or epanet.number("getoption", GLOBAL_PATTERN))
        periods = range(1, epanet.get("getpatternlen", pattern) + 1) if pattern else ()
        own.append([price * epanet.number("getpatternvalue", pattern, period) for period in periods] or [price])
    return lambda second: np.array([rates[(second + offset) // step % len(rates)] for rates in own])


def run(args: argparse.Namespace, schedule: Schedule, named: set[str]) -> Run:
    epanet, end = Epanet(args.network), round(args.hours * HOUR)
    epanet.call("setoption", UNBALANCED, c_double(10))
    for parameter, seconds in (
        (DURATION, end),
        (REPORT_START, 0),
        (REPORT_STEP, args.step),
        (HYDRAULIC_STEP, args.step),
    ):
        epanet.call("settimeparam", parameter, c_long(seconds))
    closures, units = apply_schedule(epanet, schedule), epanet.get("getflowunits")
    length, flow = 1.0 if units >= FIRST_METRIC_FLOW else 0.3048, M3S_PER_FLOW[units]
    kinds = np.array([epanet.get("getnodetype", node + 1) for node in range(epanet.nodes)])
    names = [epanet.name("node", node + 1) for node in range(epanet.nodes)]
    pumps = [link for link in range(1, epanet.links + 1) if epanet.get("getlinktype", link) == PUMP]
    tanks, junctions, prices_at = kinds == TANK, kinds == JUNCTION, price_list(epanet, pumps, args.tariff)
    elevations, minimums = epanet.all_nodes(ELEVATION), length * epanet.all_nodes(MIN_LEVEL)[tanks]
    lowest, customers = np.full(epanet.nodes, np.inf), np.isin(names, [*named])
    seconds, levels, running, prices, rates, volumes = [0], [], [], [], [], []
    epanet.call("openH")
    epanet.call("initH", 0)
    while True:
        for link in closures.get(seconds[-1], ()):  # a control cannot close a link that a full tank has shut
            epanet.call("setlinkvalue", link, STATUS, c_double(0))
        epanet.get("runH", kind=c_long)
        pressures = length * (epanet.all_nodes(HEAD) - elevations)
        levels.append(pressures[tanks] - minimums)
        volumes.append(length**3 * epanet.all_nodes(TANK_VOLUME)[tanks].sum())
        if seconds[-1] >= end:
            break
        drawing, cut_off = junctions & (epanet.all_nodes(FULL_DEMAND) > 0), pressures < NO_SOURCE
        lowest, customers = np.where(cut_off, lowest, np.minimum(lowest, pressures)), customers | drawing
        power, price = np.array([epanet.number("getlinkvalue", pump, ENERGY) for pump in pumps]), prices_at(seconds[-1])
        leakage = flow * (epanet.all_nodes(EMITTER_FLOW) + epanet.all_nodes(LEAK_FLOW))[junctions].sum()
        supply = flow * epanet.all_nodes(DEMAND_FLOW)[drawing].sum()
        rates.append([power.sum() / HOUR, power @ price / HOUR, supply, leakage, (drawing & cut_off).any()])
        running.append([epanet.number("getlinkvalue", pump, PUMP_STATE) != PUMP_CLOSED for pump in pumps])
        prices.append(price.mean() if pumps else 0.0)
        seconds.append(seconds[-1] + epanet.get("nextH", kind=c_long))
    keys = "energy_kwh", "energy_cost", "supplied_m3", "leakage_m3", "cut_off_seconds"
    totals = dict(zip(keys, (np.diff(seconds) @ np.array(rates, float)).tolist(), strict=True))
    totals["stored_m3"] = volumes[-1] - volumes[0]
    totals["cost"] = totals["energy_cost"] + args.water_price * totals["leakage_m3"]
    return Run(
        seconds=np.array(seconds),
        levels=dict(zip(np.array(names)[tanks].tolist(), np.array(levels).T, strict=True)),
        running={epanet.name("link", pump): on for pump, on in zip(pumps, np.array(running, bool).T, strict=True)},
        prices=np.array(prices),
        lowest={names[node]: float(lowest[node]) for node in np.flatnonzero(customers)},
        totals=totals,
    )


def faults(args: argparse.Namespace, limits: dict[str, float], scheduled: set[str], new: Run, today: Run) -> list[str]:
    """Unless `--end start`, what today's operation falls short in is allowed, but no more."""
    found, strict, general = [], args.end == "start", limits.get("", 0.0)
    for node, pressure in new.lowest.items():
        if pressure < (limit := limits.get(node, min(general, today.lowest.get(node, general)))) - PRESSURE_SLACK:
            found.append(f"node {node} falls to {pressure:.2f} m, under {limit:.2f} m")
    for tank, levels in new.levels.items():
        target = levels[0] if strict else today.levels[tank][-1]
        if args.end != "priced" and levels[-1] < target - LEVEL_SLACK:
            found.append(f"tank {tank} ends {target - levels[-1]:.2f} m short")
        if new.empty_seconds(tank) > (0 if strict else today.empty_seconds(tank)):
            found.append(f"tank {tank} is empty for {new.empty_seconds(tank):.0f} s")
    for pump in sorted(scheduled & new.running.keys()) if args.max_starts is not None else ():
        if new.most_starts(pump) > args.max_starts:
            found.append(f"pump {pump} starts {new.most_starts(pump)} times in a day")
    if new.totals["supplied_m3"] < 0.999 * today.totals["supplied_m3"]:
        found.append("customers get less water than today")
    if new.totals["cut_off_seconds"] > (0 if strict else today.totals["cut_off_seconds"]):
        found.append(f"customers are cut off for {new.totals['cut_off_seconds']:.0f} s")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", type=Path)
    parser.add_argument("schedule", type=Path)
    parser.add_argument("--tariff", type=Path)
    parser.add_argument("--water-price", type=float, default=0.0)
    parser.add_argument("--min-pressure", action="append", default=[])
    parser.add_argument("--max-starts", type=int)
    parser.add_argument("--end", choices=["start", "baseline", "priced"], default="start")
    parser.add_argument("--hours", type=float, default=24.0)
    parser.add_argument("--step", type=int, default=60)
    args = parser.parse_args()
    with args.schedule.open(encoding="utf-8-sig") as file:
        schedule = [(round(float(row["seconds"])), row["link"], row["setting"]) for row in csv.DictReader(file)]
    limits = {text.rpartition("=")[0]: float(text.rpartition("=")[2]) for text in args.min_pressure}
    today, new = (run(args, rows, {*limits}) for rows in ([], schedule))
    if args.end == "priced":  # at today's kWh per m3: a deficit at the dearest price, and a surplus at the cheapest
        deficit = today.totals["stored_m3"] - new.totals["stored_m3"]
        produced = sum(today.totals[key] for key in ("supplied_m3", "leakage_m3", "stored_m3"))
        price = today.prices.max() if deficit > 0 else today.prices.min()
        new.totals["cost"] += deficit * price * today.totals["energy_kwh"] / produced
    saving = round(100 * (1 - new.totals["cost"] / today.totals["cost"]), 2) if today.totals["cost"] else None
    found = faults(args, limits, {link for _, link, _ in schedule}, new, today)
    print(
        json.dumps(
            {"baseline": today.totals, "schedule": new.totals, "saving_percent": saving, "faults": found}, indent=1
        )
    )
    sys.exit(1 if found else 0)


if __name__ == "__main__":
    main()
