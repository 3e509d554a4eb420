"""The ledgers and the pricing of peaks, with figures that can be checked on paper."""

from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controllers.evaluation.metering import billed_peaks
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
from service.control.records.fitted_baseline import fit_baseline
from service.control.records.ledgers import Ledgers
from service.control.records.meter_ledger import MeterLedger, accrue_monthly_charges
from service.control.records.volume_ledger import VolumeLedger
from tests.service.control.test_accounts import earlier_operation

JUNE, JULY, AUGUST = (datetime(2025, month, 1, tzinfo=UTC).timestamp() for month in (6, 7, 8))
TERMS = MeterTerms("m", ("P",), (DemandRate(10), DemandRate(5, (Window(12 * 60, 21 * 60),))))
ONE_PUMP = SimpleNamespace(pumps=[SimpleNamespace(id="P")])


def one_pump(times, kw):
    return SimpleNamespace(times=np.array(times), pump_power=np.array(kw, float)[:, None])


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


def test_a_ratchet_carries_a_summer_peak_into_the_winter_s_charge_for_the_same_hours():
    summer, winter = (Window(months=months) for months in ((6, 7, 8), (9, 10, 11, 12, 1, 2, 3, 4, 5)))
    rates = DemandRate(10, (summer,)), DemandRate(4, (winter,)), DemandRate(3, (replace(summer, start=720, end=1260),))
    terms, ledger = MeterTerms("m", ("P",), rates, ratchet=0.75, ratchet_months=2), MeterLedger()
    starts = [datetime(2025, month, 1, tzinfo=UTC).timestamp() for month in range(7, 13)]
    months, peaks = list(pairwise(starts)), [100, 40, 30, 20, 20]  # from July to November
    for (start, _), kw in zip(months, peaks, strict=True):
        draw(ledger, kw, start + 13 * HOUR, HOUR, terms)
    by_hand = [[100, 0, 100], [75, 0, 75], [0, 75, 0], [0, 30, 0], [0, 22.5, 0]]
    assert [[ledger.billed_kw(terms, rate, *month) for rate in rates] for month in months] == by_hand
    assert [sum(ledger.month_cost(terms, rate, *month) for rate in rates) for month in months[1:3]] == [975, 300]

    times = np.array([*(start + hours * HOUR for start in starts[:-1] for hours in (0, 13, 14)), starts[-1]])
    run = one_pump(times, [each for kw in peaks for each in (0, kw, 0)])
    offline = billed_peaks(ONE_PUMP, run, terms.over(starts[0], starts[-1], "UTC"))
    assert [peak.billed_kw for peak in offline] == [kw for month in by_hand for kw in month]


@pytest.mark.parametrize("zone", ["Pacific/Auckland", "UTC", "Pacific/Honolulu"])
@pytest.mark.parametrize(("billing_day", "seasons"), [(1, [2]), (2, [2, 3]), (28, [2, 3])])
def test_a_billing_month_has_the_seasons_of_all_its_days(zone, billing_day, seasons):
    terms = replace(TERMS, billing_day=billing_day)
    start = datetime(2025, 2, billing_day, tzinfo=ZoneInfo(zone)).timestamp()
    assert [m for m in range(1, 13) if terms.in_season(DemandRate(1, (Window(months=(m,)),)), start)] == seasons


@pytest.mark.parametrize(("above_kwh", "surcharge"), [(4000, 0), (3000, 0.5 * (31 * 120 - 3000))])
def test_a_whole_month_accrues_to_the_supplier_s_bill(above_kwh, surcharge):
    """The pump draws 20 kW for six hours a day, which is far above the block's mean rate."""
    terms = MeterTerms("m", ("P",), (DemandRate(10),), (BlockRate(above_kwh, 0.5),))
    prices, kept, costs = Prices(Steps.constant(0), meters=(terms.over(JULY, AUGUST, "UTC"),)), {}, np.zeros(2)
    for turn, start in enumerate(np.arange(JULY, AUGUST, 6 * HOUR)):
        run = one_pump([start, start + 6 * HOUR], [0 if turn % 4 else 20])
        kept, *more = accrue_monthly_charges(kept, ONE_PUMP, run, prices)
        costs += more
    assert costs == pytest.approx([200, surcharge])


def test_a_fitted_baseline_pays_for_a_mean_month_s_peak_and_not_for_the_worst():
    terms, ledger = MeterTerms("m", ("P",), (DemandRate(10),)), MeterLedger()
    for month, kw in ((JUNE, 100), (JULY, 60)):
        draw(ledger, kw, month, DAY, terms)
    fitted = fit_baseline(replace(earlier_operation(), ledgers={"m": ledger}), "history")
    for ratchet, kw in ((0, 80), (0.9, 90)):
        prices = Prices(Steps.constant(0), meters=(replace(terms, ratchet=ratchet).over(JULY, AUGUST, "UTC"),))
        assert fitted.demand_charges(prices, {}, JULY, AUGUST) == pytest.approx(10 * kw)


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
    ledger.months[0].peaks["at all times"] = 30  # and not more than they got by with
    assert paid(ledger, JULY) == [30, 0]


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
