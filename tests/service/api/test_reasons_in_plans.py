"""Each reason of a real plan is checked against the prices, and against EPANET with that run left out."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controllers.protocol import create_controller
from controllers.verification import verify
from domain.actuator import CLOSED, is_running
from domain.clock import HOUR
from domain.problem import Effort
from hydraulics.simulator import Simulator
from service.api.views.operation import plan_view
from service.control.operators.interface import OperatorInterface
from service.studies.options import StudyOptions
from service.studies.study import open_study
from tests.command_line import write

LEAKY_TOWN = Path(__file__).parents[3] / "examples" / "leaky-town" / "network.inp"
PRICES = "time,price\n00:00,0.3\n03:00,0.1\n07:00,1.5\n09:00,1\n13:00,0.2\n17:00,1.2\n21:00,0.3\n"


def checked_reasons(network, folder, **options):
    study = open_study(StudyOptions(network, tariff=write(folder / "p.csv", PRICES), max_starts=4, **options), "plan")
    site, problem = study.installation.site, replace(study.problem, effort=Effort(rounds=1))
    plan, price = create_controller(site, study.network).plan(problem), problem.prices.energy
    hmi = OperatorInterface(site, study.network, problem.actuators, study.installation.tariff)
    hmi.publish("cycle", time=plan.start, problem=problem, settings=dict.fromkeys(hmi.actuators, CLOSED))
    simulator, actions = Simulator(study.network, problem.actuators), plan_view(hmi, "p", plan).actions

    def level(run, tank, time):
        return np.interp(time, run.trace.times, run.trace.tank_levels[tank])

    for action in actions:
        text, time = action.reason, action.time
        if found := re.search(r"rises at (\d\d):(\d\d)", text):
            rise = plan.start + (HOUR * int(found[1]) + 60 * int(found[2]) - plan.start) % (24 * HOUR)
            assert rise > time and price.at(rise + 1) > max(price.at(rise - 1), price.at(time + 1)), text
        if "as the price rises" in text:
            assert price.at(time + 300) > price.at(time - 300), text
        if "cheap" in text and "cheaper" not in text:
            assert price.at(time + 1) < price.means([plan.start, plan.end])[0], text
        if found := re.search(r"Tank (\S+) is near its \w+ limit of ([\d.]+)", text):
            assert level(plan, found[1], time) == pytest.approx(float(found[2]), abs=0.5), text
        if is_running(action.setting) and (found := re.search(r"Tank (\S+)", text)):
            own = [point for point in plan.setpoints if point.link == action.link and point.time >= time]
            stop = next((point.time for point in own if not is_running(point.setting)), plan.end)
            idle = [replace(p, setting=CLOSED) if p in own and p.time < stop else p for p in plan.setpoints]
            without = verify(simulator, problem, idle, "test")
            between = np.linspace(time, stop, 20)
            assert (level(plan, found[1], between) - level(without, found[1], between)).max() > 0, text
            assert "to fill" not in text or level(plan, found[1], stop) > level(plan, found[1], time), text
    return [action.reason for action in actions]


def test_a_booster_is_never_said_to_serve_the_tank_that_it_draws_from(tmp_path):
    reasons = checked_reasons(LEAKY_TOWN, tmp_path, min_pressure=["10"])
    assert any("Tank standpipe" in reason for reason in reasons)
    assert [reason for reason in reasons if "booster" in reason] == [
        "Pump booster starts 00:00 to supply a zone that has no tank"
    ]


@pytest.mark.soak
@pytest.mark.parametrize("name", ["van_zyl.inp", "Net3.inp", "Richmond_skeleton.inp", "CTOWN.INP"])
def test_the_reasons_hold_on_public_networks(tmp_path, shared, name):
    reasons = checked_reasons(shared / "data" / "networks" / name, tmp_path)
    print(*reasons, sep="\n")
    assert any("Tank" in reason for reason in reasons)
