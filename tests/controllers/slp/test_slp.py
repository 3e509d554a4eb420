"""Each cost and each limit, on a small town. Every plan is replayed again, apart from the planner."""

import subprocess
import sys
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from controllers.evaluation.baseline import allowance, end_rule
from controllers.evaluation.billing import bill
from controllers.slp.controller import SlpController
from controllers.verification import verify
from domain.actuator import CLOSED, OPEN, Actuator, is_running
from domain.clock import DAY, HOUR
from domain.limits import Hold, Limits
from domain.prices import Prices
from domain.problem import Effort, End, Problem
from domain.series import Steps
from domain.state import State
from hydraulics.simulator import Simulator
from tests.command_line import watermaster
from tests.networks import LEAKS, town

PUMPS = (Actuator("big"), Actuator("small"))


def tariff(*hours_and_prices):
    hours, prices = np.reshape(hours_and_prices, (-1, 2)).T
    return Steps(np.concatenate([(hours + 24 * day) * HOUR for day in range(4)]), np.tile(prices, 4))


DAY_NIGHT = Prices(tariff(0, 0.1, 8, 0.4, 22, 0.1))


def pose(network, prices=DAY_NIGHT, actuators=PUMPS, end="start", horizon=DAY, rounds=2, **limits):
    today = Simulator(network).replay(State(0.0), [], horizon)
    limits = Limits(**limits, allowance=allowance(network, today, limits.get("min_pressure", 0)))
    end = end_rule(network, today, prices, end)
    return Problem(State(0.0), prices, actuators, limits, horizon=horizon, end=end, effort=Effort(rounds=rounds))


def solve(network, problem):
    plan = SlpController(network).plan(problem)
    levels = {tank: float(levels[0]) for tank, levels in plan.trace.tank_levels.items()}
    started = replace(problem, state=replace(problem.state, tank_levels=levels))
    again = verify(Simulator(network, problem.actuators), started, plan.setpoints, "check")
    assert again.bill.cost == pytest.approx(plan.bill.cost, rel=1e-3)
    assert [fault.kind for fault in again.violations] == [fault.kind for fault in plan.violations]
    return plan


def safe_plan(network, **options):
    plan = solve(network, pose(network, **options))
    assert plan.violations == ()
    return plan


def today_costs(network, prices=DAY_NIGHT):
    return bill(network, Simulator(network).replay(State(0.0), [], DAY), prices).cost


def switches(plan, link):
    states = [(point.time, is_running(point.setting)) for point in plan.setpoints if point.link == link]
    return [(time, on) for (_, was), (time, on) in pairwise(states) if on != was]


def energy_between(plan, first_hour, last_hour):
    times, power = plan.trace.times, sum(plan.trace.pump_power.values())
    return power @ np.diff(times.clip(first_hour * HOUR, last_hour * HOUR)) / HOUR


@pytest.fixture(scope="module")
def plain():
    return safe_plan(town(), max_starts_per_day=3, min_pressure=20)


def test_pumping_moves_to_the_night(plain):
    assert plain.bill.cost < 0.75 * today_costs(town())
    assert energy_between(plain, 8, 22) < 0.35 * plain.bill.energy_kwh


@pytest.mark.parametrize(
    "changes",
    [
        {"headloss": "D-W", "volume_curve": "bowl"},
        {"headloss": "C-M", "big": "POWER 20"},
        {"more": "[LEAKAGE]\n lane 3 0.05\n[OPTIONS]\n Demand Model PDA\n Minimum Pressure 5\n Required Pressure 28"},
    ],
    ids=["darcy and a volume curve", "manning and constant power", "leaks and pressure-driven demand"],
)
def test_other_physics(changes):
    network = town(**changes)
    assert safe_plan(network, end="baseline", max_starts_per_day=3).bill.cost < 0.85 * today_costs(network)


def test_negative_prices_at_odd_minutes_are_used_to_the_second():
    plan = safe_plan(town(), prices=Prices(tariff(0, 0.3, 11.2, -0.1, 13.95, 0.3)), max_starts_per_day=3)
    for second in (11.2 * HOUR + 45, 13.95 * HOUR - 45):
        assert plan.settings_at(second) == {"big": OPEN, "small": OPEN}


def test_a_pump_on_a_dear_tariff_of_its_own_is_spared(plain):
    plan = safe_plan(town(), prices=replace(DAY_NIGHT, by_pump={"big": Steps.constant(2.0)}))
    assert plan.trace.pump_power["big"].sum() < 0.2 * plain.trace.pump_power["big"].sum()


