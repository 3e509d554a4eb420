"""Level rules as the service's fallback on a site with operating rules and demand charges."""

from dataclasses import replace

import pytest

from controllers.hysteresis.level_rules import LevelRules
from controllers.protocol import create_controller
from domain.actuator import CLOSED
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.meter import DemandRate, MeterTerms
from domain.site import Site
from domain.site.hysteresis import HysteresisSection
from domain.state import State
from tests.controllers.waterworks import DAY_AND_NIGHT, problem_for, town

NETWORK, TWINS = town(), ["P1", "P2"]
STATE = State(0.0, tank_levels={"LOW": 2.0}, settings={"P1": CLOSED, "P2": CLOSED, "BOOST": CLOSED})


def plan(prices=DAY_AND_NIGHT, **rules):
    limits = Site.model_validate({"limits": rules}).limits.to_limits("UTC")
    problem = problem_for(NETWORK, limits=limits, prices=prices, state=STATE, closed_loop=True)
    return LevelRules(NETWORK, HysteresisSection()).plan(problem)


def twins_kw(plan):
    return (plan.trace.pump_power["P1"] + plan.trace.pump_power["P2"]).max()


@pytest.mark.parametrize(
    "rules",
    [
        {
            "interlock": [{"pumps": TWINS}],
            "level": [{"tanks": ["HIGH"], "min_percent": 80, "start": "15:00", "end": "16:00"}],
        },
        {"start_gap": [{"pumps": [*TWINS, "BOOST"], "min_time_between_starts": "10 min"}]},
        {"power": [{"pumps": TWINS, "max_kw": 0, "start": "01:00", "end": "02:00"}]},
    ],
)
def test_they_keep_what_they_can(rules):
    assert plan(**rules).violations == ()


def test_they_avoid_a_new_peak():
    meter = MeterTerms("works", tuple(TWINS), (DemandRate(10),)).over(0, DAY + HOUR, "UTC")
    meter = replace(meter, demand_charges=(replace(meter.demand_charges[0], paid_kw=18, price=10),))
    careful = plan(replace(DAY_AND_NIGHT, meters=(meter,)))
    assert twins_kw(careful) < 18 < 25 < twins_kw(plan())
    assert careful.violations == ()


def test_supply_outranks_a_cap():
    assert [violation.kind for violation in plan(power=[{"pumps": TWINS, "max_kw": 0}]).violations] == ["power"]


@pytest.mark.parametrize("method", ["hysteresis", "lpv", "robust", "plug-and-play", "equitable"])
def test_every_method_but_slp_refuses_a_rule_by_name(method):
    site = Site.model_validate({"control": {"method": method}, "limits": {"interlock": [{"pumps": TWINS}]}})
    with pytest.raises(InputError, match=f"`{method}` cannot keep the interlock of P1, P2"):
        create_controller(site, NETWORK)
