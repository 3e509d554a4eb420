"""A valve at setting 0 is neither fixed open nor fixed shut, though EPANET's toolkit reads 0 for all three."""

import json
import subprocess
import sys

import numpy as np
import pytest

from adapters.plant.simulation import Plant
from controllers.hysteresis.level_rules import LevelRules
from domain.actuator import CLOSED, OPEN, Actuator
from domain.clock import HOUR
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.site import Site
from domain.state import State
from hydraulics.inp_file import open_network, parse_network
from hydraulics.simulator import Simulator
from service.control.plant.topology import SupplyTopology
from tests.command_line import ODD_NETWORKS, watermaster

FCV = ODD_NETWORKS / "fcv_set_to_zero.inp"
KINDS = ["FCV", "PRV", "PSV", "PBV", "TCV", "PCV"]
# The valve's first setting, and what else sets it to 0.
WAYS = {
    "valves": (0, ""),
    "status": (15, "[STATUS]\nV 0"),
    "control": (15, "LINK V 0 AT TIME 1"),
    "then": (15, "[RULES]\nRULE a\nIF SYSTEM TIME >= 1\nTHEN VALVE V SETTING IS 0"),
    "else": (15, "[RULES]\nRULE a\nIF SYSTEM TIME < 1\nTHEN VALVE V SETTING IS 15\nELSE VALVE V SETTING IS 0"),
}


def network_with(kind, first, more):
    text = FCV.read_text().replace("FCV 15", f"{kind} {first} 3").replace("Low 40 4.1", "Low 40 1")
    own = "LINK V 0 IF NODE Low ABOVE 4\nLINK V 15 IF NODE Low BELOW 2"
    return parse_network(text.replace(own, f"LINK V OPEN AT TIME 1:30\n{more}").replace("0 5 10 0", "0 5 40 0"))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_recorded_as_0_and_the_record_replays_the_run(kind, way):
    network = network_with(kind, *WAYS[way])
    simulator, plant = Simulator(network), Plant(network, 0.0, [Actuator("V", "flow")])
    own = simulator.replay(State(0.0), (), 2 * HOUR)
    plant.advance_to(2 * HOUR)
    for record in (own.file_setpoints, plant.applied()):
        settings = [point.setting for point in record if point.link == "V" and point.time <= 1.5 * HOUR]
        assert [str(setting) for setting in settings[-2:]] == ["0.0", OPEN]
        again = simulator.replay(State(0.0), [p for p in record if p.link == "V" and p.time <= 1.5 * HOUR], 5400)
        assert again.tank_levels[-1] == pytest.approx(own.tank_levels[own.seconds == 1.5 * HOUR][0], abs=1e-4)


@pytest.mark.parametrize(("kind", "shown"), [("FCV", CLOSED), ("PCV", CLOSED), ("TCV", OPEN), ("PBV", OPEN)])
def test_an_on_off_actuator_shows_whether_water_passes(kind, shown):
    assert Plant(network_with(kind, 0, ""), 0.0, [Actuator("V")]).settings() == {"V": shown}


def test_a_valve_handed_back_at_0_between_its_levels_stays_at_0():
    network = parse_network(FCV.read_text().replace("Low 40 4.1", "Low 40 3"))
    plant = Plant(network, 0.0, [Actuator("V", "flow", 0, 0.015)])
    plant.command("V", 0.0)
    plant.hand_back()
    assert plant.settings() == {"V": 0.0}


def test_an_fcv_at_0_runs_as_one_that_is_closed():
    closed = parse_network(FCV.read_text().replace("LINK V 0", "LINK V CLOSED"))
    runs = [Simulator(each).replay(State(0.0), (), 24 * HOUR, links=["V"]) for each in (open_network(FCV), closed)]
    assert runs[0].tank_levels[-1] == pytest.approx(runs[1].tank_levels[-1], abs=0.001)
    assert np.nanmax(runs[0].link_flows["V"]) == pytest.approx(0.015, abs=1e-5)


def test_the_closed_loop_never_opens_it_wide_and_the_referee_agrees(shared, tmp_path):
    flags = ["--hours", "12", "--end", "priced", "--tariff", str(shared / "data/prices/day-night.csv")]
    watermaster("simulate", FCV, "--out", tmp_path, "--period", "3h", *flags)
    rows = [line.split(",") for line in (tmp_path / "schedule.csv").read_text().split()]
    assert all(setting == CLOSED or 0 <= float(setting) <= 15.001 for _, link, setting in rows if link == "V")
    referee = [sys.executable, shared / "referee.py", FCV, tmp_path / "schedule.csv", *flags]
    verdict = json.loads(subprocess.run(referee, capture_output=True).stdout)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert verdict["faults"] == [] and summary["cost"] == pytest.approx(verdict["schedule"]["cost"], rel=0.002)


def opened_by_0(kind):
    own = "LINK V 0 IF NODE Low ABOVE 4\nLINK V 15 IF NODE Low BELOW 2"
    text = FCV.read_text().replace("FCV 15", f"{kind} 0 300").replace("Low 40 4.1", "Low 40 3")
    return parse_network(text.replace(own, "LINK V 0 IF NODE Low BELOW 2\nLINK V CLOSED IF NODE Low ABOVE 4"))


@pytest.mark.parametrize("kind", ["TCV", "PBV", "PSV"])
def test_a_valve_that_the_file_opens_with_0_is_its_tanks_inlet(kind):
    topology = SupplyTopology.of(Site(), opened_by_0(kind), [Actuator("P"), Actuator("V")])
    assert topology.inlets["Low"] == {"V": OPEN}


@pytest.mark.parametrize(("actuator", "setting"), [(Actuator("V"), OPEN), (Actuator("V", "opening"), 1.0)])
def test_level_rules_leave_a_throttle_valve_at_0_open(actuator, setting):
    text = FCV.read_text().replace("FCV 15", "TCV 0 300").replace("LINK V", ";")
    network = parse_network(text)
    problem = Problem(State(0.0), Prices(Steps.constant(1.0)), (Actuator("P"), actuator), horizon=2 * HOUR)
    plan = LevelRules(network, Site().hysteresis).plan(problem)
    assert {point.setting for point in plan.setpoints if point.link == "V"} == {setting}
