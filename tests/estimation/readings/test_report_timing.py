import json
from dataclasses import replace

import numpy as np
import pytest

from domain.readings import PENDING, Reading
from domain.site import Site
from estimation.readings.checks import ReadingChecker
from estimation.readings.report_timing import Reporting
from tests.estimation.readings.test_checks import NETWORK
from tests.estimation.rig import sensor

HOUR = 3600
STATIONS = [["level:T1"], ["pressure:town"], ["flow:P1", "status:P1"]]


class Field:
    """Three outstations, each with its own moment. `stamps` is "true", "afresh" or "on-change"."""

    def __init__(self, interval, stamps, poll=60, deadband=0.0, lost=(), **estimation):
        tags = [tag for station in STATIONS for tag in station]
        self.site = Site(sensors=[sensor(*tag.split(":")) for tag in tags], estimation=estimation)
        self.checker = ReadingChecker(self.site, NETWORK)
        self.interval, self.stamps, self.poll, self.deadband, self.lost = interval, stamps, poll, deadband, lost
        self.random, self.now, self.offset = np.random.default_rng(1), 0.0, 0.0
        self.running = lambda time: time % (6 * HOUR) < 3 * HOUR
        self.dead, self.stuck, self.events, self.faults = set(), set(), [], set()
        self.sent, self.measured, self.too_late = {}, {}, 0.0

    def truth(self, tag, time):
        noise, on = 1 + 0.01 * self.random.normal(), self.running(time)
        level = 2.5 + 1.5 * np.sin(time / 7000)
        return {"level": level, "pressure": (30 + 20 * on) * noise, "flow": 0.04 * on * noise, "status": float(on)}[
            tag.split(":")[0]
        ]

    def run(self, seconds):
        """The age of each tag's reading at the end."""
        for _ in range(round(seconds / self.poll)):
            self.now += self.poll
            for number, station in enumerate(STATIONS):
                count, since = divmod(self.now + (0.2 + 0.3 * number) * self.interval, self.interval or self.poll)
                for tag in station:
                    if tag not in self.sent or not (tag in self.dead or count in self.lost):
                        self._report(tag, round(self.now - since * bool(self.interval), 3))
            clock = self.now + self.offset
            polled = [
                replace(each, time=clock if self.stamps == "afresh" else each.time + self.offset)
                for each in self.sent.values()
            ]
            checked, events = self.checker.check(polled, clock)
            self.events += events
            self.faults |= {each.fault for each in checked if each.fault}
            if self.now > self.poll:
                known = {tag: max(time, self.poll) + self.offset for tag, time in self.measured.items()}
                self.too_late = max(self.too_late, *(each.time - known[each.tag] for each in checked))
        return {each.tag: clock - each.time for each in checked}

    def _report(self, tag, time):
        if self.measured.get(tag) != time:
            last, self.measured[tag] = self.sent.get(tag), time
            value = last.value if tag in self.stuck else self.truth(tag, time)
            band = self.deadband * tag.startswith("level")
            if not last or self.stamps == "true" or abs(value - last.value) > band:
                self.sent[tag] = Reading(tag, *tag.split(":")[::-1], value, time)

    def describe(self, tag):
        return self.checker.timing.describe(tag)


@pytest.mark.parametrize("stamps", ["true", "afresh", "on-change"])
@pytest.mark.parametrize(("interval", "poll"), [(300, 20), (900, 300), (1800, 1200), (3600, 30), (3600, 300)])
def test_slow_reports_are_learned_never_rejected_and_never_dated_too_late(stamps, interval, poll):
    field = Field(interval, stamps, poll)
    if interval < 2 * poll:  # most tags change at the first polls, as instant ones would
        field.run(2 * HOUR)
        field.too_late = 0
    ages = field.run(11 * HOUR)
    assert (field.events, field.faults) == ([], set())
    assert field.too_late <= 0.01
    assert max(ages.values()) <= interval + poll
    for tag in ages:
        assert field.describe(tag).interval == pytest.approx(interval, rel=0.15)
    assert field.describe("level:T1").kind == "periodic"
    assert field.describe("level:T1").restamped == field.describe("status:P1").restamped == (stamps == "afresh")


