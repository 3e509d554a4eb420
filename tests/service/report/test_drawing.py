import re
from datetime import datetime

import numpy as np

from domain.clock import DAY, HOUR
from service.report.drawing import Curve, TimeAxis


def points(lane):
    return np.array(re.findall(r"[\d.]+", lane.paths[0][1]), float).reshape(-1, 2)


def test_ticks_follow_the_clocks_through_daylight_saving():
    start = datetime.fromisoformat("2026-03-29T00:00+01:00").timestamp()
    ticks = TimeAxis(start, start + 20 * HOUR, "Europe/Zagreb").ticks()
    assert [(tick.percent, tick.label) for tick in ticks[:3]] == [(0, "Sun"), (15, "04:00"), (25, "06:00")]


def test_a_long_series_is_thinned_but_keeps_its_extremes():
    times = np.linspace(0, 30 * DAY, 50_001)
    values = 2 + np.sin(times / 999)
    values[25_000] = -1
    lane = TimeAxis(0, 30 * DAY, "UTC").lane("Tank", "m", [Curve("run", times, values)], limits=[-1])
    drawn = points(lane)
    assert len(drawn) < 700
    assert abs(drawn[drawn[:, 1].argmax()] - [500, 10 * lane.limits[0]]).max() < 1


def test_a_value_that_is_unknown_leaves_a_gap():
    lane = TimeAxis(0, 4, "UTC").lane("Valve", "m", [Curve("run", np.array([0, 1, 3, 4]), np.array([30, np.nan, 30]))])
    assert lane.paths[0][1].count("M") == 2
    assert points(lane)[:, 0].tolist() == [0, 250, 750, 1000]


def test_a_series_of_zeros_or_of_nothing_has_a_scale():
    for values in ([0.0], [np.nan]):
        lane = TimeAxis(0, 1, "UTC").lane("Price", "", [Curve("run", np.array([0, 1]), np.array(values))], zero=True)
        assert all(0 <= tick.percent <= 100 for tick in lane.ticks) and lane.ticks
