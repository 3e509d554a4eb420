"""Analytic derivatives against central differences of EPANET's own snapshots."""

import numpy as np
import pytest

from domain.actuator import OPEN, Actuator
from hydraulics.inp_file import open_network
from hydraulics.sensitivity import Jacobian
from hydraulics.simulator import Simulator
from tests.networks import LEAKS, town

MORNING = 7 * 3600
PRESSURE_DRIVEN = "[OPTIONS]\n Demand Model PDA\n Minimum Pressure 5\n Required Pressure 45"
BYPASS = "[PIPES]\n bypass gate low 900 60 120"


def outputs(network, snapshot):
    tanks = snapshot.outflows[network.tank_nodes]
    return snapshot.heads, snapshot.flows, tanks, snapshot.pump_power, snapshot.leakage.sum()


def assert_matches(network, actuators=(), settings=None, steps=(), tolerance=0.01):
    settings = settings or {}
    simulator, columns = Simulator(network, actuators, accuracy=1e-8), [actuator.link for actuator in actuators]
    tanks, zones = len(network.tanks), len(network.zones.names)
    point = np.concatenate([network.tank_levels({}), [settings[link] for link in columns], np.ones(zones)])

    def snapshot(x):
        moved = dict(zip(columns, x[tanks : len(x) - zones].tolist(), strict=True))
        return simulator.snapshot(MORNING, x[:tanks], settings | moved, x[len(x) - zones :])

    found = Jacobian(network, actuators).at(snapshot(point), settings, columns, np.ones(zones))
    analytic = found.heads, found.flows, found.tank_inflows, found.pump_power, found.leakage
    for column, step in enumerate([0.01] * tanks + list(steps) + [0.005] * zones):
        nudge = step * np.eye(len(point))[column]
        above, below = (outputs(network, snapshot(point + sign * nudge)) for sign in (1, -1))
        for slopes, high, low, noise in zip(analytic, above, below, (2e-4, 2e-6, 2e-6, 2e-3, 2e-7), strict=True):
            change = (high - low) / 2
            assert np.abs(slopes[..., column] * step - change).max() <= tolerance * np.abs(change).max() + noise


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"headloss": "D-W"},
        {"headloss": "C-M"},
        {"big": "HEAD many"},
        {"big": "POWER 20"},
        {"more": LEAKS},
        {"more": "[LEAKAGE]\n lane 3 0.05\n cross 1 0.1"},
        {"more": PRESSURE_DRIVEN},
        {"valve": "TCV 40", "more": LEAKS},
        {"valve": "GPV losses", "more": LEAKS},
    ],
    ids=str,
)
def test_levels_and_demand(changes):
    assert_matches(town(**changes), settings={"big": OPEN, "small": OPEN})


@pytest.mark.parametrize(
    ("changes", "actuator", "setting", "step"),
    [
        ({}, Actuator("big", "speed"), 0.92, 0.002),
        ({}, Actuator("big", "flow"), 0.03, 0.001),
        ({}, Actuator("big", "head"), 42.0, 0.05),
        ({"more": LEAKS}, Actuator("valve", "pressure"), 25.0, 0.1),
        ({"valve": "PBV 5", "more": LEAKS}, Actuator("valve", "pressure-drop"), 8.0, 0.1),
        ({"valve": "FCV 5", "more": f"{LEAKS}\n{BYPASS}"}, Actuator("valve", "flow"), 0.008, 0.0001),
        ({"valve": "PSV 30", "more": f"[EMITTERS]\n valley 6\n{BYPASS}"}, Actuator("valve", "pressure"), 32.5, 0.02),
        ({"valve": "TCV 10", "more": LEAKS}, Actuator("valve", "opening"), 0.5, 0.005),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_settings(changes, actuator, setting, step):
    assert_matches(town(**changes), [actuator], {"big": OPEN, actuator.link: setting}, [step], tolerance=0.02)


def test_a_network_large_enough_for_the_sparse_solver(shared):
    network = open_network(shared / "data/networks/CTOWN.INP")
    running = dict.fromkeys(["PU1", "PU2", "PU4", "PU7", "PU8", "PU10", "V2"], OPEN)
    assert_matches(network, [Actuator("v1", "pressure")], running | {"v1": 40.0}, [0.1], tolerance=0.05)
