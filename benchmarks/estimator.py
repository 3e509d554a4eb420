"""The state estimator against a simulated plant under its own controls, with 1% noise on every sensor.

python -m benchmarks.estimator [step] [lost] [late] [speed] [--seeds N] [--demand-error F] [--roughness-error F]
"""

import argparse
import time
import tomllib
import warnings
from dataclasses import replace
from itertools import product

import numpy as np

from adapters.plant.outstations import Telemetry
from benchmarks.sources import DATA
from domain.actuator import Actuator
from hydraulics.inp_file import open_network
from tests.estimation.rig import Rig, SlowRig

NETWORKS = DATA / "networks"


def step(options: argparse.Namespace) -> None:
    """Raise one zone's demand by 20%, for each zone with a tank."""
    network = open_network(NETWORKS / "CTOWN.INP")
    print("zone: hours to pass 1.15, its mean factor from 3 to 9 hours on, the worst mean among other tank zones")
    zones = [tank.id for tank in network.tanks if tank.id in network.zones.names]
    for zone in zones:
        rows = []
        for seed in range(options.seeds):
            rig = Rig(network, seed=seed, sensor_noise=0.01, roughness_error=options.roughness_error)
            rig.run(3)
            rig.scale_demand({zone: 1.2})
            states = [rig.cycle().state for _ in range(36)]
            factors = {name: np.array([state.demand_factors[name] for state in states]) for name in zones}
            own = factors.pop(zone)
            passed = (np.argmax(own > 1.15) + 1) / 4 if own.max() > 1.15 else np.inf
            rows.append([passed, own[12:].mean(), max(abs(other[12:].mean() - 1) for other in factors.values())])
        print("{:6}{:6.2f}{:8.3f}{:8.3f}".format(zone, *np.mean(rows, axis=0)))


def lost(options: argparse.Namespace) -> None:
    """Lose each tank's gauge in turn for six hours."""
    network = open_network(NETWORKS / "CTOWN.INP")
    worst: dict[str, list[float]] = {tank.id: [] for tank in network.tanks}
    for seed in range(options.seeds):
        errors = {"demand_error": options.demand_error, "roughness_error": options.roughness_error}
        rig = Rig(network, seed=seed, sensor_noise=0.01, **errors)
        rig.run(6)
        for tank in np.roll(list(worst), seed).tolist():
            rig.lost = {f"level:{tank}"}
            worst[tank].append(rig.run(6)[tank])
            rig.lost = set()
            rig.run(2)
    print("tank: the worst error in m, by seed")
    for tank, by_seed in worst.items():
        print(f"{tank:6}" + "".join(f"{error:6.2f}" for error in by_seed))


def late(options: argparse.Namespace) -> None:
    """Slow outstations for two days, with 10% demand error, on the instruments of the metered site."""
    network = open_network(NETWORKS / "CTOWN.INP")
    sensors = tomllib.loads((NETWORKS.parent / "sites/ctown-metered.toml").read_text())["sensors"]
    actuators = [Actuator(link) for link in network.switched_links]
    reports = {
        "instant": Telemetry(),
        "15 min": Telemetry(900),
        "30 min, restamped": Telemetry(1800, restamped=True),
        "60 min": Telemetry(3600),
        "15 min, 10% lost, 2% deadband": Telemetry(900, loss=0.1, deadband=0.02),
    }
    print(
        "reports, switches: rms and worst error in m, rms sd, rms error in sd, CPU s an estimate, warnings and alarms"
    )
    for (name, telemetry), told in product(reports.items(), (True, False)):
        rigs = []
        for seed in range(options.seeds):
            errors = {"demand_error": 0.1, "sensor_noise": 0.01, "roughness_error": options.roughness_error}
            switch_sd = 120.0 if told and telemetry.interval else 0.0
            rigs.append(
                SlowRig(
                    network, replace(telemetry, seed=seed), sensors, told, switch_sd, actuators, seed=seed, **errors
                )
            )
            rigs[-1].run(48)
        error, sd = (np.array([getattr(rig, what)[8:] for rig in rigs]) for what in ("errors", "sds"))
        figures = _rms(error), np.abs(error).max(), _rms(sd), _rms(error / sd), np.mean([rig.seconds for rig in rigs])
        raised = [each for rig in rigs for each in rig.raised()]
        print(f"{name:30}{'told' if told else 'not told':9}" + "".join(f"{each:7.3f}" for each in figures), raised)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def speed(_: argparse.Namespace) -> None:
    print("network: CPU seconds for the first estimate, and the most for one of the next eight, 15 minutes apart")
    for name in ("Net3.inp", "CTOWN.INP", "Net6.inp", "NJ1.inp"):
        rig, seconds, estimate = Rig(open_network(NETWORKS / name), sensor_noise=0.01), [], None
        for _cycle in range(9):
            readings = rig.plant.readings()
            began = time.process_time()
            estimate = rig.estimator.estimate(rig.plant.time, readings, {}, (), estimate)
            seconds.append(time.process_time() - began)
            rig.plant.advance_to(rig.plant.time + 900)
        print(f"{name:12}{seconds[0]:7.3f}{max(seconds[1:]):7.3f}")


def main() -> None:
    parts = {part.__name__: part for part in (step, lost, late, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--demand-error", type=float, default=0.0)
    parser.add_argument("--roughness-error", type=float, default=0.0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "WARNING$")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
