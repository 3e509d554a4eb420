"""Bills and rule checks, against figures worked out by hand from a made-up replay."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from adapters.database.plan_document import plan_from_json, plan_to_json
from controllers.evaluation.billing import bill
from controllers.evaluation.metering import interval_means
from controllers.evaluation.rule_measures import daily_volumes
from controllers.verification import verify
from domain.actuator import CLOSED, OPEN, Actuator, Setpoint
from domain.clock import DAY, HOUR, ModelClock
from domain.errors import InputError
from domain.problem import Problem
from domain.site import Site
from domain.state import State
from hydraulics.simulator import Simulator
from service.site.tariff import site_tariff
from tests.networks import town

NETWORK, PUMPS = town(), (Actuator("big"), Actuator("small"))
MONDAY = datetime(2025, 6, 30, tzinfo=UTC).timestamp()  # the last day of its month
TWO_DAYS = Simulator(NETWORK).replay(State(MONDAY), [Setpoint(MONDAY, "big", OPEN)], 2 * DAY, step=300)
ON_PEAK = {"days": "weekdays", "start": "12:00", "end": "21:00"}


def prices(tariff=(), timezone="UTC", **meter):
    meters = [{"name": "works", "pumps": ["big", "small"], "price": 0.1, **meter}]
    site = Site.model_validate({"timezone": timezone, "tariff": {**dict(tariff), "meters": meters}})
    return site_tariff(site, NETWORK, ModelClock(timezone, 0)).prices(MONDAY, MONDAY + 2 * DAY)


def billed(*spells, **terms):
    """The bill of two days in which the big pump draws each spell's kW between its hours."""
    seconds = np.arange(0, 2 * DAY + 1, 300)
    kw = sum(kw * ((seconds[:-1] >= a * HOUR) & (seconds[:-1] < b * HOUR)) for a, b, kw in spells)
    steady = {"leakage": np.zeros(len(kw)), "source_flows": np.zeros((len(kw), 1))}
    run = replace(TWO_DAYS, seconds=seconds, pump_power=np.column_stack([kw, 0 * kw]), **steady)
    return bill(NETWORK, run, prices(**terms))


def test_each_month_pays_its_share_of_its_own_peak():
    found = billed(
        (2, 3, 60), (13, 13.25, 30), (37, 37 + 1 / 12, 30), demand_charges=[{"price": 73, **ON_PEAK}, {"price": 7.3}]
    )
    assert [peak.peak_kw for peak in found.peaks] == pytest.approx([30, 60, 10, 10])
    assert found.demand_cost == pytest.approx(2.4 * 30 + 0.24 * 60 + 2.4 * 10 + 0.24 * 10)
    assert found.cost == pytest.approx(found.demand_cost + 0.1 * 70)


@pytest.mark.parametrize(
    ("terms", "billed_kw"),
    [
        ({"billing_day": 15}, [40]),
        ({"demand_interval": "60 min"}, [20, 10]),
        ({"ratchet_percent": 50}, [40, 20]),
        ({"timezone": "America/New_York"}, [40, 10]),
        ({"timezone": "Pacific/Honolulu"}, [40, 0]),  # where the second spell is still in June
    ],
)
def test_the_terms_of_a_demand_charge(terms, billed_kw):
    found = billed((5, 5.5, 40), (30, 31, 10), demand_charges=[{"price": 1}], **terms)
    assert [peak.billed_kw for peak in found.peaks] == pytest.approx(billed_kw)


def test_a_ratchet_remembers_the_months_before_the_run():
    found = billed(
        (5, 6, 40), demand_charges=[{"price": 1, "earlier_peak_kw": 100}], ratchet_percent=80, ratchet_months=1
    )
    assert [peak.billed_kw for peak in found.peaks] == pytest.approx([80, 32])


def test_a_ratchet_bills_nothing_out_of_season():
    found = billed((5, 6, 40), demand_charges=[{"price": 1, "months": "jun"}], ratchet_percent=80)
    assert [peak.billed_kw for peak in found.peaks] == pytest.approx([40, 0])


def test_a_holiday_is_a_sunday():
    terms = {"demand_charges": [{"price": 1, **ON_PEAK}], "rates": [{"price": 1.0, **ON_PEAK}]}
    found = billed((13, 14, 10), (37, 38, 10), tariff={"holidays": ["2025-07-01"]}, **terms)
    assert ([peak.peak_kw for peak in found.peaks], found.energy_cost) == ([10, 0], pytest.approx(11))


