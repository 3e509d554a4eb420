"""Meters and operating rules on a small town. What each plan does is measured here, apart from the product's checks."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from controllers.protocol import create_controller
from controllers.slp.patterns.peak_spreading import spread_peak
from controllers.slp.problem import SchedulingProblem
from controllers.slp.schedule import FULL, SHUT, Schedule, Track
from controllers.slp.simulator_cache import SimulatorCache
from controllers.slp.trial import run_trial
from controllers.verification import replay_problem
from domain.actuator import Actuator
from domain.clock import DAY, HOUR, ModelClock
from domain.meter import DemandRate, MeterTerms
from domain.prices import Prices
from domain.problem import Effort
from domain.rules import PowerCap
from domain.series import Steps
from domain.site import Site
from hydraulics.simulator import Simulator
from hydraulics.water_age import tank_water_ages
from service.site.tariff import site_tariff
from tests.controllers.slp.test_slp import PUMPS, pose
from tests.networks import town

NETWORK, BOTH = town(), ["big", "small"]
RATES = {"price": 0.1, "rates": [{"price": 0.4, "start": "08:00", "end": "22:00"}]}
soak = pytest.mark.soak


class Run:
    def __init__(self, meter=None, tariff=RATES, actuators=PUMPS, change=lambda problem: problem, **limits):
        meters = [{"name": "works", "pumps": BOTH, **meter}] if meter else []
        limits = {"tank_reserve_percent": 0, "max_starts_per_day": 4, **limits}
        site = Site.model_validate({"tariff": {**tariff, "meters": meters}, "limits": limits})
        prices = site_tariff(site, NETWORK, ModelClock("UTC", 0, 0.0)).prices(0, DAY)
        problem = replace(
            pose(NETWORK, prices, actuators), limits=site.limits.to_limits("UTC"), effort=Effort(rounds=1)
        )
        problem = change(problem)
        self.plan = create_controller(site, NETWORK).plan(problem)
        self.replay = replay = replay_problem(Simulator(NETWORK, actuators), problem, self.plan.setpoints)
        self.broken = {violation.kind for violation in self.plan.violations}
        second = np.repeat(np.arange(len(replay.durations)), replay.durations)
        self.kw = replay.pump_power[second].sum(axis=1).reshape(-1, 900).mean(axis=1)  # by quarter hour
        self.flows, self.running = replay.pump_flows[second], replay.pump_running[second]  # by second
        self.levels = replay.tank_levels[second]


def test_a_demand_charge_keeps_the_big_pump_out_of_its_hours():
    run = Run({"demand_charges": [{"price": 300, "start": "00:00", "end": "06:00"}]})
    assert not run.broken
    assert run.kw[:24].max() < 0.1 < run.kw[24:32].min()  # though the night is cheap


def test_a_peak_that_is_paid_for_is_free():
    def paid(problem):
        meter = problem.prices.meters[0]
        charges = tuple(replace(charge, price=300, paid_kw=30) for charge in meter.demand_charges)
        return replace(problem, prices=replace(problem.prices, meters=(replace(meter, demand_charges=charges),)))

    run = Run({"demand_charges": [{"price": 300}]}, change=paid)
    assert not run.broken
    assert 20 < run.kw.max() <= 30.05


def test_a_short_peak_is_spread_over_several_intervals():
    charged = MeterTerms("works", tuple(BOTH), (DemandRate(300),)).over(0, DAY, "UTC")
    problem = pose(NETWORK, Prices(Steps.constant(0.1), meters=(charged,)), max_starts_per_day=5)
    scheduling = SchedulingProblem(problem, SimulatorCache(NETWORK, problem))
    tracks = Track.of([0, 6 * HOUR, 7 * HOUR], [SHUT, FULL, SHUT], DAY), Track.of([0], [FULL], DAY)
    whole = run_trial(scheduling, Schedule(tracks, scheduling.storage.start_levels), 300)
    spread = run_trial(scheduling, spread_peak(whole, [[0, 1]], np.random.default_rng(0)), 300)
    assert spread.replay.pump_running[:, 0] @ spread.replay.durations == pytest.approx(HOUR, abs=10)
    assert not spread.switching_violations
    usual = np.median(whole.mean_power[0])
    assert spread.mean_power[0].max() - usual == pytest.approx(0.4 * (whole.mean_power[0].max() - usual), rel=0.1)


def test_a_cap_a_volume_and_a_level_hold_together():
    run = Run(
        power=[{"pumps": BOTH, "max_kw": 14, "start": "01:00", "end": "05:00"}],
        volume=[{"links": ["big"], "max_m3_per_day": 1000}],
        level=[{"tanks": ["east"], "min_percent": 75, "start": "18:00", "end": "19:00"}],
    )
    assert not run.broken
    assert run.kw[4:20].max() < 14.2
    assert run.flows[:, 0].sum() < 1005
    assert run.levels[18 * HOUR : 19 * HOUR, 0].min() > 0.5 + 0.74 * 4.5


def test_pumps_take_turns_and_start_apart():
    run = Run(interlock=[{"pumps": BOTH}], start_gap=[{"pumps": BOTH, "min_time_between_starts": "3 h"}])
    assert not run.broken
    assert run.running.sum(axis=1).max() == 1
    assert np.diff(np.nonzero(run.running[1:] & ~run.running[:-1])[0]).min(initial=DAY) >= 3 * HOUR - 1


def test_production_is_steady():
    rule = {"links": BOTH, "max_changes_per_day": 3, "min_time_between_changes": "4 h", "max_step_lps": 35}
    run = Run(production=[rule])
    changes = np.flatnonzero(np.diff(run.running, axis=0).any(axis=1))
    assert not run.broken
    assert 0 < len(changes) <= 3
    assert all(later - earlier >= 4 * HOUR - 1 for earlier, later in pairwise(changes))
    assert np.abs(np.diff(run.flows.sum(axis=1))).max() < 0.0354


@soak
def test_production_is_steady_at_variable_speed():
    actuators = Actuator("big", "speed", 0.75, 1.0), Actuator("small")
    run = Run(actuators=actuators, production=[{"links": BOTH, "max_changes_per_day": 4, "max_step_lps": 22}])
    assert not run.broken
    assert len({point.time for point in run.plan.setpoints}) <= 5
    assert np.abs(np.diff(run.flows.sum(axis=1))).max() < 0.0223


@soak
def test_a_tank_turns_over_at_a_flat_price_and_stays_under_a_ceiling():
    run = Run(
        tariff={"price": 0.1},
        turnover=[{"tanks": ["east"], "min_percent_per_day": 90}],
        level=[{"tanks": ["west"], "max_percent": 45, "start": "12:00", "end": "14:00"}],
        volume=[{"links": ["small"], "min_m3_per_day": 400}],
    )
    assert not run.broken
    assert -np.diff(run.levels[:, 0]).clip(None, 0).sum() > 0.99 * 0.9 * 5
    assert run.levels[12 * HOUR : 14 * HOUR, 1].max() < 0.2 + 0.46 * 4.8
    assert run.flows[:, 1].sum() > 398


@soak
def test_water_is_kept_young():
    def oldest(run):
        week = [replace(point, time=point.time + day * DAY) for day in range(9) for point in run.plan.setpoints]
        return tank_water_ages(NETWORK, PUMPS, pose(NETWORK).state, week, 9 * DAY).max()

    usual = oldest(Run(tariff={"price": 0.1}))
    run = Run(tariff={"price": 0.1}, water_age=[{"max_age": 0.8 * usual * HOUR}])
    assert not run.broken
    assert oldest(run) < 0.83 * usual


@soak
def test_an_event_sheds_the_pumps():
    event = PowerCap("the event", tuple(BOTH), 0, start=2 * HOUR, end=4.5 * HOUR)
    run = Run(change=lambda problem: replace(problem, limits=replace(problem.limits, power_caps=(event,))))
    assert not run.broken
    assert run.kw[8:18].max() < 0.06


@soak
def test_solar_power_draws_the_pumping_into_the_day(tmp_path):
    (path := tmp_path / "sun.csv").write_text("time,kW\n00:00,0\n10:00,26\n16:00,0\n")
    run = Run({"solar": {"file": path}, "export_price": 0.01})
    assert not run.broken
    assert run.kw[40:64].mean() > 15


@soak
@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        ("volume", {"sources": ["well"], "max_m3_per_year": 365 * 600}),
        ("power", {"pumps": BOTH, "max_kw": 3}),
    ],
)
def test_a_rule_that_cannot_hold_is_named_and_supply_comes_first(kind, rule):
    run = Run(**{kind: [{"name": "the hard one", **rule}]})
    assert kind in run.broken
    assert run.broken <= {kind, "end-level"}
    assert any(violation.message.startswith("the hard one is not kept") for violation in run.plan.violations)
