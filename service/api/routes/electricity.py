"""The meters' peaks, the volumes so far, and demand response."""

from fastapi import APIRouter, HTTPException, Request

from domain.roles import allows
from service.api.access import Aggregator, Operator
from service.api.context import Context, Running
from service.api.failures import ORDER_FAILURES, failures
from service.api.models.electricity import (
    DemandResponseAnswer,
    DemandResponseOrder,
    DemandResponseView,
    MeterView,
    PeakOrder,
    ShedOfferView,
    VolumeView,
)
from service.api.models.fields import Name
from service.api.views.electricity import meter_view, volume_views
from service.control.operators.demand_response import current_events, draft_event, post_event, present_plan, shed_offer
from service.control.operators.interface import OperatorInterface, Refused
from service.control.operators.orders import DemandResponseEvent
from service.control.records.meter_ledger import hours_of

router = APIRouter(tags=["electricity"])


@router.get("/meters")
async def meters(context: Running) -> list[MeterView]:
    """Each meter's billing month so far, as of the last cycle."""
    return [meter_view(context.hmi, meter.terms) for meter in context.hmi.tariff.meters]


@router.put("/meters/peak", responses={**ORDER_FAILURES, **failures(404)})
async def correct_peak(context: Running, who: Operator, order: PeakOrder) -> MeterView:
    """Replace this billing month's peak under one demand charge, as from the supplier's own reading."""
    hmi = context.hmi
    terms = next((meter.terms for meter in hmi.tariff.meters if meter.terms.name == order.meter), None)
    if terms is None or order.number >= len(terms.demand_rates):
        raise HTTPException(404, f"there is no meter {order.meter} with a demand charge {order.number}")
    if not hmi.live.leader:
        raise Refused("this instance is on standby: give commands to the one that leads")
    month = hmi.ledgers.meters[terms.name].open(*terms.billing_months(hmi.now, hmi.now, hmi.site.timezone)[0])
    hours = hours_of(terms.demand_rates[order.number])
    before, month.peaks[hours] = month.peaks.get(hours, 0.0), order.peak_kw
    month.peak_times.pop(hours, None)
    hmi.keep_ledgers(replan=True)
    context.audit(who, "correct-peak", f"{terms.name}, {hours}", before, order.peak_kw)
    return meter_view(hmi, terms)


@router.get("/volumes")
async def volumes(context: Running) -> list[VolumeView]:
    """What has counted towards each volume rule and licence."""
    return volume_views(context.hmi)


@router.get("/demand-response")
async def demand_response_events(context: Running) -> list[DemandResponseView]:
    """The events that have not ended."""
    return [DemandResponseView.model_validate(event) for event in current_events(context.hmi)]


@router.post("/demand-response/offer", responses=ORDER_FAILURES)
async def demand_response_offer(context: Running, who: Aggregator, order: DemandResponseOrder) -> DemandResponseAnswer:
    """What an event would shed and cost. It takes as long as a plan, and changes nothing."""
    return await _answer(context.hmi, _draft(context, who, order))


@router.post("/demand-response", status_code=201, responses=ORDER_FAILURES)
async def post_demand_response(context: Running, who: Aggregator, order: DemandResponseOrder) -> DemandResponseAnswer:
    """Cap the pumps' power for a time. The event is in force at once, and the answer waits for its offer."""
    event = _draft(context, who, order)
    post_event(context.hmi, event)
    posted = DemandResponseView.model_validate(event).model_dump(mode="json")
    context.audit(who, "demand-response", event.id, None, posted)
    answer = await _answer(context.hmi, event)
    if answer.offer:
        context.audit(who, "demand-response-offer", event.id, None, answer.offer.model_dump(mode="json"))
    return answer


@router.delete("/demand-response/{event_id}", responses={**ORDER_FAILURES, **failures(404)})
async def cancel_demand_response(
    context: Running, who: Aggregator, request: Request, event_id: Name
) -> DemandResponseView:
    """An aggregator may cancel only its own events."""
    events = current_events(context.hmi)
    if (event := next((each for each in events if each.id == event_id), None)) is None:
        raise HTTPException(404, f"there is no demand-response event {event_id}")
    if event.posted_by != who and not allows(request.scope["token"].role, "operator"):
        raise HTTPException(403, "cancelling another's event needs the role operator")
    context.hmi.set_events([each for each in events if each is not event])
    view = DemandResponseView.model_validate(event)
    context.audit(who, "cancel-demand-response", event.id, view.model_dump(mode="json"), None)
    return view


def _draft(context: Context, who: str, order: DemandResponseOrder) -> DemandResponseEvent:
    start, end = context.instant(order.start), context.instant(order.end)
    return draft_event(context.hmi, who, order.pumps, order.max_kw, start, end)


async def _answer(hmi: OperatorInterface, event: DemandResponseEvent) -> DemandResponseAnswer:
    offer = why_not = None
    try:
        offer = ShedOfferView.model_validate(await shed_offer(hmi, event, *present_plan(hmi, event)))
    except Refused as refusal:
        why_not = str(refusal)
    warning = None
    if hmi.orders.mode != "automatic":
        warning = f"the mode is {hmi.orders.mode}, so the service does not act on the event by itself"
    elif unheeded := [pump for pump in event.pumps if pump not in hmi.live.supervised]:
        warning = f"{unheeded[0]} is with its PLC, which does not know of the event"
    view = DemandResponseView.model_validate(event)
    return DemandResponseAnswer(
        event=view, currency=hmi.tariff.currency, offer=offer, no_offer=why_not, warning=warning
    )
