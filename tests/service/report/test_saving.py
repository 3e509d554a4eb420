import pytest
from hypothesis import given
from hypothesis import strategies as st

from domain.plan import Bill
from service.report.saving import split_saving

TODAY = Bill(energy_kwh=100, energy_cost=50, leakage_m3=100, leakage_cost=200, peak_cost=30)


def shares(run):
    return {share.name: share.amount for share in split_saving(run, TODAY, demand_m3=900) if abs(share.amount) > 1e-9}


def test_the_same_energy_at_a_lower_price_is_shifted():
    assert shares(Bill(100, 100, energy_cost=20, leakage_cost=200, peak_cost=30)) == {"Shifted energy": 30}


def test_less_energy_for_the_same_water_is_efficiency():
    run = Bill(80, 100, energy_cost=40, leakage_cost=200, peak_cost=25)
    assert shares(run) == {"Efficiency": 10, "Peak charge": 5}


def test_water_not_lost_saves_its_price_and_its_pumping():
    assert shares(Bill(95, 50, energy_cost=47.5, leakage_cost=100, peak_cost=30)) == {"Leakage": 102.5}


def test_draining_the_tanks_is_not_called_efficiency():
    run = Bill(90, 100, stored_m3=-100, energy_cost=45, leakage_cost=200, peak_cost=30)
    assert shares(run) == {"Stored water": 5}


bills = st.builds(Bill, st.integers(1, 999), *[st.integers(-999, 999)] * 8)


@given(bills, bills, st.integers(0, 999))
def test_the_shares_add_up_to_the_saving(run, today, demand):
    total = sum(share.amount for share in split_saving(run, today, demand))
    assert total == pytest.approx(today.cost - run.cost, abs=1e-6)
