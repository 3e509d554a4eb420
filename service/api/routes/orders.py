"""What operators can change. Each change goes into the audit trail."""

from typing import Any

from fastapi import APIRouter, HTTPException
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from domain.site.limits import LimitsSection
from service.api.access import Admin, Operator
from service.api.context import Context, Running
from service.api.failures import ORDER_FAILURES, failures
from service.api.models.fields import Name
from service.api.models.live import Alarm, ApprovalView, HoldView, Status
from service.api.models.orders import MaintenanceOrder, ModeOrder, OverrideOrder, ResetOrder
from service.api.models.stations import StationView
from service.api.status import status_view
from service.api.views.operation import order_view
from service.api.views.stations import station_view, station_views
from service.control.operators.interface import Refused

router = APIRouter(tags=["orders"], responses=ORDER_FAILURES)


@router.put("/mode")
async def set_mode(context: Running, who: Operator, order: ModeOrder) -> Status:
    """Change between shadow, advisory and automatic."""
    before = context.hmi.orders.mode
    context.hmi.set_mode(order.mode)
    context.audit(who, "set-mode", "mode", before, order.mode)
    return status_view(context)


@router.post("/plans/{plan_id}/approve")
async def approve(context: Running, who: Operator, plan_id: Name) -> ApprovalView:
    """Let a proposed plan be carried out, until the approval expires."""
    before = _approval(context)
    approval = context.hmi.approve(plan_id)
    context.audit(who, "approve-plan", plan_id, before, _approval(context))
    return ApprovalView.model_validate(approval)


@router.post("/plans/{plan_id}/reject")
async def reject(context: Running, who: Operator, plan_id: Name) -> Status:
    """Turn a proposed plan down, or take its approval back."""
    before = _approval(context)
    context.hmi.reject(plan_id)
    context.audit(who, "reject-plan", plan_id, before, _approval(context))
    return status_view(context)


@router.post("/overrides", status_code=201)
async def override(context: Running, who: Operator, order: OverrideOrder) -> HoldView:
    """Hold an actuator at a setting until a set time. It replaces an earlier override of the same link."""
    earlier = (each for each in context.hmi.orders.holds if each.kind == "override" and each.hold.link == order.link)
    before = next((_json(order_view(each)) for each in earlier), None)
    hold = order_view(context.hmi.override(order.link, order.setting, context.instant(order.until)))
    context.audit(who, "override", order.link, before, _json(hold))
    return hold


@router.post("/maintenance", status_code=201)
async def maintain(context: Running, who: Operator, order: MaintenanceOrder) -> HoldView:
    """Take an actuator out of service, now or later."""
    start = context.instant(order.start) if order.start else None
    hold = order_view(context.hmi.maintain(order.link, start, context.instant(order.end)))
    context.audit(who, "maintenance", order.link, None, _json(hold))
    return hold


@router.delete("/holds/{hold_id}", responses=failures(404))
async def release(context: Running, who: Operator, hold_id: Name) -> HoldView:
    """Cancel an override or a maintenance window."""
    try:
        hold = order_view(context.hmi.release(hold_id))
    except LookupError as error:
        raise HTTPException(404, str(error)) from None
    context.audit(who, f"cancel-{hold.kind}", hold.link, _json(hold), None)
    return hold


@router.post("/stations/reset", responses=failures(404))
async def reset_station(context: Running, who: Operator, order: ResetOrder) -> StationView:
    """Release a station's latch. The service takes the station up again once it has recovered."""
    # The name is in the body, as browsers and proxies rewrite a path that holds "/" or "..".
    hmi = context.hmi
    if not hmi.live.leader:  # a standby may know of no station
        raise Refused("this instance is on standby: give commands to the one that leads")
    before = next((each for each in station_views(hmi) if each.name == order.station), None)
    if before is None:
        raise HTTPException(404, f"there is no station {order.station}")
    if not before.latched:
        raise Refused(f"station {before.name} is not latched")
    after = station_view(hmi, hmi.reset_station(before.name))
    told = {"latched": True, "reason": before.reason}
    context.audit(who, "reset-station", before.name, told, {"latched": False})
    return after


@router.patch("/limits")
async def change_limits(context: Running, who: Operator, limits: LimitsSection) -> LimitsSection:
    """Replace the keys that are given. One that is set back to the site file's value follows that file again."""
    changes = limits.model_dump(mode="json", exclude_unset=True)
    before = context.hmi.limits_section.model_dump(mode="json", include=set(changes))
    after = context.hmi.change_limits(changes)
    context.audit(who, "change-limits", ", ".join(changes), before, changes)
    return after


@router.post("/alarms/{alarm_id}/acknowledge", responses=failures(404))
async def acknowledge(context: Running, who: Operator, alarm_id: Name) -> Alarm:
    """The alarm stays open until its cause has gone."""
    if (alarm := context.alarms.find(alarm_id)) is None:
        raise HTTPException(404, f"no alarm {alarm_id} is open")
    if alarm.acknowledged_by:
        return alarm
    seen = context.alarms.acknowledge(alarm, who, context.hmi.now)
    context.audit(who, "acknowledge-alarm", f"{alarm.kind} {alarm.subject}".strip(), _json(alarm), _json(seen))
    context.feed.send("orders")
    return seen


@router.post("/lease/take-over", responses=failures(503))
async def take_over(context: Running, who: Admin) -> Status:
    """For an admin who has made sure that the silent leader is dead: let a standby lead."""
    if not await run_in_threadpool(context.store.lease.unblock):
        raise Refused("no silent leader blocks the lease")
    context.audit(who, "take-over", "lease", "blocked", "free")
    return status_view(context)


def _approval(context: Context) -> dict[str, Any] | None:
    approval = context.hmi.orders.approval
    return _json(ApprovalView.model_validate(approval)) if approval else None


def _json(model: BaseModel) -> dict[str, Any]:
    return model.model_dump(mode="json")
