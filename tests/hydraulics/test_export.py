"""plan.inp, in EPANET with nothing added."""

import pytest

from controllers.verification import verify
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint
from domain.clock import HOUR
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.state import State
from hydraulics.export import plan_inp
from hydraulics.export_check import export_mismatch
from hydraulics.inp_file import parse_network
from hydraulics.simulator import Simulator

# The tank is full within two hours. From the sixth hour on, the town draws more than the spring's main can carry.
TEXT = """
[JUNCTIONS]
 town 0 60 late
[RESERVOIRS]
 spring 40
[TANKS]
 tower 30 3 0 4 8 0
[PIPES]
 main spring town 1000 150 120
{link}
[PATTERNS]
 late 0 1
[TIMES]
 Pattern Timestep 6:00
[OPTIONS]
 Units LPS
[END]
"""


@pytest.mark.parametrize("link", [" gate town tower 100 200 120", "[VALVES]\n gate town tower 200 TCV 5 0"])
def test_a_link_that_is_closed_while_its_tank_is_full_stays_closed(link):
    network, actuators = parse_network(TEXT.format(link=link), "tower.inp"), (Actuator("gate"),)
    problem = Problem(State(0.0), Prices(Steps.constant(1.0)), actuators, horizon=8 * HOUR)
    setpoints = [Setpoint(0.0, "gate", OPEN), Setpoint(4.0 * HOUR, "gate", CLOSED)]
    plan = verify(Simulator(network, actuators), problem, setpoints, "given")
    assert plan.trace.tank_levels["tower"][-1] == pytest.approx(4)

    text = plan_inp(network, actuators, plan, (), {}, 0.0)
    assert export_mismatch(network, text, plan) is None
    bare = "\n".join(line for line in text.split("\n") if "OPEN AT TIME 4:00" not in line)
    assert export_mismatch(network, bare, plan).startswith("tank tower is 4.00 m lower after")
