from dataclasses import replace

import numpy as np
import pytest

from controllers.protocol import create_controller
from domain.actuator import CLOSED
from domain.clock import HOUR
from domain.errors import InputError
from domain.limits import Hold
from domain.prices import Prices
from domain.series import Steps
from domain.state import State
from tests.controllers.plug_and_play.toy import DRIVE, HIGH, LOW, NIGHTS, SITE, Toy, site

FLAT = Prices(Steps.constant(0.2))


def taught(**keys):
    """At midnight, after three days under the PLC."""
    return Toy(**keys).minutes(3 * 1440)


@pytest.mark.parametrize("actuators", [SITE["actuators"], DRIVE], ids=["on-off", "flow"])
def test_it_pumps_only_by_night_and_foresees_the_bill(actuators):
    toy = taught(actuators=actuators)
    toy.plan()
    toy.level, toy.log = 1.5, []
    plan = toy.plan()
    toy.minutes(1440, plan.setpoints)
    times, levels, flows, _ = np.array(toy.log).T
    assert flows[NIGHTS.energy.at(times) > 0.1].sum() < 0.02 * flows.sum()
    assert LOW < levels.min() < levels.max() < HIGH
    assert plan.trace.tank_levels["T"][-1] == pytest.approx(toy.level, abs=0.1)
    heads = np.array([reading.value for reading in toy.readings if reading.tag == "pressure"])[::2]
    assert plan.bill.energy_kwh == pytest.approx(9.81 * flows @ heads / 0.7 / 12, rel=0.03)


def test_the_turnover_limit_makes_a_drive_work_the_tank():
    def exchanged(limit):
        toy = taught(actuators=DRIVE, prices=FLAT, plug_and_play={"min_turnover_m3_per_day": limit})
        plan, toy.log = toy.plan(), []
        _, _, flows, demands = np.array(toy.minutes(1440, plan.setpoints).log).T
        return np.abs(flows - demands).sum() * 300 / 2

    assert exchanged(0) < 400
    assert exchanged(500) > 490


def test_it_fills_ahead_of_an_outage_and_reports_one_that_is_too_long():
    toy = taught(prices=FLAT)
    limits = toy.site.limits.to_limits("UTC")

    def with_outage(first, last):
        hold = Hold("P", CLOSED, toy.time + first * HOUR, toy.time + last * HOUR)
        return toy.plan(limits=replace(limits, holds=(hold,)))

    plan = with_outage(6, 20)
    assert not plan.violations
    assert not plan.trace.pump_flows["P"][np.abs(plan.trace.times[:-1] - toy.time - 12.9 * HOUR) < 6.9 * HOUR].any()
    toy.level = 1.5
    assert [violation.kind for violation in with_outage(0, 24).violations] == ["low-level"]


def test_a_standby_pump_stands_in_for_one_that_has_no_start_left():
    statuses = [{"tag": pump, "link": pump, "quantity": "status"} for pump in "PQ"]
    pumps = [{"tag": f"run {pump}", "link": pump, "max_starts_per_day": 1} for pump in "PQ"]
    toy = Toy(sensors=[*SITE["sensors"], *statuses], actuators=pumps)
    state = State(toy.time, tank_levels={"T": 1.5}, starts={"P": (toy.time - HOUR,)})
    assert toy.plan(state=state).settings_at(toy.time) == {"P": CLOSED, "Q": "open"}


LEVEL, PRESSURE, FLOW = SITE["sensors"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"limits": {}}, "min_level_m"),
        ({"sensors": [PRESSURE, FLOW]}, "level sensor"),
        ({"sensors": [LEVEL, FLOW]}, "pressure sensor"),
        ({"sensors": [LEVEL, PRESSURE]}, "flow sensor"),
        ({"sensors": [LEVEL, PRESSURE, FLOW, FLOW | {"tag": "b", "link": "main"}]}, "station_meter.*meter, main"),
        ({"plug_and_play": {"second_zone_meters": ["east"]}}, 'no flow sensor is at "east"'),
        ({"actuators": [{"tag": "a", "link": "P"}, {"tag": "b", "link": "Q"}]}, "status or flow sensor on pump P"),
        ({"actuators": [{"tag": "a", "link": "P", "kind": "head"}]}, "on-off"),
        ({"actuators": [{"tag": "a", "link": "P", "kind": "flow"}]}, "`max`"),
    ],
)
def test_a_site_that_lacks_something_is_told_what(change, words):
    with pytest.raises(InputError, match=words):
        create_controller(site(**change), None)
