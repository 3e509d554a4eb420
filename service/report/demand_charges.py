"""Each meter's demand charges, beside today's."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from domain.plan import BilledPeak
from service.studies.outcome import Outcome


@dataclass(frozen=True)
class ChargeRow:
    meter: str
    hours: str  # with the billing month, in a run that has several
    peaks: list[BilledPeak]  # today's if there is one, and then the run's


def charge_rows(outcome: Outcome) -> list[ChargeRow]:
    """Charges that neither run pays are left out if their hours do not fall in the run."""
    bills = [plan.bill.peaks for plan in (outcome.today, outcome.run) if plan]
    rows = []
    for peaks in zip(*bills, strict=True):
        peak = peaks[-1]
        meter = next(meter for meter in outcome.prices.meters if meter.name == peak.meter)
        during = next(charge.during for charge in meter.demand_charges if charge.number == peak.number)
        several = len({each.month_start for each in bills[-1] if each.meter == peak.meter}) > 1
        month = datetime.fromtimestamp(peak.month_start, ZoneInfo(outcome.timezone))
        if any(each.cost for each in peaks) or during.means([outcome.run.start, outcome.run.end])[0]:
            hours = peak.hours + (f", in the month from {month.day} {month:%b %Y}" if several else "")
            rows.append(ChargeRow(peak.meter, hours, list(peaks)))
    return rows
