import pytest
from hypothesis import given
from hypothesis import strategies as st

from domain.plan import Bill
from service.report.saving import split_saving

TODAY = Bill(energy_kwh=100, energy_cost=50, leakage_m3=100, leakage_cost=200, peak_cost=30)


def shares(run, pumped_m3=1000):
    split = split_saving(run, TODAY, 900, pumped_m3, 1000)
    return {share.name: round(share.amount, 9) for share in split if abs(share.amount) > 1e-9}


def test_the_same_energy_at_a_lower_price_is_shifted():
    assert shares(Bill(100, 100, energy_cost=20, leakage_cost=200, peak_cost=30)) == {"Cheaper hours": 30}


def test_less_energy_for_the_same_water_is_efficiency():
    run = Bill(80, 100, energy_cost=40, leakage_cost=200, peak_cost=25)
    assert shares(run) == {"Fewer kWh per m³": 10, "Peak charge": 5}


def test_water_not_lost_saves_its_price_and_its_pumping():
    assert shares(Bill(95, 50, energy_cost=47.5, leakage_cost=100, peak_cost=30), 950) == {"Leakage": 102.5}


def test_water_that_comes_by_gravity_is_not_called_efficiency():
    assert shares(Bill(60, 100, energy_cost=30, leakage_cost=200, peak_cost=30), 600) == {"Less water pumped": 20}


def test_draining_the_tanks_is_not_called_efficiency():
    run = Bill(90, 100, stored_m3=-100, energy_cost=45, leakage_cost=200, peak_cost=30)
    assert shares(run, 900) == {"Less water stored": 5}


def test_a_baseline_that_produces_next_to_nothing_gives_no_huge_shares():
    today, run = Bill(100, stored_m3=-899, energy_cost=50), Bill(200, energy_cost=100)
    assert max(abs(share.amount) for share in split_saving(run, today, 900, 2000, 1000)) < 150


bills = st.builds(Bill, st.integers(1, 999), *[st.integers(-999, 999)] * 9)


@given(bills, bills, *[st.integers(0, 999)] * 3)
def test_the_shares_add_up_to_the_saving(run, today, demand, run_m3, today_m3):
    total = sum(share.amount for share in split_saving(run, today, demand, run_m3, today_m3))
    assert total == pytest.approx(today.cost - run.cost, abs=1e-6)