def test_the_cheaper_source_is_drawn_on():
    network = town(more="[RESERVOIRS]\n spring 0\n[PUMPS]\n spare spring out HEAD big\n[STATUS]\n spare Closed")
    prices = replace(DAY_NIGHT, by_source={"well": 1.0, "spring": 0.1})
    plan = safe_plan(network, prices=prices, actuators=(*PUMPS, Actuator("spare")))
    assert plan.bill.source_cost == pytest.approx(0.1 * 0.023 * DAY, rel=0.03)


def test_a_peak_charge_keeps_the_pumps_from_running_together(plain):
    plan = safe_plan(town(), prices=replace(DAY_NIGHT, peak=10.0), rounds=6)
    assert plan.bill.peak_kw < 0.85 * plain.bill.peak_kw
    assert plan.bill.peak_cost == pytest.approx(10 * plan.bill.peak_kw)


def test_a_reserve_and_a_ceiling_are_kept():
    plan = safe_plan(town(), tank_reserve=0.3, max_level={"east": 4.0})
    assert plan.trace.tank_levels["east"].min() > 1.83
    assert plan.trace.tank_levels["east"].max() < 4.02
    assert plan.trace.tank_levels["west"].min() > 1.32


def test_pressure_limits_that_bind_are_kept(plain):
    assert plain.trace.lowest_pressure.min() < 25.4
    plan = safe_plan(town(), min_pressure_at={"north": 25.6}, max_pressure_at={"out": 45.0})
    assert plan.trace.lowest_pressure.min() > 25.5


def test_a_flow_limit_bars_the_combination_that_breaks_it(plain):
    assert sum(plain.trace.pump_flows.values()).max() > 0.058
    assert sum(safe_plan(town(), max_flow={"main": 0.056}).trace.pump_flows.values()).max() < 0.0563


def test_one_start_a_day_with_long_runs_and_rests():
    plan = safe_plan(town(), max_starts_per_day=1, min_run=3 * HOUR, min_rest=4 * HOUR)
    for pump in ("big", "small"):
        assert len(switches(plan, pump)) <= 2
        assert all(later - earlier >= 3 * HOUR for (earlier, _), (later, _) in pairwise(switches(plan, pump)))


def test_a_pump_out_of_service_stays_off():
    plan = safe_plan(town(), holds=(Hold("big", CLOSED, 1.5 * HOUR, 9 * HOUR),))
    times = plan.trace.times[:-1]
    assert not plan.trace.pump_power["big"][(times >= 1.5 * HOUR) & (times < 9 * HOUR)].any()


@pytest.mark.parametrize(
    "pump",
    [Actuator("big", "speed", 0.8, 1.0), Actuator("big", "flow", 0.01, 0.05), Actuator("big", "head", 38, 46)],
    ids=lambda pump: pump.kind,
)
def test_a_driven_pump_stays_in_range_and_beats_today(pump):
    plan = safe_plan(town(), actuators=(pump, PUMPS[1]), rounds=1)
    settings = [point.setting for point in plan.setpoints if point.link == "big" and point.setting != CLOSED]
    assert len(set(settings)) > 1
    assert all(pump.low <= setting <= pump.high for setting in settings)
    assert plan.bill.cost < 0.75 * today_costs(town())


@pytest.mark.parametrize(
    ("valve", "actuator"),
    [
        ("PRV 30", Actuator("valve", "pressure", 0, 35, max_travel=1.0)),
        ("PRV 60", Actuator("valve", "pressure", 0, 60)),  # wide open at first, where its setting has no slope
        ("PBV 2", Actuator("valve", "pressure-drop", 0, 30)),
    ],
)
def test_a_valve_cuts_leakage_down_to_the_pressure_limit(valve, actuator):
    network, prices = town(valve=valve, more=LEAKS), replace(DAY_NIGHT, lost_water=2.0)
    plan = safe_plan(network, prices=prices, actuators=(*PUMPS, actuator), min_pressure=15, rounds=1)
    assert np.median(plan.trace.lowest_pressure) < 16.5
    assert plan.bill.cost < 0.85 * today_costs(network, prices)


def test_a_link_left_to_the_files_controls_keeps_them():
    network = town()
    plan = safe_plan(network, actuators=(Actuator("small"),), end="baseline", max_starts_per_day=3)
    assert {point.link for point in plan.setpoints} == {"small"}
    assert plan.trace.pump_power["big"].any()
    assert plan.bill.cost < 0.95 * today_costs(network)


