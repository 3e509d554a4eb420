import numpy as np
import pytest

from domain.clock import DAY
from domain.state import State
from hydraulics.inp_file import parse_network
from hydraulics.simulator import Simulator
from hydraulics.skeleton import can_skeletonise, skeletonise

# From `hub`, a main runs through `a` and `b` to `ring`, and a dead end through `lane` to `farm`.
TOWN = """
[JUNCTIONS]
 out 0 0
 hub 0 0
 a 0 4 day
 b 0 2
 ring 0 1
 lane 5 3
 farm 20 2 day
 foot 0 0
[RESERVOIRS]
 well 0
[TANKS]
 tower 40 2 0 6 15 0
[PIPES]
 rise out hub 50 300 {roughness}
 m1 hub a 100 200 {roughness}
 m2 b a 200 200 {roughness}
 m3 b ring 100 200 {roughness} 0 Open
 r1 ring foot 100 200 {roughness}
 riser foot tower 10 300 {roughness}
 d1 hub lane 300 100 {roughness}
 d2 lane farm 300 80 {roughness}
[PUMPS]
 pump well out HEAD curve
[CURVES]
 curve 20 44
[PATTERNS]
 day 0.5 1.5
[CONTROLS]
 LINK pump CLOSED IF NODE tower ABOVE 5
 {control}
[EMITTERS]
 {emitter}
[OPTIONS]
 Units LPS
 Headloss {formula}
 Demand Multiplier 1.1
 Quality Trace farm
 {option}
[END]
"""


def town(**keys):
    usual = {"formula": "H-W", "roughness": 120, "control": "", "emitter": "", "option": ""}
    return parse_network(TOWN.format(**usual | keys), "town.inp")


def skeleton_of(network, links=()):
    today = Simulator(network).replay(State(0.0), (), DAY, step=3600)
    return skeletonise(network, links, (today.lowest_pressures + today.highest_pressures) / 2)


def test_a_dead_ends_demand_goes_to_its_root_and_that_in_a_series_to_both_ends():
    network = town()
    skeleton = skeleton_of(network)
    small = skeleton.network
    assert set(small.node_ids) == {"out", "foot", "well", "tower"}
    assert small.node_ids[skeleton.representatives[network.node_index["farm"]]] == "out"
    assert small.demands(3600).sum() == pytest.approx(network.demands(3600).sum())

    kept = skeleton_of(network, ["rise", "r1"]).network
    litres = dict(zip(kept.node_ids, kept.demands(0) * 1000 / 1.1, strict=True))
    # `a` draws 2 L/s a quarter of the way along, and `b` 2 L/s three quarters of the way.
    assert litres["hub"] == pytest.approx(3 + 1 + 2 * 0.75 + 2 * 0.25)
    assert litres["ring"] == pytest.approx(1 + 2 * 0.25 + 2 * 0.75)
    assert sorted(kept.lengths)[-1] == pytest.approx(400)


@pytest.mark.parametrize(
    "keys", [{}, {"formula": "D-W", "roughness": 0.1}, {"formula": "C-M", "roughness": 0.011}, {"emitter": "farm 0.3"}]
)
def test_a_day_on_the_skeleton_is_almost_the_same(keys):
    network = town(**keys)
    whole, small = (
        Simulator(one).replay(State(0.0), (), DAY, step=900) for one in (network, skeleton_of(network).network)
    )
    assert np.ptp(whole.tank_levels) > 1
    assert small.tank_levels[-1] == pytest.approx(whole.tank_levels[-1], abs=0.05)
    assert small.durations @ small.pump_power == pytest.approx(whole.durations @ whole.pump_power, rel=0.01)
    assert small.leakage.mean() == pytest.approx(whole.leakage.mean(), rel=0.05)


def test_what_a_control_names_is_kept():
    small = skeleton_of(town(control="LINK m2 CLOSED IF NODE lane BELOW 1")).network
    assert "m2" in small.link_ids and "lane" in small.node_ids and "farm" not in small.node_ids


def test_an_id_may_end_in_an_inch_mark():
    network = parse_network(town().text.replace("[PUMPS]", ' by8" out foot 500 200 120\n[PUMPS]'))
    assert 'by8"' in skeleton_of(network).network.link_ids


def test_demand_that_depends_on_pressure_cannot_be_moved():
    assert can_skeletonise(town())
    assert not can_skeletonise(town(option="Demand Model PDA\n Required Pressure 10"))


def test_a_volume_curve_with_its_columns_exchanged_and_an_efficiency_of_zero_are_noted():
    text = town().text.replace("tower 40 2 0 6 15 0", "tower 40 2 0 6 15 0 {tank}")
    curves = (
        "[CURVES]\n right 0 0\n right 3 500\n right 6 1000\n wrong 0 0\n wrong 50000 3\n wrong 100000 6\n nil 20 0\n"
    )
    text = text.replace("[CURVES]\n", curves)
    assert parse_network(text.format(tank="right")).notes == ()
    spoilt = text.format(tank="wrong").replace("[END]", "[ENERGY]\n Pump pump Efficiency nil\n[END]")
    tank, pump = parse_network(spoilt).notes
    assert "tower 0.36 L" in tank and "efficiency of pump" in pump
