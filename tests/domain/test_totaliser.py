import pytest
from pytest import approx

from domain.clock import HOUR
from domain.readings import PENDING
from domain.site.tags import SensorSection
from domain.totaliser import Totaliser

FLOW = 0.02  # m3/s


def meter(**keys):
    return Totaliser(SensorSection(**{"tag": "i=1", "link": "P", "quantity": "flow", "totaliser": "m3"} | keys))


def pumped(time):
    """m3. The pump rests from hour 4 to hour 10."""
    return FLOW * (min(time, 4 * HOUR) + max(time - 10 * HOUR, 0))


def polled(totaliser, count, interval, restamped, hours=16):
    """By the time of each poll, every 10 s from the middle of an interval."""
    readings = {}
    for now in range(interval // 20 * 10, hours * 3600, 10):
        reported = now // interval * interval
        readings[now] = totaliser.flow(count(reported), now if restamped else reported, now)
    return readings


@pytest.mark.parametrize("restamped", [False, True])
@pytest.mark.parametrize("interval", [10, 900, 1800, 3600])
@pytest.mark.parametrize(("litres", "rollover"), [(1000, None), (1000, 250), (10, 65536), (1, 1e6)])
def test_it_gives_the_true_mean_through_a_stop_and_a_start(interval, restamped, litres, rollover):
    def count(time):
        return (1000 * pumped(time) // litres + 60_000) % (rollover or 1e99)

    readings = polled(meter(totaliser="L", scale=litres, rollover=rollover), count, interval, restamped)
    for now, reading in readings.items():
        if reading.fault:
            assert reading.fault == PENDING
            assert now <= 2 * interval + 1000
        else:
            true = (pumped(reading.time) - pumped(reading.time - reading.span)) / reading.span
            assert reading.time <= now
            assert reading.value == approx(true, abs=0.06 * FLOW + litres / 1000 / reading.span)
    assert [readings[hour * 3600].value for hour in (3, 9, 14)] == approx([FLOW, 0, FLOW], rel=0.06)


def test_two_reports_are_enough():
    totaliser = meter()
    assert totaliser.flow(100, 0, 0).fault == PENDING
    reading = totaliser.flow(118, 900, 905)
    assert (reading.value, reading.time, reading.span) == (approx(FLOW), 900, 900)


@pytest.mark.parametrize("keys", [{}, {"rollover": 100_000}, {"counts_down": True}])
@pytest.mark.parametrize("after", [[3, 21, 39, 57], [0, 60_072, 60_090, 60_108]])
def test_a_reset_or_a_passing_zero_is_no_flow(keys, after):
    totaliser = meter(**keys)
    readings = [totaliser.flow(count, 900 * k, 900 * k) for k, count in enumerate([60_000, 60_018, 60_036, *after])]
    assert readings[3].fault == PENDING
    assert readings[-1].fault is None
    assert all(reading.fault or reading.value == approx(FLOW) for reading in readings)


def test_a_net_totaliser_gives_reverse_flow_across_zero():
    totaliser = meter(counts_down=True, rollover=1000)
    readings = [totaliser.flow(count, 900 * k, 900 * k) for k, count in enumerate([30, 12, 994, 12])]
    assert [reading.value for reading in readings[1:]] == approx([-FLOW, -FLOW, FLOW])


def test_a_count_that_never_moves_is_no_flow_once_the_slowest_outstation_would_have_reported():
    readings = polled(meter(), lambda time: 7.0, 10, True, hours=2)
    assert (readings[3000].fault, readings[4200].value) == (PENDING, 0)
    assert readings[7000].time >= 7000 - 60