def test_a_tank_that_runs_dry_today_does_so_for_no_longer():
    network = town(west_floor=38)
    problem = pose(network, end="baseline", max_starts_per_day=3, rounds=3)
    assert problem.limits.allowance.empty_seconds["west"] > HOUR
    plan = solve(network, problem)
    assert plan.violations == ()
    assert plan.bill.cost < 0.9 * today_costs(network)


def test_priced_water_is_not_dearer_than_a_fixed_end():
    fixed, priced = (safe_plan(town(), end=end) for end in ("baseline", "priced"))
    assert priced.bill.cost <= fixed.bill.cost * 1.005


def test_a_periodic_day_chooses_its_levels_and_returns_to_them(plain):
    plan = safe_plan(town(), end="periodic", max_starts_per_day=3)
    assert plan.bill.cost <= plain.bill.cost * 1.002
    assert all(levels[-1] > levels[0] - 0.02 for levels in plan.trace.tank_levels.values())
    assert abs(plan.trace.tank_levels["east"][0] - 2.5) > 0.1


def test_starts_count_in_each_day_of_a_longer_plan():
    plan = safe_plan(town(), horizon=2 * DAY, max_starts_per_day=2, rounds=1)
    days = [time // DAY for time, on in switches(plan, "big") if on]
    assert max(days.count(day) for day in (0, 1)) <= 2


def test_a_start_under_the_reserve_is_named_and_mended_at_once():
    network = town()
    problem = pose(network, prices=Prices(tariff(0, 0.4, 12, 0.1)), min_level={"east": 3.0})
    plan = solve(network, problem)
    (fault,) = plan.violations
    assert fault.message == "tank east starts at 2.50 m, under its limit of 3.00 m (at 00:00, 0.0 h into the run)"
    assert plan.trace.tank_levels["east"][plan.trace.times > 1.5 * HOUR].min() > 2.98


def test_an_end_out_of_reach_gives_the_nearest_to_it():
    network = town()
    problem = replace(pose(network, horizon=HOUR), end=End("levels", {"east": 5.0}))
    plan = solve(network, problem)
    assert [(fault.kind, fault.where) for fault in plan.violations] == [("end-level", "east")]
    assert plan.settings_at(HOUR / 2) == {"big": OPEN, "small": OPEN}


def test_a_closed_loop_keeps_its_starts_across_plans():
    network = town()
    controller, simulator = SlpController(network), Simulator(network)
    problem = replace(
        pose(network, max_starts_per_day=2), closed_loop=True, end=End(), effort=Effort(), period=6 * HOUR
    )
    state, starts, plan = State(0.0, settings={"big": CLOSED, "small": CLOSED}), {"big": [], "small": []}, None
    for _ in range(6):
        plan = controller.plan(replace(problem, state=state, previous=plan))
        assert plan.violations == ()
        now = state.time + problem.period
        settings = dict(state.settings)
        for point in (point for point in plan.setpoints if point.time < now):
            if is_running(point.setting) and not is_running(settings[point.link]):
                starts[point.link].append(point.time)
            settings[point.link] = point.setting
        east, west = simulator.replay(state, plan.setpoints, problem.period).tank_levels[-1]
        recent = {pump: tuple(time for time in times if time > now - DAY) for pump, times in starts.items()}
        state = State(now, round(now), {"east": east, "west": west}, settings, starts=recent)
    assert starts["big"]
    assert all(
        later - earlier >= DAY for times in starts.values() for earlier, later in zip(times, times[2:], strict=False)
    )


def test_the_same_seed_and_rounds_give_the_same_plan_with_workers_too():
    network = town()
    problem = replace(pose(network, max_starts_per_day=3), effort=Effort(rounds=2, seed=7, workers=2))
    seen = []
    first = SlpController(network).plan(problem, seen.append)
    assert first.setpoints == SlpController(network).plan(problem).setpoints
    assert seen[-1] is first


def test_with_no_time_at_all_a_verified_plan_still_comes_back():
    network = town()
    plan = solve(network, replace(pose(network), effort=Effort(seconds=0.0)))
    assert plan.bill.cost == pytest.approx(today_costs(network), rel=0.02)


def test_the_referee_agrees(shared, tmp_path):
    flags = [
        "--tariff",
        shared / "data/prices/day-night.csv",
        "--end",
        "baseline",
        "--max-starts",
        4,
        "--min-pressure",
        20,
    ]
    network = shared / "data/networks/Net3.inp"
    assert watermaster("plan", network, "--out", tmp_path, "--rounds", 1, "--workers", 1, *flags).status == 0
    command = [sys.executable, shared / "referee.py", network, tmp_path / "schedule.csv", *flags]
    verdict = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout
    assert float(verdict.stdout.split('"saving_percent":')[1].split(",")[0]) > 20