@pytest.mark.parametrize("stamps", ["true", "afresh", "on-change"])
@pytest.mark.parametrize("interval", [900, 3600])
def test_the_odd_lost_report_raises_nothing_even_at_a_cold_start(stamps, interval):
    field = Field(interval, stamps, 300, lost={2, 7, 15})
    field.run(20 * interval)
    assert field.events == []
    assert field.describe("level:T1").interval == pytest.approx(interval)


@pytest.mark.parametrize("stamps", ["afresh", "on-change"])
def test_on_an_instant_plant_a_status_that_never_changed_is_fresh_from_the_second_poll(stamps):
    field = Field(0, stamps, poll=0.25)
    field.running = lambda time: False
    assert set(field.run(0.5).values()) == set(field.run(200).values()) == {0}
    assert field.describe("status:P1") == Reporting(0, "instant")


def test_a_status_takes_its_time_from_the_flow_that_reports_with_it():
    field = Field(900, "afresh")
    field.run(7 * HOUR)
    field.dead = {"flow:P1", "status:P1"}
    ages = field.run(HOUR / 2)
    assert ages["status:P1"] == ages["flow:P1"] > HOUR / 2


@pytest.mark.parametrize("interval", [300, 3600])
@pytest.mark.parametrize(("tag", "running"), [("pressure:town", True), ("status:P1", False)])
def test_a_dead_outstation_is_stale_within_three_intervals(interval, tag, running):
    field = Field(interval, "true", 100)
    field.running = lambda time: running
    field.run(12 * interval)
    field.dead = {tag}
    field.run(max(3 * interval, 1200))
    assert [(event.subject, "stale" in event.message) for event in field.events] == [(tag, True)]


@pytest.mark.parametrize("stamps", ["true", "afresh"])
def test_a_frozen_sensor_behind_a_slow_outstation_is_caught(stamps):
    field = Field(1800, stamps, 300)
    field.run(8 * HOUR)
    field.stuck = {"pressure:town"}
    field.run(2.5 * HOUR)
    assert [(event.subject, "frozen" in event.message) for event in field.events] == [("pressure:town", True)]


def test_a_given_max_age_keeps_its_meaning():
    field = Field(3600, "true", 300, max_age="15 min")
    field.run(3 * HOUR)
    assert any("stale" in fault for fault in field.faults)


@pytest.mark.parametrize("stamps", ["afresh", "on-change"])
def test_a_deadband_is_learned_and_a_silent_value_holds_to_within_it(stamps):
    field = Field(0, stamps, 30, deadband=0.1)
    field.run(8 * HOUR)
    found = field.describe("level:T1")
    assert (found.kind, found.deadband) == ("on-change", pytest.approx(0.1, rel=0.1))
    assert max(field.run(300)["level:T1"] for _ in range(30)) < 600
    assert field.describe("status:P1").kind == "instant"


def test_a_given_interval_holds_from_the_first_poll():
    field = Field(1800, "afresh", report_interval="30 min")
    assert set(field.run(60).values()) == {1800}
    assert field.describe("status:P1") == Reporting(1800, "periodic", given=True)


def test_what_was_learned_survives_a_restart_an_edited_site_and_a_clock_that_goes_back():
    field = Field(1800, "afresh", 300)
    field.run(4 * HOUR)
    kept = json.loads(json.dumps(field.checker.timing.to_json()))
    field.checker = ReadingChecker(field.site, NETWORK)
    field.checker.timing.restore({**kept, "gone": kept["level:T1"], "status:P1": "nonsense"})
    assert field.describe("level:T1") == Reporting(1800, "periodic", restamped=True)
    field.run(HOUR)
    field.offset = -5 * HOUR
    field.run(300)
    assert field.too_late <= 300
    field.too_late = 0
    assert max(field.run(2 * HOUR).values()) <= 2100
    assert field.describe("level:T1").interval == pytest.approx(1800)
    assert field.events == []


def test_a_pending_reading_is_unusable_and_raises_no_alarm():
    pending = Reading("flow:P1", "P1", "flow", 0.0, 0.0, PENDING)
    assert Field(0, "true").checker.check([pending], 0.0) == ((pending,), ())
