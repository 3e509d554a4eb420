"""Demand-response events: a power cap for a set time, with what it sheds and what that costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np

from domain.arrays import Floats
from domain.clock import DAY, HOUR
from domain.errors import InputError
from domain.plan import Plan
from domain.problem import Problem
from domain.rules import POWER_INTERVAL
from domain.series import Steps
from service.control.operators.interface import OperatorInterface, Refused
from service.control.operators.orders import DemandResponseEvent
from service.control.records.meter_ledger import total

_LONGEST = DAY
_MOST_EVENTS = 100


@dataclass(frozen=True)
class ShedOffer:
    """A plan with the event, beside the plan without it. Powers are those of the event's pumps during the event."""

    usual_kw: float  # the mean without the event
    planned_kw: float  # and with it
    highest_kw: float  # the highest quarter hour's mean with it
    shed_kwh: float
    keeps_cap: bool
    extra_cost: float  # over the horizon, without demand charges
    extra_demand_charges: float  # for the whole billing month, from any new peak
    stored_m3: float  # more in the tanks at the end of the horizon
    violations: tuple[str, ...]

    @property
    def shed_kw(self) -> float:
        return self.usual_kw - self.planned_kw


def draft_event(
    hmi: OperatorInterface, who: str, pumps: Sequence[str] | None, max_kw: float, start: float, end: float
) -> DemandResponseEvent:
    """Check an event, and order nothing. It is widened to whole quarter hours, over which a cap is measured."""
    if (method := hmi.site.control.method) != "slp":
        raise InputError(f'`{method}` cannot keep a demand-response event: use method = "slp"')
    commanded = [link for link in hmi.actuators if hmi.is_pump(link)]
    if stray := [pump for pump in pumps or () if pump not in commanded]:
        raise InputError(f"{stray[0]} is not one of the pumps that the service commands")
    if not commanded:
        raise InputError("the service commands no pump")
    if not max(start, hmi.now) < end <= max(start, hmi.now) + _LONGEST:
        raise InputError("the event must end in the future, after it starts, and within 24 hours of that")
    start, end = (
        max(start, hmi.now) // POWER_INTERVAL * POWER_INTERVAL,
        math.ceil(end / POWER_INTERVAL) * POWER_INTERVAL,
    )
    return DemandResponseEvent(uuid4().hex[:12], tuple(dict.fromkeys(pumps or commanded)), max_kw, start, end, who)


def post_event(hmi: OperatorInterface, event: DemandResponseEvent) -> None:
    if len(events := current_events(hmi)) >= _MOST_EVENTS:
        raise Refused(f"there are {_MOST_EVENTS} events already: cancel one")
    hmi.set_events((*events, event))


def current_events(hmi: OperatorInterface) -> tuple[DemandResponseEvent, ...]:
    """Those that have not ended."""
    return tuple(event for event in hmi.orders.events if event.end > hmi.now)


def present_plan(hmi: OperatorInterface, event: DemandResponseEvent) -> tuple[Problem, Plan]:
    """The last problem and its plan, which an offer is measured against. Raises `Refused`."""
    problem, issued = hmi.live.problem, hmi.live.proposal or hmi.live.plan
    if problem is None or issued is None or issued.plan.start != problem.start:
        raise Refused("there is no new plan to compare with")
    if event.end > issued.plan.end:
        raise Refused("the event ends after the present plan does")
    return problem, issued.plan


async def shed_offer(hmi: OperatorInterface, event: DemandResponseEvent, problem: Problem, usual: Plan) -> ShedOffer:
    """Plan again with the event, in a process of its own. Raises `Refused`."""
    limits = replace(problem.limits, power_caps=(*problem.limits.power_caps, event.cap))
    plan = await hmi.plan_aside(replace(problem, limits=limits, previous=usual, readings=()))
    edges = np.unique(np.maximum(np.arange(event.start, event.end + 1, POWER_INTERVAL), problem.start))
    if len(edges) < 2:
        raise Refused("the event ends before a new plan could take over")
    before, after = (_quarter_hours(each, event.pumps, edges) for each in (usual, plan))
    hours = np.diff(edges) / HOUR
    return ShedOffer(
        usual_kw=float(np.average(before, weights=hours)),
        planned_kw=float(np.average(after, weights=hours)),
        highest_kw=float(after.max()),
        shed_kwh=float((before - after) @ hours),
        keeps_cap=not any(fault.where == event.cap.name for fault in plan.violations),
        extra_cost=plan.bill.cost - plan.bill.demand_cost - (usual.bill.cost - usual.bill.demand_cost),
        extra_demand_charges=_new_peaks_cost(problem, plan) - _new_peaks_cost(problem, usual),
        stored_m3=plan.bill.stored_m3 - usual.bill.stored_m3,
        violations=tuple(fault.message for fault in plan.violations),
    )


def _quarter_hours(plan: Plan, pumps: Sequence[str], edges: Floats) -> Floats:
    """The pumps' mean kW between the `edges`."""
    trace = plan.trace
    power = [Steps(trace.times[:-1], trace.pump_power[pump]) for pump in pumps if pump in trace.pump_power]
    return total(power).means(edges)


def _new_peaks_cost(problem: Problem, plan: Plan) -> float:
    """At the tariff's full price, and not at the share of it that one plan bears."""
    peaks = {(peak.meter, peak.number, peak.month_start): peak.peak_kw for peak in plan.bill.peaks}
    return sum(
        charge.rate.price
        * max(peaks.get((meter.name, charge.number, charge.start), 0.0) - max(charge.paid_kw, charge.rate.above_kw), 0)
        for meter in problem.prices.meters
        for charge in meter.demand_charges
    )
