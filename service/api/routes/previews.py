"""What an override or maintenance would lead to. These take the order's own body, and change nothing."""

from fastapi import APIRouter

from domain.plan import Plan
from service.api.access import Operator
from service.api.context import Running
from service.api.failures import ORDER_FAILURES
from service.api.models.orders import MaintenanceOrder, OverrideOrder
from service.api.models.previews import PreviewView
from service.api.views.operation import order_view, plan_waivers, tank_views
from service.control.operators.interface import OperatorInterface
from service.control.operators.orders import HoldOrder
from service.control.planning.preview import plan_with

router = APIRouter(tags=["orders"], responses=ORDER_FAILURES)


@router.post("/overrides/preview")
async def preview_override(context: Running, _: Operator, order: OverrideOrder) -> PreviewView:
    """Plan as if this override had been ordered. It takes as long as a plan, and changes nothing."""
    hmi = context.hmi
    return await _preview(hmi, hmi.draft_override(order.link, order.setting, context.instant(order.until)))


@router.post("/maintenance/preview")
async def preview_maintenance(context: Running, _: Operator, order: MaintenanceOrder) -> PreviewView:
    """Plan as if this maintenance had been ordered. It takes as long as a plan, and changes nothing."""
    hmi, start = context.hmi, context.instant(order.start) if order.start else None
    return await _preview(hmi, hmi.draft_maintenance(order.link, start, context.instant(order.end)))


async def _preview(hmi: OperatorInterface, order: HoldOrder) -> PreviewView:
    issued = hmi.live.proposal or hmi.live.plan
    tried, live = await plan_with(hmi, order), issued.plan if issued else None
    alike = live if live and (live.start, live.end) == (tried.start, tried.end) else None

    def lowest(plan: Plan | None, tank: str) -> float | None:
        return float(plan.trace.tank_levels[tank].min()) if plan and tank in plan.trace.tank_levels else None

    return PreviewView.model_validate(
        {
            "hold": order_view(order).model_copy(update={"id": None}),
            "start": tried.start,
            "end": tried.end,
            "cost": tried.bill.cost,
            "extra_cost": alike and tried.bill.cost - alike.bill.cost,
            "extra_stored_m3": alike and tried.bill.stored_m3 - alike.bill.stored_m3,
            "violations": tried.violations,
            "live_violations": live.violations if live else (),
            "waived": plan_waivers(hmi, tried),
            "tanks": [
                {
                    "id": tank.id,
                    "lowest": lowest(tried, tank.id),
                    "live_lowest": lowest(live, tank.id),
                    "limit": tank.low,
                }
                for tank in tank_views(hmi)
            ],
        }
    )
