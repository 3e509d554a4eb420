import numpy as np
import pytest

from domain.actuator import CLOSED, Setpoint
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.site.equitable import ConsumerSection
from domain.state import State
from hydraulics.consumers import connect_consumers
from hydraulics.inp_file import parse_network
from hydraulics.simulator import Simulator
from hydraulics.water_age import tank_water_ages

# 40 m of pressure, and a demand of {demand}.
HOUSE = "[JUNCTIONS]\n J 0 {demand}\n[RESERVOIRS]\n R {head}\n[PIPES]\n P R J 1 500 130\n[OPTIONS]\n Units {units}\n"


def connected(demand=10, units="LPS", head=40, node="J", **keys):
    network = parse_network(HOUSE.format(demand=demand, head=head, units=units))
    return connect_consumers(network, [ConsumerSection(node=node, **keys)])


def volumes(network, seconds):
    replay = Simulator(network).replay(State(0.0), (), seconds, links=["J.outlet"])
    return replay, replay.node_volumes[:, network.node_index["J.tap"]]


@pytest.mark.parametrize("file", [{}, {"demand": 158.5, "units": "GPM", "head": 131.23}], ids=["LPS", "GPM"])
def test_an_outlet_follows_the_root_of_its_pressure_whatever_the_tanks_level(file):
    network = connected(outlet_lps=3, tank_area_m2=10, tank_height_m=2, initial_level_m=1.5, **file)
    replay, (demanded, consumed) = volumes(network, 4 * HOUR)
    assert replay.link_flows["J.outlet"] == pytest.approx(0.006, rel=0.005)
    assert demanded == pytest.approx(144, rel=0.001)
    assert consumed == pytest.approx(86.4 + 10 * (1.5 - 0.06), rel=0.005)
    assert len(replay.durations) == 240  # an empty tank does not chop the run up


def test_a_float_valve_stops_a_full_tank():
    replay, (demanded, consumed) = volumes(connected(tank_area_m2=100, tank_height_m=2, initial_level_m=1), DAY)
    assert consumed == pytest.approx(demanded, rel=0.001)
    assert replay.tank_levels.max() < 2
    assert len(replay.durations) < 1600


def test_with_no_tank_a_tap_takes_what_it_can_get_and_no_more_than_it_wants():
    assert volumes(connected(outlet_lps=3), HOUR)[1] == pytest.approx([36, 21.6], rel=0.005)
    assert volumes(connected(outlet_lps=30), HOUR)[1] == pytest.approx([36, 36], rel=0.005)


@pytest.mark.parametrize("node", ["R", "nowhere"])
def test_a_consumer_must_be_a_junction_with_demand(node):
    with pytest.raises(InputError, match=f"no junction {node} with a demand"):
        connected(node=node)


def test_water_in_a_shut_tank_ages_an_hour_an_hour():
    network = parse_network(
        HOUSE.format(demand=1, head=40, units="LPS") + "[TANKS]\nT 30 2 0 4 5 0\n[PIPES]\nQ J T 9 99 99"
    )
    ages = tank_water_ages(network, (), State(0.0), [Setpoint(0, "Q", CLOSED)], 10 * HOUR)
    assert ages[:, 0] == pytest.approx(np.arange(1, 121) / 12, abs=0.1)