def test_a_block_shrinks_to_the_share_of_the_month():
    found = billed((0, 10, 10), blocks=[{"above_kwh": 730, "surcharge": -0.04}])
    assert found.energy_cost == pytest.approx(0.1 * 24 + 0.06 * 76)


def test_other_load_and_solar_power_count_at_the_meter(tmp_path):
    (tmp_path / "load.csv").write_text("time,load (W)\n00:00,5000\n12:00,5000\n")
    (tmp_path / "sun.csv").write_text("time,kW\n00:00,0\n10:00,25\n14:00,0\n")
    files = {"load": {"file": tmp_path / "load.csv"}, "solar": {"file": tmp_path / "sun.csv"}}
    found = billed((10, 12, 30), demand_charges=[{"price": 1}], export_price=0.02, **files)
    assert [peak.peak_kw for peak in found.peaks] == pytest.approx([10, 5])
    assert found.cost - found.demand_cost == pytest.approx(0.1 * (40 * 5 + 2 * 10) - 0.02 * 6 * 20)
    (tmp_path / "sun.csv").write_text("time,kWh\n00:00,0\n10:00,25\n")
    with pytest.raises(InputError, match="is energy"):
        prices(**files)


def test_the_interval_under_way_counts_what_it_has_drawn():
    times, kw = np.array([600.0, 900, 1800]), np.array([30.0, 12])
    assert interval_means(times, kw, 900)[1].tolist() == [30, 12]
    assert interval_means(times, kw, 900, drawn_kwh=1)[1].tolist() == [14, 12]


def problem(**rules):
    limits = Site.model_validate({"limits": {"tank_reserve_percent": 0, **rules}}).limits.to_limits("UTC")
    return Problem(State(MONDAY), prices(demand_charges=[{"price": 1}]), PUMPS, limits)


def test_a_closed_loop_counts_the_day_so_far_and_holds_the_next_only_to_its_most():
    noon = problem(volume=[{"name": "v", "links": ["big"], "min_m3_per_day": 100, "max_m3_per_day": 400}])
    noon = replace(noon, closed_loop=True, state=State(MONDAY + 12 * HOUR))
    known = replace(noon, state=replace(noon.state, volumes_today={"v": 70}))
    for case, first in ((noon, (50, 200, 0)), (known, (100, 400, 70))):
        assert [(d.least, d.most, d.before) for d in daily_volumes(NETWORK, case)] == [first, (0, 400, 0)]


@pytest.mark.parametrize(
    ("key", "rule", "tight", "easy"),
    [
        ("power", {"pumps": ["big", "small"]}, {"max_kw": 32}, {"max_kw": 32, "start": "04:00", "end": "01:00"}),
        ("volume", {"links": ["small"]}, {"min_m3_per_day": 300}, {"max_m3_per_day": 300}),
        ("level", {"tanks": ["east"], "min_percent": 60}, {}, {"start": "05:00", "end": "06:00"}),
        ("production", {"links": ["small"]}, {"max_changes_per_day": 1}, {"max_changes_per_day": 2}),
        ("production", {"links": ["small"]}, {"min_time_between_changes": "3 h"}, {"min_time_between_changes": "2 h"}),
        ("production", {"links": ["big", "small"]}, {"max_step_lps": 30}, {"max_step_lps": 70}),
        ("turnover", {"tanks": ["east"]}, {"min_percent_per_day": 300}, {"min_percent_per_day": 10}),
        ("interlock", {"pumps": ["big", "small"]}, {}, {"max_running": 2}),
        (
            "start_gap",
            {"pumps": ["big", "small"]},
            {"min_time_between_starts": "11 h"},
            {"min_time_between_starts": "9 h"},
        ),
    ],
)
def test_each_rule_is_checked(key, rule, tight, easy):
    steps = {"big": ((0, OPEN), (8, CLOSED), (12, OPEN)), "small": ((0, CLOSED), (2, OPEN), (4, CLOSED))}
    points = [Setpoint(MONDAY + hour * HOUR, link, setting) for link in steps for hour, setting in steps[link]]
    for limits, broken in ((tight, True), (easy, False)):
        plan = verify(Simulator(NETWORK, PUMPS), problem(**{key: [{"name": "it", **rule, **limits}]}), points, "test")
        assert any(violation.where.startswith("it") for violation in plan.violations) == broken
    assert plan_from_json(plan_to_json(plan)).bill == plan.bill
