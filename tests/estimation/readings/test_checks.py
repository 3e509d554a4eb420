from math import nan

import pytest
from pydantic import ValidationError

from domain.readings import Reading
from domain.site import Site
from domain.state import State
from estimation.readings.checks import UNCONFIRMED, ReadingChecker
from estimation.sensor_fit import SensorFit
from estimation.state.estimate import Estimate
from hydraulics.inp_file import parse_network
from tests.command_line import WORKS
from tests.estimation.rig import sensor

NETWORK = parse_network(WORKS)  # T1 holds 0.5 to 5 m
ELEMENTS = {"level": "T1", "pressure": "town", "flow": "P1", "status": "P1"}


class Bench:
    """One sensor, polled at the times that a test chooses."""

    def __init__(self, quantity, network=NETWORK, **settings):
        site = Site(sensors=[sensor(quantity, ELEMENTS[quantity], **settings)])
        self.sensor, self.checker = site.sensors[0], ReadingChecker(site, network)
        self.events, self.estimate = [], None

    def poll(self, now, value, stamp=None, fault=None):
        own = self.sensor
        reading = Reading(own.tag, own.element, own.quantity, value, now if stamp is None else stamp, fault)
        (checked,), events = self.checker.check([reading], now, self.estimate)
        self.events += events
        return checked.fault

    def hold(self, value, seconds, drift=None, stamp=None):
        """The last fault of a steady value, while the model expects it to move by `drift` an hour."""
        for now in range(0, seconds + 1, 300):
            if drift is not None:
                fit = SensorFit(value, expected_change=drift / 12)
                self.estimate = Estimate(State(now), now - 300, sensors={self.sensor.tag: fit})
            fault = self.poll(now, value, stamp)
        return fault

    @property
    def story(self):
        return ["recovered" if event.clears else "rejected" for event in self.events]


@pytest.mark.parametrize(
    ("value", "status", "reason"),
    [(2.0, "BadSensorFailure", "BadSensorFailure"), (nan, None, "not a number"), (9.0, None, "9 m is outside")],
)
def test_a_rejected_reading_raises_one_event_and_one_more_when_it_recovers(value, status, reason):
    bench = Bench("level")
    bench.poll(0, 2.0)
    assert all(reason in bench.poll(now, value, fault=status) for now in range(1, 6))
    assert [bench.poll(now, 2.0) for now in range(6, 12)] == [None] * 6
    assert bench.story == ["rejected", "recovered"]
    assert "level:T1" in bench.events[0].message


def test_a_flickering_sensor_raises_one_event():
    bench = Bench("level")
    for now in range(20):
        bench.poll(now, nan if now % 2 else 2.0)
    assert bench.story == ["rejected"]


def test_an_alarm_from_before_a_restart_is_cleared():
    bench = Bench("level")
    bench.checker = ReadingChecker(Site(sensors=[bench.sensor]), NETWORK, rejected=["level:T1"])
    bench.hold(2.0, 600)
    assert bench.story == ["recovered"]


def test_settings_are_in_the_sensor_s_own_unit():
    bench = Bench("pressure", unit="bar", valid_max=4, max_change_per_min=0.5)
    assert bench.poll(0, 20.0) is None
    assert "is outside" in bench.poll(60, 42.0)
    assert "faster than is possible" in bench.poll(120, 39.0)
    assert bench.poll(180, 24.0) is None


def test_a_range_must_be_in_order():
    with pytest.raises(ValidationError, match="must be below"):
        Bench("level", valid_min=3, valid_max=2)


def test_a_gauge_that_leaps_to_full_stays_rejected_however_long_it_stays_there():
    bench = Bench("level")
    bench.poll(0, 2.0)
    assert all("jumped" in bench.poll(now, 5.0) for now in range(1, 40_000, 600))
    assert bench.poll(40_000, 2.6) is None


def test_a_spike_is_never_used_and_a_true_step_is_used_from_its_second_reading():
    bench = Bench("pressure")
    assert [bench.poll(now, value) for now, value in enumerate([30, 70, 30, 30, 30])][:3] == [None, UNCONFIRMED, None]
    assert bench.story == ["rejected", "recovered"]
    assert [bench.poll(now, 60) for now in (5, 6)] == [UNCONFIRMED, None]
    assert len(bench.events) == 2


def test_readings_far_apart_are_not_spikes():
    bench = Bench("flow")
    assert [bench.poll(900 * n, flow) for n, flow in enumerate([0, 0.04, 0, 0.04])] == [None] * 4


@pytest.mark.parametrize(("quantity", "value"), [("status", 1.0), ("flow", 0.0), ("level", 5.0), ("level", 0.5)])
def test_a_value_at_rest_is_neither_stale_nor_frozen(quantity, value):
    assert Bench(quantity).hold(value, 86400, drift=0.0, stamp=-7200) is None


def test_a_level_that_should_move_is_stale_and_one_that_should_not_is_not():
    assert "stale" in Bench("level").poll(7200, 2.0, stamp=0)
    assert "stale" in Bench("level", report_interval=0).hold(2.0, 1800, drift=0.5, stamp=0)
    assert "stale" in Bench("level").hold(2.0, 7800, drift=0.5, stamp=0)
    assert Bench("level").hold(2.0, 86400, drift=0.0, stamp=0) is None


def test_an_old_stamp_is_stale_from_a_server_that_stamps_every_scan():
    bench = Bench("status")
    bench.hold(1.0, 1500)
    assert "stale" in [bench.poll(now, 1.0, stamp=1500) for now in range(1800, 3600, 300)][-1]


def test_a_new_value_under_an_old_stamp_is_stale_even_at_rest():
    bench = Bench("level")
    bench.poll(7200, 4.5)
    assert "stale" in bench.poll(8100, 5.0, stamp=0)


def test_slow_telemetry_may_step_by_what_its_interval_allows():
    bench = Bench("level")
    assert {bench.poll(now, 1 + 0.6 * (now // 600), stamp=now // 600 * 600) for now in range(0, 2400, 5)} == {None}


def test_a_clock_that_leaps_pauses_or_goes_back_rejects_nothing():
    bench = Bench("level")
    polls = [(0, 2.0, 0), (7200, 2.0, 0), (7201, 2.4, 7201), (7201, 2.4, 7201), (3600, 2.41, 3600), (4500, 2.6, 4500)]
    assert [bench.poll(*poll) for poll in polls] == [None] * 6


def test_a_value_is_frozen_only_if_it_should_have_moved():
    assert "frozen" in Bench("level").hold(2.0, 4200, drift=0.5)
    assert Bench("pressure").hold(30.0, 86400, drift=0.0) is None  # such as behind a PRV


def test_a_noisy_sensor_that_falls_silent_is_frozen_whatever_the_model_expects():
    bench = Bench("pressure")
    for now in range(-40, 0):
        bench.poll(now, 30 + 0.1 * (now % 2))
    assert "frozen" in bench.hold(30.0, 4200, drift=0.0)


def test_a_gauge_that_reads_full_is_frozen_once_the_tank_must_be_well_down():
    assert Bench("level").hold(5.0, 7200, drift=-0.3) is None
    assert "frozen" in Bench("level").hold(5.0, 6 * 3600, drift=-0.3)


def test_with_no_model_time_alone_freezes_a_level_that_is_not_full():
    assert "frozen" in Bench("level", None, valid_max=5).hold(2.0, 4200)
    assert Bench("level", None, valid_max=5).hold(5.0, 4200) is None
    assert Bench("level", None, frozen_after=0).hold(2.0, 4200) is None
