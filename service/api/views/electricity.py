"""The ledgers as the API's models."""

import math

from domain.meter import MeterTerms
from service.api.models.electricity import DemandChargeView, MeterView, VolumeView
from service.control.operators.interface import OperatorInterface
from service.control.planning.peak_pricing import expected_kw
from service.control.records.meter_ledger import MeterLedger, hours_of


def meter_view(hmi: OperatorInterface, terms: MeterTerms) -> MeterView:
    now, ledger = hmi.now, hmi.ledgers.meters.get(terms.name, MeterLedger())
    start, end = terms.billing_months(now, now, hmi.site.timezone)[0]
    month, issued = ledger.find(start, end), hmi.live.plan
    peaks = issued.plan.bill.peaks if issued else ()
    planned = {peak.number: peak.peak_kw for peak in peaks if (peak.meter, peak.month_start) == (terms.name, start)}
    gauged = {sensor.element for sensor in hmi.site.sensors if sensor.quantity == "power"}
    imported = any(meter.name == terms.name and meter.import_tag for meter in hmi.site.tariff.meters)
    recorded_to = hmi.live.estimation.state.time if hmi.live.estimation else now
    return MeterView(
        name=terms.name,
        pumps=list(terms.pumps),
        currency=hmi.tariff.currency,
        month_start=start,
        month_end=end,
        unrecorded_seconds=max(round(recorded_to - start - month.seconds), 0),
        energy_kwh=month.kwh,
        measured=imported or gauged.issuperset(terms.pumps),
        demand_charges=[
            DemandChargeView(
                number=number,
                hours=str(rate),
                price=rate.price,
                peak_kw=month.peaks.get(hours_of(rate), 0.0),
                peak_time=month.peak_times.get(hours_of(rate)),
                billed_kw=ledger.billed_kw(terms, rate, start, end),
                expected_kw=expected_kw(ledger, rate, start, now),
                planned_kw=planned.get(number),
                cost=ledger.month_cost(terms, rate, start, end),
            )
            for number, rate in enumerate(terms.demand_rates)
            if terms.in_season(rate, start)
        ],
    )


def volume_views(hmi: OperatorInterface) -> list[VolumeView]:
    views, problem = [], hmi.live.problem
    posed = {rule.name: rule for rule in problem.limits.volumes} if problem else {}
    for rule in hmi.limits.volumes:
        licensed, most = math.isfinite(rule.yearly), posed.get(rule.name, rule).most_per_day
        used = hmi.ledgers.volumes.licence(rule, problem.start, hmi.site.timezone)[0] if licensed and problem else None
        view = VolumeView(
            name=rule.name,
            today=problem.state.volumes_today.get(rule.name) if problem else None,
            least_per_day=rule.least,
            most_per_day=most if math.isfinite(most) else None,
            licence=rule.yearly if licensed else None,
            licence_used=used,
        )
        views.append(view)
    return views
