"""False alarms, and the time to name a burst or a damaged pump, on plants that are not their model.

python -m benchmarks.alarms [false] [bursts] [incidents] [--records NAME,...] [--days N] [--seed N] [--cache DIR]

Each plant runs under its own controls, with 1% noise on its sensors, a scan every five minutes and an estimate every
hour. The estimator and the detectors start cold, and know only the drawn model. `batadal` is recorded hourly SCADA.
"""

import argparse
import copy
import csv
import pickle
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from adapters.plant.simulation import Plant
from benchmarks.sources import DATA
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint, Setting
from domain.clock import DAY, HOUR, WEEK, ModelClock
from domain.events import Event
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.diagnosis.diagnosis import Diagnosis
from estimation.diagnosis.districts import District
from estimation.diagnosis.leaks import LeakDetector
from estimation.diagnosis.suspicion import LEAK, PUMP
from estimation.readings.checks import ReadingChecker
from estimation.state.estimate import Estimate
from estimation.state.estimator import Estimator
from hydraulics.disturbances import Burst, Disturbances, Incident, PumpDamage
from hydraulics.inp_file import open_network
from hydraulics.network import Network, NodeKind
from hydraulics.simulator import Simulator
from hydraulics.zones import zone_demands
from service.site.installation import open_site
from tests.estimation.rig import sensor, usual_sensors

MODELS = {"ctown": "CTOWN.INP", "batadal": "CTOWN.INP", "net3": "Net3.inp", "richmond": "Richmond_skeleton.inp"}
RECORDS = "ctown-a", "ctown-b", "net3-a", "richmond-a", "batadal"
MONDAY = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
SCAN_EVERY = 300  # s
BURST_SHARE, DAMAGE_SHARE = 0.2, 0.1

Cycle = tuple[list[tuple[float, list[Reading]]], Estimate]  # the scans of an hour, and the estimate at its end


@cache
def setting(record: str) -> tuple[Site, Network, list[Actuator], ModelClock]:
    """Net3 and Richmond get the kinds of sensor that the metered C-Town site has."""
    network = open_network(DATA / "networks" / MODELS[record.split("-")[0]])
    pumps = [pump.id for pump in network.pumps]
    others = [link for link in network.switched_links if link not in pumps]
    if record.startswith(("ctown", "batadal")):
        site = open_site(DATA / "sites/ctown-metered.toml")[0]
    else:
        lowest = Simulator(network).replay(State(0.0), (), DAY, step=HOUR).lowest_pressures
        low_points = [
            n for n in np.argsort(lowest) if network.customers[n] and network.node_kinds[n] == NodeKind.JUNCTION
        ]
        sensors = [
            *usual_sensors(network),
            *(sensor("power", pump) for pump in pumps),
            *(sensor(quantity, link) for link in others for quantity in ("flow", "status")),
            *(sensor("pressure", network.node_ids[node]) for node in low_points[:7]),
        ]
        site = Site.model_validate({"sensors": list({each["tag"]: each for each in sensors}.values())})
    if record == "batadal":
        columns = next(csv.reader((DATA / "history/batadal-half-year.csv").read_text().splitlines()))
        site = site.model_copy(update={"sensors": tuple(s for s in site.sensors if s.tag.split("=")[-1] in columns)})
    clock = ModelClock("UTC", network.start_clock, None if record == "batadal" else MONDAY + network.start_clock)
    return site, network, [Actuator(link) for link in (*pumps, *others)], clock


def simulated(
    record: str, days: int, seed: int, incidents: Sequence[Incident] = (), swap_at: float = np.inf
) -> Iterator[Cycle]:
    """From `swap_at` seconds into the run, the estimator has the true file, as if it had all been learned at once."""
    site, network, actuators, clock = setting(record)
    real, start = open_network(DATA / f"plants/{record}.inp"), MONDAY + network.start_clock
    plant = Plant(
        real, start, actuators, site.sensors, Disturbances(seed, sensor_noise=0.01, incidents=tuple(incidents))
    )
    checker, estimator, estimate = ReadingChecker(site, network), Estimator(site, network, actuators, clock), None
    for second in range(0, days * DAY + 1, HOUR):
        scans = []
        for time in start + np.arange(max(second - HOUR + SCAN_EVERY, 0), second + 1, SCAN_EVERY):
            plant.advance_to(time)
            scans.append((plant.time, list(checker.check(plant.readings(), plant.time, estimate)[0])))
        if second - HOUR < swap_at <= second:
            estimator = Estimator(site, real, actuators, clock)
        switches = [*plant.applied(), *(Setpoint(plant.time, *each) for each in plant.settings().items())]
        estimate = estimator.estimate(plant.time, scans[-1][1], plant.settings(), switches, estimate)
        plant.forget()
        yield scans, replace(estimate, memory=None)


