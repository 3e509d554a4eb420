"""Replays and snapshots, and what EPANET does that one would not expect."""

import pickle

import numpy as np
import pytest

from domain.actuator import CLOSED, OPEN, Actuator, Setpoint
from domain.clock import DAY, HOUR
from domain.series import Steps
from domain.state import State
from hydraulics.inp_file import open_network, parse_network
from hydraulics.project import HydraulicsError
from hydraulics.simulator import Simulator
from tests.command_line import ODD_NETWORKS
from tests.networks import LEAKS, town, town_text

START = State(0.0)
OFF = [Setpoint(0, "big", CLOSED), Setpoint(0, "small", CLOSED)]


def energy(replay):
    return replay.durations @ replay.pump_power.sum(axis=1) / HOUR


def test_water_is_conserved():
    network = town(more=LEAKS, volume_curve="bowl")
    run = Simulator(network).replay(START, [], DAY)
    stored = network.stored(run.tank_levels[-1]) - network.stored(run.tank_levels[0])
    assert run.durations @ (run.source_flows[:, 0] - run.supplied - run.leakage) == pytest.approx(stored, abs=0.5)
    assert run.durations @ run.demand == pytest.approx(0.023 * DAY)


def test_a_network_survives_pickling():
    network = town()
    again = pickle.loads(pickle.dumps(network))
    assert energy(Simulator(again).replay(START, [], DAY)) == energy(Simulator(network).replay(START, [], DAY))


def test_a_run_taken_up_midway_matches_the_whole():
    timers = (
        "[CONTROLS]\n LINK small OPEN AT TIME 3\n LINK small CLOSED AT TIME 9.5\n LINK cross CLOSED AT CLOCKTIME 8 PM"
    )
    simulator = Simulator(town(more=timers))
    whole = simulator.replay(START, [], DAY)
    step = int(np.searchsorted(whole.seconds, 5 * HOUR + 600))
    second, (east, west) = int(whole.seconds[step]), whole.tank_levels[step]
    state = State(1e9, second, {"east": east, "west": west}, {"big": OPEN if whole.pump_running[step, 0] else CLOSED})
    assert simulator.replay(state, [], DAY - second).tank_levels[-1] == pytest.approx(whole.tank_levels[-1], abs=0.002)


def test_the_files_controls_come_back_after_a_schedule():
    simulator = Simulator(town())
    before = energy(simulator.replay(START, [], DAY))
    assert energy(simulator.replay(START, OFF, HOUR)) == 0
    assert energy(simulator.replay(START, [], DAY)) == pytest.approx(before)


def test_a_pump_that_the_file_starts_closed_moves_water_once_opened():
    run = Simulator(town()).replay(START, [Setpoint(1234, "small", OPEN)], HOUR)
    assert run.seconds[run.pump_running[:, 1].argmax()] == 1234
    assert run.pump_flows[-1, 1] > 0.01


def test_a_speed_pattern_does_not_restart_a_commanded_pump():
    simulator = Simulator(open_network(ODD_NETWORKS / "speed_pattern.inp"))
    assert not simulator.replay(START, [Setpoint(0, "P", CLOSED)], 3 * HOUR).pump_running.any()


def test_a_control_on_a_junctions_pressure_is_set_aside_too():
    simulator = Simulator(town(more="[CONTROLS]\n LINK small OPEN IF NODE centre BELOW 100"))
    assert simulator.replay(START, [], HOUR).pump_running[:, 1].all()
    assert not simulator.replay(START, OFF, HOUR).pump_running.any()


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_a_pump_of_constant_power_is_read_as_epanet_runs_it(units):
    network = parse_network(town_text(big="POWER 20").replace("Units LPS", f"Units {units}"))
    snapshot = Simulator(network, accuracy=1e-7).snapshot(0, network.tank_levels({}), {"big": OPEN})
    pump = network.pumps[0]
    gain = np.diff(snapshot.heads[network.link_ends[pump.link]])[0]
    assert pump.head(snapshot.flows[pump.link]) == pytest.approx(gain, rel=0.002)


def test_a_snapshot_does_not_inherit_a_stalled_pump():
    network = town(big="POWER 20")
    simulator, levels = Simulator(network), network.tank_levels({})
    simulator.snapshot(0, levels, {"big": OPEN, "main": CLOSED})
    assert simulator.snapshot(0, levels, {"big": OPEN, "main": OPEN}).flows[network.pumps[0].link] > 0.03


def test_customers_with_no_source_are_cut_off_and_not_counted_as_low():
    run = Simulator(town()).replay(START, [Setpoint(0, "down", OPEN), Setpoint(600, "down", CLOSED)], HOUR)
    assert run.durations @ run.cut_off == HOUR - 600
    assert run.lowest_pressures.min() > -1


@pytest.mark.parametrize("volume_curve", ["", "bowl"])
def test_a_bottomless_tank_is_the_true_one_but_for_its_floor(volume_curve):
    rule = "[RULES]\nRULE 1\nIF TANK west LEVEL BELOW 2.3\nTHEN PUMP small STATUS IS OPEN\n"
    rule += "ELSE PUMP small STATUS IS CLOSED"
    network = town(volume_curve=volume_curve, more=rule)
    true, deep = Simulator(network), Simulator(network, bottomless=["east", "west"])
    for setpoints in ([], [Setpoint(0, "big", OPEN)]):  # the second fills both tanks
        ends = [simulator.replay(START, setpoints, DAY) for simulator in (true, deep)]
        assert ends[1].tank_levels[-1] == pytest.approx(ends[0].tank_levels[-1], abs=0.02)
    assert deep.replay(START, OFF, DAY).tank_levels[-1].max() < 0


def test_a_full_tank_takes_no_water():
    network = town()
    snapshot = Simulator(network).snapshot(0, np.array([5.0, 1.0]), {"big": OPEN, "small": OPEN})
    assert snapshot.outflows[network.tank_nodes[0]] == pytest.approx(0, abs=1e-6)


def test_demand_factors_act_by_zone_and_by_time():
    network = town()
    assert network.zones.names == ("east", "valley")
    doubled = {"valley": Steps(np.array([0.0, HOUR]), np.array([1.0, 2.0]))}
    run = Simulator(network).replay(START, [], 2 * HOUR, doubled)
    assert run.demand[[0, -1]] == pytest.approx([0.5 * 0.023, 0.5 * 0.028])


@pytest.mark.parametrize(("kind", "target"), [("flow", 0.025), ("head", 41.0)])
def test_a_drive_holds_its_flow_or_head(kind, target):
    network = town()
    run = Simulator(network, [Actuator("big", kind)]).replay(
        START, [Setpoint(0, "big", target)], 4 * HOUR, keep_pressures=True
    )
    held = run.pump_flows[:, 0] if kind == "flow" else run.pressures[:, network.node_index["out"]]
    assert held == pytest.approx(target, rel=0.003)
    assert all(0.5 < point.setting < 1 for point in run.drive_speeds)


def test_a_run_of_too_many_steps_is_refused():
    with pytest.raises(HydraulicsError, match="more than 10 steps"):
        Simulator(town()).replay(START, [], DAY, max_steps=10)


def test_nothing_is_written_to_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Simulator(town()).replay(START, [], HOUR)
    assert not list(tmp_path.iterdir())


def test_a_file_that_would_halt_when_unbalanced_runs_to_its_end(shared):
    run = Simulator(open_network(shared / "data/networks/Richmond_standard.inp")).replay(START, [], 3 * HOUR)
    assert run.seconds[-1] == 3 * HOUR
