"""Bursts are told from demand that strays, and the detector knows what it can see."""

import copy
import json

import numpy as np
import pytest

from domain.clock import HOUR
from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.diagnosis.leaks import LeakDetector
from estimation.state.estimate import Estimate
from hydraulics.inp_file import parse_network

MONDAY = 1_772_409_600.0
NAMES = "steady", "erratic"
NETWORK = parse_network(
    "[RESERVOIRS]\nR 50\n[JUNCTIONS]\nsteady 0 10\nerratic 0 10\n"
    "[PIPES]\na R steady 100 300 130\nb R erratic 100 300 130\n[OPTIONS]\nUnits LPS\n"
)
SITE = Site(sensors=[{"tag": tag, "link": link, "quantity": "flow"} for tag, link in zip(NAMES, "ab", strict=True)])
MEAN = 0.02


class Town:
    """Two metered districts with a daily shape that the file lacks, whose hours stray by 3% and by 20%."""

    def __init__(self):
        self.detector, self.random = LeakDetector(SITE, NETWORK), np.random.default_rng(0)
        self.hour, self.found = 0, []

    def run(self, hours, steady=0.0, erratic=0.0):
        """With these bursts, in m3/s. Returns the districts that had an alarm in that time."""
        named, tags = set(), {each.name: each.tags[0] for each in self.detector.districts}
        for _ in range(hours):
            shape = 1 - 0.5 * np.cos(2 * np.pi * (self.hour - 3) / 24)
            flows = MEAN * shape * self.random.normal(1, [0.03, 0.2]) + [steady, erratic]
            for time in MONDAY + self.hour * HOUR + np.array([30, HOUR]):
                self.detector.scan(time, [Reading(n, n, "flow", q, time) for n, q in zip(NAMES, flows, strict=True)])
            self.hour, self.found = self.hour + 1, self.detector.review(Estimate(State(time), time))
            named |= {tags[each.subject] for each in self.found if each.confirmed}
        return named

    def fork(self):
        return copy.deepcopy(self, {id(each): each for each in (NETWORK, *self.detector.districts)})


@pytest.fixture(scope="module")
def known():
    town = Town()
    assert town.run(96) == set()
    return town


@pytest.fixture
def town(known):
    return known.fork()


def test_a_burst_of_a_fifth_is_named_in_its_own_district(town):
    assert town.run(6, steady=0.2 * MEAN) == {"steady"}


def test_a_burst_of_ten_times_the_use_is_named_in_two_hours(town):
    assert town.run(2, erratic=10 * MEAN) == {"erratic"}


def test_the_bursts_that_it_says_it_can_see_are_seen(town):
    steady, erratic = town.detector.sensitivities
    assert steady.mean_use == pytest.approx(MEAN, rel=0.05)
    assert steady.nine_in_ten < 0.2 * MEAN < erratic.half_the_time < erratic.nine_in_ten
    large, small = [], []
    for _ in range(12):
        large.append(bool(town.fork().run(6, erratic=erratic.nine_in_ten)))
        small.append(bool(town.fork().run(6, erratic=erratic.half_the_time / 2)))
        town.run(2)
    assert sum(large) >= 9 and sum(small) <= 3


def test_nothing_is_promised_before_there_is_a_past():
    town = Town()
    town.run(30)
    assert [each.half_the_time for each in town.detector.sensitivities] == [None, None]


def test_a_leak_keeps_its_one_alarm_until_it_has_lasted_a_week(town):
    town.run(6, steady=0.3 * MEAN)
    (first,) = town.found
    town.run(150, steady=0.3 * MEAN)
    assert first in town.found
    town.run(14, steady=0.3 * MEAN)
    assert "steady" not in town.run(24, steady=0.3 * MEAN)


def test_the_usual_use_survives_a_restart(town):
    kept, town.detector = json.dumps(town.detector.to_json()), LeakDetector(SITE, NETWORK)
    town.detector.restore(json.loads(kept))
    assert town.run(4) == set() and town.run(6, steady=0.3 * MEAN) == {"steady"}


def test_a_district_with_other_meters_does_not_take_up_the_old_hours(town):
    other = LeakDetector(Site(sensors=[{"tag": "new", "link": "a", "quantity": "flow"}]), NETWORK)
    other.restore(town.detector.to_json())
    assert not any(each["hours"] for each in other.to_json().values())


@pytest.mark.parametrize("days", [-30, -2, 20, 40])
def test_it_carries_on_after_a_jump_in_time(town, days):
    town.hour += 24 * days
    assert "steady" not in town.run(52)
    assert "steady" in town.run(6, steady=0.5 * MEAN)
