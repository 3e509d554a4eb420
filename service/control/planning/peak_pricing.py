"""What a new peak, and a further kWh in a block, are worth to one plan in the middle of a billing month."""

from dataclasses import replace

from domain.clock import DAY, WEEK
from domain.meter import BlockCharge, DemandCharge, DemandRate, Meter, MeterTerms
from domain.plan import Plan
from domain.problem import Problem
from service.control.records.ledgers import Ledgers
from service.control.records.meter_ledger import MeterLedger, hours_of

# A peak is bought on the day that gains most by it, so it is expected to pay back on only this share of the rest.
_RECURRENCE = 0.5
_EXPECTED_FOR = 14 * DAY  # from the start of a month; a peak that has not been needed by then is no longer expected


def priced_by_ledger(meter: Meter, ledger: MeterLedger, start: float, end: float) -> Meter:
    """The meter's charges for a plan from `start` to `end`, given what its billing months have recorded."""
    return replace(
        meter,
        demand_charges=tuple(_demand(meter.terms, charge, ledger, start, end) for charge in meter.demand_charges),
        block_charges=tuple(_block(block, ledger, start, end) for block in meter.block_charges),
    )


def expected_kw(ledger: MeterLedger, rate: DemandRate, month_start: float, now: float) -> float:
    """The peak that the month will need anyway: what at least two of the last days before it needed on their own.

    It is never more than the month before really drew, since those days were served with that.
    """
    before = next((month for month in ledger.months if month.end == month_start), None)
    needed = sorted(before.needed.get(hours_of(rate), ())) if before else []
    if not before or len(needed) < 2 or now >= month_start + _EXPECTED_FOR:
        return 0.0
    return min(needed[-2], before.peaks.get(hours_of(rate), 0.0))


def _demand(terms: MeterTerms, charge: DemandCharge, ledger: MeterLedger, start: float, end: float) -> DemandCharge:
    """A new peak is paid for once and serves the rest of the month, so a plan bears its own days' share of it."""
    rate, first = charge.rate, max(start, charge.start)
    planned = max(min(end, charge.end) - first, DAY)
    weekdays = len({day for window in rate.windows for day in window.days})
    remaining = _RECURRENCE * (charge.end - first) * weekdays / 7
    paid = max(ledger.billed_kw(terms, rate, charge.start, charge.end), expected_kw(ledger, rate, charge.start, start))
    counted = replace(rate, earlier_peak_kw=0.0)  # `paid` has the ratchet in it
    return replace(charge, rate=counted, price=rate.price * planned / max(remaining, planned), paid_kw=paid)


def _block(block: BlockCharge, ledger: MeterLedger, start: float, end: float) -> BlockCharge:
    """The rest of the month is taken to use energy as the recorded part has. With under a day, the plan stands in."""
    month = ledger.find(block.start, block.end)
    if month.seconds < DAY:
        return block
    outside = block.end - block.start - (min(end, block.end) - max(start, block.start))
    return replace(block, other_kwh=month.block_kwh.get(hours_of(block.rate), 0.0) * outside / month.seconds)


def standalone_day(problem: Problem, ledgers: Ledgers) -> Problem | None:
    """The problem as if no peak were paid for, once a day in the last week of a billing month, and otherwise None.

    Its plan shows what the day needs on its own. The month's real peak cannot show that: once paid for, it is used.
    """
    now, due = problem.start, False
    for meter in problem.prices.meters:
        for charge in _closing(meter, now):
            month = ledgers.meters[meter.name].open(charge.start, charge.end)
            if month.tried_days_left != (days_left := int((charge.end - now - 1) // DAY)):
                month.tried_days_left, due = days_left, True
    if not due:
        return None
    meters = tuple(
        replace(meter, demand_charges=tuple(replace(each, price=None, paid_kw=0.0) for each in meter.demand_charges))
        for meter in problem.prices.meters
    )
    return replace(problem, prices=replace(problem.prices, meters=meters), previous=None, readings=())


def note_needed_peaks(problem: Problem, plan: Plan, ledgers: Ledgers) -> None:
    """Record the peaks of the `plan` that was made for a `standalone_day`."""
    for meter in problem.prices.meters:
        for charge in {hours_of(charge.rate): charge for charge in _closing(meter, problem.start)}.values():
            peaks = [p.peak_kw for p in plan.bill.peaks if (p.meter, p.number) == (meter.name, charge.number)]
            month = ledgers.meters[meter.name].open(charge.start, charge.end)
            month.needed.setdefault(hours_of(charge.rate), []).append(max(peaks, default=0.0))


def _closing(meter: Meter, now: float) -> list[DemandCharge]:
    return [charge for charge in meter.demand_charges if now < charge.end <= now + WEEK]