def recorded(days: int) -> Iterator[Cycle]:
    site, network, actuators, clock = setting("batadal")
    checker, estimator, estimate = ReadingChecker(site, network), Estimator(site, network, actuators, clock), None
    for row in islice(csv.DictReader((DATA / "history/batadal-half-year.csv").read_text().splitlines()), 24 * days):
        time = datetime.strptime(row["DATETIME"], "%d/%m/%y %H").replace(tzinfo=UTC).timestamp()
        values = [float(row[s.tag.split("=")[-1]]) / (1000 if s.quantity == "flow" else 1) for s in site.sensors]
        raw = [
            Reading(s.tag, s.element, s.quantity, value, time) for s, value in zip(site.sensors, values, strict=True)
        ]
        readings = list(checker.check(raw, time, estimate)[0])
        settings: dict[str, Setting] = {r.element: OPEN if r.value else CLOSED for r in raw if r.quantity == "status"}
        estimate = estimator.estimate(time, readings, settings, (), estimate)
        yield [(time, readings)], replace(estimate, memory=None)


def cycles(record: str, options: argparse.Namespace, incidents: Sequence[Incident] = ()) -> list[Cycle]:
    """The run, from the cache if it is there. The detectors do not act on the plant or on the estimate."""
    days = options.days or (182 if record == "batadal" else 21)
    name = f"{record}-{days}-{options.seed}-{len(incidents)}-{options.swap_day}.pickle"
    if options.cache and (options.cache / name).exists():
        return pickle.loads((options.cache / name).read_bytes())
    swap_at = options.swap_day * DAY
    run = list(recorded(days) if record == "batadal" else simulated(record, days, options.seed, incidents, swap_at))
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)
        (options.cache / name).write_bytes(pickle.dumps(run))
    return run


def warnings_in(record: str, run: Sequence[Cycle], stricter: float) -> list[Event]:
    diagnosis, events = Diagnosis(*setting(record)[:3]), []
    diagnosis.leaks.threshold += stricter
    for scans, estimate in run:
        for scan in scans:
            diagnosis.scan(*scan)
        events += diagnosis.review(estimate)
    return [event for event in events if event.severity != "info"]


def false(record: str, options: argparse.Namespace) -> None:
    """Nothing is wrong, so every warning is false."""
    run = cycles(record, options)
    events, weeks = warnings_in(record, run, options.stricter), len(run) * HOUR / WEEK
    print(f"{record}: {len(events)} in {weeks:.1f} weeks, {dict(Counter(event.kind for event in events))}")
    for event in events:
        print(f"  day {(event.time - run[0][1].state.time) / DAY:.1f}: {event.message}")


