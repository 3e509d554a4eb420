"""The ledgers and the pricing of peaks, with figures that can be checked on paper."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from domain.clock import DAY, HOUR
from domain.meter import BlockRate, DemandRate, MeterTerms
from domain.plan import Bill, BilledPeak, Plan
from domain.prices import Prices
from domain.problem import Problem
from domain.rules import VolumeRule
from domain.series import Steps
from domain.state import State
from domain.window import Window
from service.control.planning.peak_pricing import note_needed_peaks, priced_by_ledger, standalone_day
from service.control.records.ledgers import Ledgers
from service.control.records.meter_ledger import MeterLedger
from service.control.records.volume_ledger import VolumeLedger

JUNE, JULY, AUGUST = (datetime(2025, month, 1, tzinfo=UTC).timestamp() for month in (6, 7, 8))
TERMS = MeterTerms("m", ("P",), (DemandRate(10), DemandRate(5, (Window(12 * 60, 21 * 60),))))


def draw(ledger, kw, start, seconds, terms=TERMS):
    end = start + seconds
    ledger.add(terms.over(start, end, "UTC"), terms.billing_months(start, end, "UTC"), Steps.constant(kw), start, end)


def charges(ledger, now, terms=TERMS):
    return priced_by_ledger(terms.over(now, now + DAY, "UTC"), ledger, now, now + DAY).demand_charges


def paid(ledger, now, terms=TERMS):
    return [charge.paid_kw for charge in charges(ledger, now, terms)]


def test_an_interval_is_joined_across_cycles_but_not_across_a_clock_that_goes_back():
    ledger = MeterLedger()
    draw(ledger, 90, JULY, 300)
    ledger = MeterLedger.from_json(ledger.to_json())
    draw(ledger, 30, JULY + 300, 600)
    assert paid(ledger, JULY + HOUR) == pytest.approx([50, 0])
    draw(ledger, 60, JULY + 600, 300)
    draw(ledger, 20, JULY + 12 * HOUR, HOUR)
    assert paid(ledger, JULY + DAY) == pytest.approx([50, 20])
    assert paid(ledger, JUNE) == paid(ledger, AUGUST) == [0, 0]


def test_a_new_peak_costs_a_plan_more_as_the_month_runs_out():
    prices = [charges(MeterLedger(), AUGUST - days * DAY)[0].price for days in (20, 4, 1)]
    assert prices == pytest.approx([1, 5, 10])


def test_a_ratchet_looks_back_only_so_far():
    terms = replace(TERMS, demand_rates=(DemandRate(10, earlier_peak_kw=80),), ratchet=0.5, ratchet_months=1)
    ledger = MeterLedger()
    assert paid(ledger, JUNE, terms) == [40]
    draw(ledger, 60, JUNE, HOUR, terms)
    assert [paid(ledger, month, terms) for month in (JUNE, JULY, AUGUST)] == [[60], [30], [0]]


def test_a_month_expects_what_the_days_before_it_needed_and_not_what_they_used():
    ledgers = Ledgers()
    draw(ledgers.meters["m"], 200, JUNE, HOUR)
    for days, kw in ((10, None), (3, 40), (2.5, None), (2, 90), (1, 45)):
        now = JULY - days * DAY
        problem = Problem(State(now), Prices(Steps.constant(1), meters=(TERMS.over(now, now + DAY, "UTC"),)), ())
        assert (standalone_day(problem, ledgers) is None) == (kw is None)
        if kw:
            bill = Bill(peaks=(BilledPeak("m", 0, "", JUNE, kw, now, kw, 0),))
            note_needed_peaks(problem, Plan("slp", now, now + DAY, (), bill, None), ledgers)
    ledger = Ledgers.from_json(ledgers.to_json()).meters["m"]
    assert (paid(ledger, JULY), paid(ledger, JULY + 15 * DAY)) == ([45, 0], [0, 0])


def test_a_block_is_judged_by_the_whole_month_s_energy():
    terms, ledger, now = replace(TERMS, block_rates=(BlockRate(5000, -0.01),)), MeterLedger(), JUNE + 2 * DAY
    draw(ledger, 10, JUNE, 2 * DAY, terms)
    (block,) = priced_by_ledger(terms.over(now, now + DAY, "UTC"), ledger, now, now + DAY).block_charges
    assert block.other_kwh == pytest.approx(29 * 240)


def test_a_licence_spreads_what_is_left_over_the_days_that_remain():
    rule, ledger = VolumeRule("licence", ("P",), yearly=36_500, year_starts=6), VolumeLedger()
    ledger.add({"link P": Steps.constant(465 / DAY)}, JUNE + DAY, JUNE + 2.5 * DAY, "UTC")
    used, paced = ledger.licence(rule, JUNE + 2.5 * DAY, "UTC")
    assert (used, paced) == pytest.approx((100 + 1.5 * 465, (36_500 - 100 - 465) / 363))
    assert ledger.today(["link P"], JUNE + 2.5 * DAY, "UTC", 100) == pytest.approx(465 / 2)
