"""The margin on pressures, and the alarm for a low one."""

from dataclasses import replace

import numpy as np
import pytest

from domain.clock import DAY, HOUR
from domain.forecast import DemandForecast
from domain.limits import Allowance, Limits
from domain.readings import Reading
from domain.series import Steps
from domain.site import Site
from domain.state import State
from estimation.sensor_fit import SensorFit
from estimation.state.estimate import Estimate
from hydraulics.disturbances import FireFlow
from hydraulics.inp_file import parse_network
from service.control.records.alarms import Alarms, EventsOnly
from service.control.safety.low_pressure import LowPressureAlarms
from service.control.safety.pressure_margins import PressureMargins
from tests.command_line import WORKS

NETWORK = parse_network(WORKS)
SENSORS = Site(sensors=[{"tag": "p", "node": "town", "quantity": "pressure", "noise": 0.01}]).sensors
LIMITS = Limits(min_pressure=20)


def by_node(town, low):
    pressures = np.full(len(NETWORK.node_ids), 40.0)
    pressures[[NETWORK.node_index["town"], NETWORK.node_index["low"]]] = town, low
    return pressures


def estimate(time, error=0.0, low=35.0):
    """The model has 35 m at the town, and its sensor reads `error` less."""
    pressures, fits = by_node(35, low), {"p": SensorFit(35.0, -error)}
    known = {"predicted_pressures": pressures, "predicted_readings": {"p": 35.0}}
    return Estimate(State(time), time, sensors=fits, pressures=pressures, **known)


def floors(hours, error=0.0, lowest=30, forecast=None, slow=False):
    margins = PressureMargins(NETWORK, SENSORS)
    margins.set_today(by_node(lowest, lowest), by_node(40, 40))
    for hour in range(hours + 1):
        margins.learn(estimate(hour * HOUR, error), forecast or DemandForecast())
    return [margins.tighten(LIMITS, slow).least_pressure(node) for node in ("town", "low")]


def test_the_margin_is_cautious_at_first_and_goes_once_the_model_proves_true():
    assert floors(0) == pytest.approx([24, 24])
    assert floors(24) == [20, 20]
    assert floors(24, slow=True) == [20.5, 20.5]


def test_an_error_at_a_small_loss_is_scaled_up_to_the_loss_at_the_limit_even_where_there_is_no_sensor():
    town, low = floors(72, error=2.0)  # 2 m, where the model loses 10 m at most
    assert town == low and 40 - 1.2 * (40 - town) == pytest.approx(20, abs=0.1)


def test_only_errors_that_were_seen_ask_for_more_than_today_s_operation_gives():
    assert floors(0, lowest=21) == [21, 21]
    assert 21 < floors(72, error=4.0, lowest=21)[0] < 24


def test_a_wide_forecast_band_widens_its_zone_s_margin():
    band = DemandForecast({"T1": Steps.constant(1.0)}, high={"T1": Steps.constant(1.2)})
    town, low = floors(24, forecast=band)
    assert town > 22 and low == 20


class Watched:
    def __init__(self, limits=LIMITS, low=35.0):
        self.records, self.now = EventsOnly(), 0.0
        self.alarms = LowPressureAlarms(NETWORK, SENSORS, Alarms(self.records))
        self.alarms.note_estimate(estimate(0, low=low), limits)

    def reads(self, pressure, seconds):
        for _ in range(round(seconds / 60)):
            self.now += 60
            self.alarms.review(self.now, {"town": Reading("p", "town", "pressure", pressure, self.now)})
        return [(event.severity, event.subject) for event in self.records.events]


def test_a_pressure_that_hovers_at_its_limit_is_one_alarm_and_a_surge_is_none():
    site = Watched()
    site.reads(10, 120)
    assert site.reads(25, 600) == []
    for _ in range(10):
        site.reads(19, 600)
        site.reads(21, 600)
    assert site.reads(25, 3 * HOUR) == [("alarm", "town"), ("info", "town")]
    assert site.records.events[0].message == "the pressure at town reads 19.0 m (p), under its limit of 20.0 m"


def test_a_node_with_no_sensor_is_judged_by_the_estimate():
    site = Watched(low=17.0)
    assert site.reads(35, 60) == [("alarm", "low")]
    assert "estimated at 17.0 m" in site.records.events[0].message


def test_a_waived_limit_is_one_warning_until_the_pressure_falls_under_today_s():
    site = Watched(replace(LIMITS, allowance=Allowance({"town": 15.0})))
    for _ in range(2):
        site.reads(16, HOUR)
        assert site.reads(25, DAY - HOUR) == [("warning", "")]
    assert site.reads(12, 600) == [("warning", ""), ("alarm", "town")]


async def test_the_loop_raises_it_in_a_fire(rig):
    works = rig({"incidents": (FireFlow("town", 0.2, 1800, 3000),)}, limits=", min_pressure_at_m = { town = 28 }")
    await works.hours(1)
    assert [(event.severity, event.subject) for event in works.said("pressure-low")] == [("alarm", "town")]
