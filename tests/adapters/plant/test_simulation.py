import json
import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from adapters.plant.simulation import Plant
from domain.actuator import CLOSED, OPEN, Actuator
from domain.clock import DAY, HOUR, ModelClock
from domain.state import State
from hydraulics.inp_file import open_network
from hydraulics.simulator import Simulator
from tests.adapters.plant.town import by_element, network, town


def energy(replay):
    return replay.pump_power.sum(axis=1) @ replay.durations / HOUR


@pytest.fixture
def plant():
    site = town()
    return Plant(site.network, 1000.0, site.actuators, site.site.sensors)


def test_left_alone_it_runs_as_the_file_does_however_it_is_stepped(plant):
    for quarter in range(1, 97):
        plant.advance_to(1000 + 900 * quarter)
        plant.readings()
        run = plant.replay()
    today = Simulator(plant.network).replay(State(1000.0), [], DAY)
    assert run.seconds.tolist() == today.seconds.tolist()
    assert energy(run) == approx(energy(today))
    assert run.tank_levels == approx(today.tank_levels)
    assert run.lowest_pressures == approx(today.lowest_pressures)
    assert run.lowest_steps[plant.network.tank_nodes] == today.lowest_steps[plant.network.tank_nodes]


def test_the_referee_replays_what_was_applied_by_commands_and_by_the_plc(shared, tmp_path):
    path = shared / "data/networks/Net3.inp"
    plant = Plant(open_network(path), 0.0, [Actuator("10"), Actuator("335"), Actuator("330")])
    plant.advance_to(2 * HOUR + 17)
    plant.command("10", CLOSED)
    plant.advance_to(5 * HOUR + 31)
    plant.hand_back()
    plant.advance_to(DAY)
    rows = [f"{point.time},{point.link},{point.setting}" for point in plant.applied()]
    (tmp_path / "schedule.csv").write_text("\n".join(["seconds,link,setting", *rows]))
    command = [sys.executable, shared / "referee.py", path, tmp_path / "schedule.csv"]
    judged = json.loads(subprocess.run(command, capture_output=True).stdout)["schedule"]
    assert "18031.0,10,open" in rows  # the file's timer of hour 1 still holds
    assert energy(plant.replay()) == approx(judged["energy_kwh"], rel=1e-4)
    assert plant.tank_levels() == approx({tank: levels["end"] for tank, levels in judged["tanks"].items()}, abs=1e-3)


def test_a_commanded_link_ignores_the_files_controls_until_it_is_handed_back(plant):
    plant.command("P", OPEN)
    plant.advance_to(plant.time + 8 * HOUR)
    assert plant.tank_levels()["T"] > 3.5
    plant.command("PRV", 12.0)
    plant.hand_back([])
    assert plant.settings()["P"] == OPEN
    plant.hand_back()
    assert (plant.settings()["P"], plant.settings()["PRV"]) == (CLOSED, approx(20))


@pytest.mark.parametrize(("command", "left"), [(CLOSED, CLOSED), (0.0, CLOSED), (0.9, OPEN)])
def test_a_pump_handed_back_between_its_levels_stays_on_or_off(plant, command, left):
    plant.command("P", command)
    plant.hand_back()
    assert plant.settings()["P"] == left


@pytest.mark.parametrize(("kind", "target"), [("flow", 0.012), ("head", 32.3)])
def test_a_drive_holds_its_flow_or_head(kind, target):
    plant = Plant(network(), 0.0, [Actuator("Q", kind, 0.0, 50.0)])
    plant.command("Q", target)
    snapshot = plant.snapshot()
    held = snapshot.flows[plant.network.link_index["Q"]] if kind == "flow" else snapshot.heads[0]
    assert held == approx(target, rel=2e-3)


def test_a_speed_that_the_file_gives_a_flow_drive_is_applied_as_a_flow():
    plant = Plant(network("[CONTROLS]", "LINK Q 0.9 AT TIME 0"), 0.0, [Actuator("Q", "flow")])
    assert plant.settings()["Q"] == approx(plant.snapshot().flows[plant.network.link_index["Q"]])


def test_links_that_share_a_rule_with_an_actuator_are_in_the_schedule():
    rule = "[RULES]\nRULE 1\nIF TANK T LEVEL ABOVE 2.2\nTHEN PUMP Q STATUS IS CLOSED\nAND VALVE PRV SETTING IS 15"
    plant = Plant(network(rule), 0.0, [Actuator("Q")])
    plant.advance_to(3 * HOUR)
    assert [point.setting for point in plant.applied() if point.link == "PRV"] == approx([20, 15])


def test_forgetting_starts_the_record_afresh(plant):
    plant.advance_to(plant.time + HOUR)
    plant.forget()
    plant.advance_to(plant.time + 120)
    assert plant.replay().times.tolist() == [4600, 4660, 4720]
    assert {point.time for point in plant.applied()} == {4600}


def test_a_customer_that_is_cut_off_reads_no_pressure(plant):
    plant.command("PRV", CLOSED)
    assert by_element(plant.readings())["Low", "pressure"] == 0


@pytest.mark.parametrize("saturday", [(2025, 3, 29), (2025, 10, 25)])
def test_a_live_plant_follows_local_time_through_daylight_saving_and_into_the_next_week(saturday):
    zone = ZoneInfo("Europe/Zagreb")
    timers = network("[CONTROLS]", "LINK PRV 15 AT TIME 2", "[TIMES]", "Start ClockTime 6 AM")
    clock = ModelClock(zone.key, timers.start_clock)
    start = datetime(*saturday, 22, tzinfo=zone).timestamp()
    plant, valve = Plant(timers, start, [Actuator("PRV", "pressure")], clock=clock), []
    for hour in range(36):
        plant.advance_to(start + hour * HOUR + 60)
        local = datetime.fromtimestamp(plant.time, zone)
        assert plant.snapshot().outflows[0] == approx(0.005 * timers.patterns[1][(local.hour - 6) % 24])
        valve += [(local.weekday(), local.hour)] * (plant.settings()["PRV"] == approx(20))
    assert valve == [(6, 6), (6, 7), (0, 6), (0, 7)]  # each day the file's run began again, and its timer fired again
    run = plant.replay()
    assert run.times[-1] == plant.time
    assert np.abs(np.diff(run.tank_levels[:, 0])).max() < 0.02