def bursts(record: str, options: argparse.Namespace) -> None:
    """Add a constant flow to each metered district's inflow in turn, every so often from the third day on."""
    site, network, actuators, clock = setting(record)
    run, detector = cycles(record, options), LeakDetector(site, network, [each.link for each in actuators])
    detector.threshold += options.stricter
    delays, step = dict[str, list[float]](), 24 * (len(run) // 24 // 12) - 5
    start, shared = run[0][1].state.time, {id(each): each for each in (network, *detector.districts)}
    for hour, (scans, estimate) in enumerate(run[:-6]):
        for scan in scans:
            detector.scan(*scan)
        named = {each.subject for each in detector.review(estimate) if each.confirmed}
        for district in detector.districts if hour >= 48 and hour % step == 0 else ():
            if district.name not in named:
                uses = [
                    district.modelled_use(_real(record), clock.model_second(start) + s) for s in range(0, WEEK, HOUR)
                ]
                flow = options.share * float(np.mean(uses))
                delays.setdefault(district.name, []).append(
                    _delay(detector, district, flow, run[hour + 1 : hour + 7], shared)
                )
    for name, found in delays.items():
        shares = ", ".join(f"{np.mean(np.array(found) <= hours):.0%} in {hours} h" for hours in (2, 6))
        print(f"{record} {name}: {len(found)} bursts, {shares}")


@cache
def _real(record: str) -> Network:
    return setting(record)[1] if record == "batadal" else open_network(DATA / f"plants/{record}.inp")


def _delay(
    detector: LeakDetector, district: District, flow: float, run: Sequence[Cycle], shared: dict[int, object]
) -> float:
    """The hours until a copy of the detector names it. The water is metered on its way from the source."""
    detector, added = copy.deepcopy(detector, dict(shared)), dict[str, float]()
    supplied: District | None = district
    while supplied and (tag := next((t for t, sign in supplied.meters.items() if sign > 0 and t not in added), None)):
        added[tag] = flow
        supplied = next((each for each in detector.districts if each.meters.get(tag, 0) < 0), None)
    for hour, (scans, estimate) in enumerate(run, 1):
        for time, readings in scans:
            detector.scan(time, [replace(r, value=r.value + flow) if r.tag in added else r for r in readings])
        uses = {zone: use + flow * (zone == district.name) for zone, use in estimate.zone_uses.items()}
        found = detector.review(replace(estimate, zone_uses=uses))
        if any(each.confirmed and each.subject == district.name for each in found):
            return hour
    return np.inf


def incidents(record: str, options: argparse.Namespace) -> None:
    """In EPANET: each pump that runs is damaged at 02:00 on a night of its own, and then each zone has a burst."""
    if record == "batadal":
        return
    network, due = _real(record), list[Incident]()
    today = Simulator(network).replay(State(0.0), (), WEEK, step=HOUR)
    used = [
        pump.id for pump, hours in zip(network.pumps, today.durations @ today.pump_running, strict=True) if hours > DAY
    ]
    for night, pump in enumerate(used, 2):
        due.append(PumpDamage(pump, DAMAGE_SHARE, night * DAY + 2 * HOUR - network.start_clock))
    means, start = zone_demands(network, range(0, WEEK, HOUR)).mean(axis=0), (len(used) + 3) * DAY
    zones = [zone for zone in np.argsort(means) if means[zone] > 0.005]
    for number, zone in enumerate(zones):
        node = network.node_ids[np.flatnonzero(network.customers & (network.zones.of_node == zone))[0]]
        begins = start + number * 19 * HOUR
        due.append(Burst(node, options.share * means[zone], begins, begins + 12 * HOUR))
    days = int(due[-1].start // DAY) + 2
    run = cycles(record, argparse.Namespace(**{**vars(options), "days": days}), due)
    events, first = warnings_in(record, run, options.stricter), run[0][1].state.time
    keys = [*((PUMP, pump) for pump in used), *((LEAK, network.zones.names[zone]) for zone in zones)]
    for key, incident in zip(keys, due, strict=True):
        event = next(
            (e for e in events if (e.kind, e.subject) == key and 0 < e.time - first - incident.start < 2 * DAY), None
        )
        events = [each for each in events if each is not event]
        print(record, *key, f"{(event.time - first - incident.start) / HOUR:.0f} h" if event else "missed")
    for event in events:
        print(f"  false, day {(event.time - first) / DAY:.1f}: {event.message}")


def main() -> None:
    trials = {trial.__name__: trial for trial in (false, bursts, incidents)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="*", choices=[*trials, []], default=[])
    parser.add_argument("--records", default=",".join(RECORDS))
    parser.add_argument("--days", type=int, help="default: the whole of each record")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=BURST_SHARE, help="of a zone's mean demand, for a burst")
    parser.add_argument("--stricter", type=float, default=0.0, help="added to the leak test's threshold")
    parser.add_argument("--swap-day", type=float, default=np.inf, help="when the estimator is given the true file")
    parser.add_argument("--cache", type=Path, help="a folder of your own, in which to keep each run's estimates")
    options = parser.parse_args()
    for name in options.trials or trials:
        for record in options.records.split(","):
            trials[name](record, options)


if __name__ == "__main__":
    main()
