"""At a live site, the timers of a model that is shorter than a week repeat. In a study they run once."""

import numpy as np
import pytest

from adapters.plant.simulation import Plant
from domain.actuator import CLOSED
from domain.clock import DAY, HOUR, WEEK
from domain.state import State
from estimation.state.estimator import Estimator
from hydraulics.simulator import Simulator
from service.site.installation import open_installation
from service.studies.options import StudyOptions
from service.studies.study import open_study
from tests.command_line import ODD_NETWORKS, write

MONDAY = 1_748_822_400.0  # 2 June 2025, 00:00 UTC
TIMERS = "LINK V CLOSED AT TIME 8\nLINK V 15 AT TIME 0"
RULE = "[RULES]\nRULE a\nIF SYSTEM TIME "
# Each lets 15 L/s through from 00:00 to 08:00.
WAYS = {
    "timers": TIMERS,
    "one timer": "LINK V CLOSED AT TIME 8",
    "a timer at the end": "LINK V CLOSED AT TIME 8\nLINK V 15 AT TIME 24\nLINK V CLOSED IF NODE Low ABOVE 4.99",
    "then and else": RULE + ">= 8\nTHEN VALVE V STATUS IS CLOSED\nELSE VALVE V SETTING IS 15",
    "an instant": RULE + "= 8\nTHEN VALVE V STATUS IS CLOSED",
    "or": RULE + "< 2\nOR SYSTEM TIME < 8\nTHEN VALVE V SETTING IS 15\nELSE VALVE V STATUS IS CLOSED",
    "with a level": RULE + "< 8\nAND TANK Low LEVEL BELOW 6\nTHEN VALVE V SETTING IS 15\nELSE VALVE V STATUS IS CLOSED",
}
SITE = """
network = "model.inp"
sensors = [{ tag = "ns=2;s=Main", node = "Main", quantity = "level" }]
actuators = [{ tag = "ns=2;s=P", link = "P" }]
"""


def site(folder, controls=TIMERS, duration="24:00", roomy=True):
    text = (ODD_NETWORKS / "one_day_timers.inp").read_text().replace(TIMERS, controls).replace("24:00", duration)
    write(folder / "model.inp", text.replace("0 5 10 0", "0 5 40 0") if roomy else text)
    return write(folder / "site.toml", SITE)


def daily_volumes(replay, first_second=0):
    days = (first_second + replay.seconds[:-1]) // DAY
    return np.bincount(days - days[0], np.nan_to_num(replay.link_flows["V"]) * replay.durations)


def live_replay(path, second, seconds, step=HOUR):
    simulator = Simulator(open_installation(path).network)
    simulator.replay(State(0.0, second), (), DAY + HOUR, step=HOUR)  # it must leave nothing behind
    return daily_volumes(simulator.replay(State(0.0, second), (), seconds, step=step, links=["V"]), second)


def test_water_passes_every_day_of_the_week(tmp_path):
    """15 L/s for 8 hours is 432 m3. On Monday the tank starts higher, and is full sooner."""
    assert live_replay(site(tmp_path, roomy=False), 0, WEEK, step=60) == pytest.approx([380] + [432] * 6, abs=1)


@pytest.mark.parametrize("way", WAYS)
def test_a_replay_crosses_the_end_of_the_model_and_of_the_week(tmp_path, way):
    volumes = live_replay(site(tmp_path, WAYS[way]), 5 * DAY + 4 * HOUR, 3 * DAY)
    assert volumes == pytest.approx([216, 432, 432, 216], abs=6)  # a rule acts up to one rule step late


@pytest.mark.parametrize("way", WAYS)
def test_so_does_the_plant(tmp_path, way):
    live = open_installation(site(tmp_path, WAYS[way]))
    plant = Plant(live.network, MONDAY + 5 * DAY + 23 * HOUR, live.actuators, clock=live.clock, links=["V"])
    plant.advance_to(MONDAY + WEEK + 9 * HOUR)
    assert daily_volumes(plant.replay(), 23 * HOUR) == pytest.approx([0, 432, 432], abs=2)


@pytest.mark.parametrize(
    ("controls", "duration", "days"),
    [
        (TIMERS, "0", [1, 1, 1, 1, 1, 1, 1, 1]),
        (TIMERS, "23:55", [1, 1, 1, 1, 1, 1, 1, 1]),
        (TIMERS, "72:00", [1, 0, 0, 1, 0, 0, 1, 1]),
        (TIMERS, "168:00", [1, 0, 0, 0, 0, 0, 0, 1]),
        (TIMERS + "\nLINK V 15 AT TIME 24\nLINK V CLOSED AT TIME 28", "24:00", [1, 0.5, 1, 0.5, 1, 0.5, 1, 1]),
    ],
)
def test_the_cycle_is_whole_days_and_begins_again_on_monday(tmp_path, controls, duration, days):
    assert live_replay(site(tmp_path, controls, duration), 0, 8 * DAY) / 432 == pytest.approx(days, abs=0.01)


@pytest.mark.parametrize("way", ["timers", "one timer", "an instant"])
def test_the_estimator_follows_a_tank_that_it_cannot_see_into_tuesday(tmp_path, way):
    live = open_installation(site(tmp_path, WAYS[way]))
    plant = Plant(live.network, MONDAY + 22 * HOUR, live.actuators, live.site.sensors, clock=live.clock)
    estimator = Estimator(live.site, live.network, live.actuators, live.clock)
    estimate = State(plant.time, 22 * HOUR, plant.tank_levels())
    plant.command("P", CLOSED)
    for _ in range(6):
        plant.advance_to(plant.time + HOUR)
        estimate = estimator.estimate(plant.time, plant.readings(), {"P": CLOSED}, (), estimate)
    assert estimate.state.settings["V"] == pytest.approx(0.015)
    assert estimate.state.demand_factors == pytest.approx(dict.fromkeys(live.network.zones.names, 1), abs=0.05)


def test_a_study_runs_the_timers_once_as_epanet_does(tmp_path):
    study = open_study(StudyOptions(site(tmp_path), hours=48), "simulate")
    for network in (study.network, study.installation.network):
        replay = Simulator(network).replay(State(0.0), (), 2 * DAY, step=HOUR, links=["V"])
        assert daily_volumes(replay) == pytest.approx([432, 0], abs=1)
