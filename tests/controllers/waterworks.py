"""Small networks and problems for the methods that work by stations."""

from dataclasses import replace

import numpy as np

from controllers.protocol import create_controller
from controllers.scheduling.actuator_choice import choose_actuators
from domain.actuator import is_running
from domain.clock import DAY, HOUR
from domain.prices import Prices
from domain.problem import Problem
from domain.series import Steps
from domain.site import Site
from domain.state import State
from hydraulics.inp_file import parse_network
from hydraulics.simulator import Simulator

# Twin pumps fill LOW. A booster lifts from there to HIGH, and another feeds a village that has no tank.
TOWN = """
[JUNCTIONS]
OUT 0 0
CITY 10 14 day
LIFT 30 0
HILL 50 4 day
VILLAGE 45 1 day
[RESERVOIRS]
WELL 0
[TANKS]
LOW 40 2.5 0 5 16 0
HIGH 70 2 0 4 10 0
[PIPES]
MAIN OUT CITY 800 250 120
RISER CITY LOW 300 250 120
UP LIFT HILL 400 150 120
TOP HILL HIGH 100 150 120
[PUMPS]
P1 WELL OUT HEAD big
P2 WELL OUT HEAD big
BOOST LOW LIFT HEAD small
DIRECT LOW VILLAGE HEAD tiny
[CURVES]
big 28 45
small 12 32
tiny 2 30
[PATTERNS]
day 0.5 0.6 1.4 1.2 1.3 1.0
[TIMES]
Duration 24:00
Pattern Timestep 4:00
[OPTIONS]
Units LPS
[END]
"""

HOURS = np.arange(0, 4 * DAY, HOUR, dtype=float)
DAY_AND_NIGHT = Prices(Steps(HOURS, np.where((HOURS % DAY >= 7 * HOUR) & (HOURS % DAY < 21 * HOUR), 1.0, 0.2)))


def town(extra=""):
    return parse_network(TOWN.replace("[END]", f"{extra}\n[END]"))


def problem_for(network, given=(), **changes):
    return replace(Problem(State(0.0), DAY_AND_NIGHT, choose_actuators(network, False, given)), **changes)


def controller_for(network, method, **settings):
    return create_controller(Site.model_validate({"control": {"method": method}, method: settings}), network)


def closed_loop(network, controller, problem, hours, period):
    """Each plan, when the first `period` of one is applied before the next is made."""
    simulator, state, plans = Simulator(network, problem.actuators), problem.state, []
    for _ in range(hours * HOUR // period):
        memory = plans[-1].memory if plans else {}
        plans.append(controller.plan(replace(problem, state=state, closed_loop=True, memory=memory)))
        applied = [point for point in plans[-1].setpoints if point.time < state.time + period]
        levels = simulator.replay(state, applied, period).tank_levels[-1].tolist()
        settings, starts, switched = dict(state.settings), dict(state.starts), dict(state.switched_at)
        for point in applied:
            if is_running(point.setting) != is_running(settings.get(point.link, "closed")):
                switched[point.link] = point.time
                starts[point.link] = starts.get(point.link, ()) + (point.time,) * is_running(point.setting)
            settings[point.link] = point.setting
        by_tank = {tank.id: level for tank, level in zip(network.tanks, levels, strict=True)}
        state = State(state.time + period, state.model_second + period, by_tank, settings, {}, starts, switched)
    return plans
