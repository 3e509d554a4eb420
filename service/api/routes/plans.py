"""The plan in force, the one proposed, and plans that might be."""

from weakref import WeakKeyDictionary

import numpy as np
from fastapi import APIRouter, HTTPException
from fastapi.concurrency import run_in_threadpool

from adapters.database import tables
from adapters.tables.prices import parse_prices
from service.api.context import Running
from service.api.failures import ORDER_FAILURES, failures
from service.api.models.fields import Name
from service.api.models.orders import WhatIfOrder
from service.api.models.plans import DemandView, PlanView, WhatIfView
from service.api.views.operation import plan_view, prices_view
from service.control.operators.interface import OperatorInterface
from service.control.records.status import IssuedPlan

router = APIRouter(tags=["plans"])
_VIEWS: WeakKeyDictionary[IssuedPlan, tuple[object, PlanView]] = WeakKeyDictionary()


@router.get("/plan")
async def plan(context: Running) -> PlanView | None:
    """The plan in force, or in shadow mode the one that would be. Null while there is none."""
    return _view(context.hmi, context.hmi.live.plan)


@router.get("/plan/proposal")
async def proposal(context: Running) -> PlanView | None:
    """In advisory mode, the newest plan that awaits approval. Null while there is none."""
    return _view(context.hmi, context.hmi.live.proposal)


@router.get("/plans/{plan_id}", responses=failures(404, 503))
def stored_plan(context: Running, plan_id: Name) -> PlanView:
    """A plan from the history."""
    for row in context.store.settled_history().entries(tables.plans, 1, matching={"plan_id": plan_id}):
        bill = {**row["document"]["bill"], "cost": row["cost"]}
        return PlanView.model_validate({**row["document"], "id": plan_id, "bill": bill})
    raise HTTPException(404, f"there is no plan {plan_id}")


@router.get("/demand")
async def demand(context: Running) -> DemandView:
    """The forecast of the last cycle."""
    estimation = context.hmi.live.estimation
    if estimation is None or estimation.demand is None:
        return DemandView()
    band = vars(estimation.demand)
    times = np.unique(np.concatenate([steps.times for steps in band.values()]))
    return DemandView(times=times.tolist(), **{name: steps.at(times).tolist() for name, steps in band.items()})


@router.post("/what-if", responses=ORDER_FAILURES)
async def what_if(context: Running, order: WhatIfOrder) -> WhatIfView:
    """Plan again with these changes, in a process of its own. It takes as long as a plan, and changes nothing."""
    hmi = context.hmi
    prices = None
    if order.prices is not None:
        data = order.prices.encode(errors="replace")
        prices = await run_in_threadpool(parse_prices, data, "the upload", order.price_options, hmi.site.timezone)
    limits = order.limits.model_dump(mode="json", exclude_unset=True) if order.limits else None
    live = _view(hmi, hmi.live.proposal or hmi.live.plan)
    tried = await hmi.what_if(order.pumps_out, order.demand_factor, limits, prices)
    tariff = hmi.tariff.with_upload(prices) if prices else hmi.tariff
    live_cost = live.bill.cost if live and (live.start, live.end) == (tried.start, tried.end) else None
    return WhatIfView(
        plan=plan_view(hmi, None, tried, tariff),
        prices=prices_view(tariff, tried.start, tried.end),
        live=live,
        extra_cost=None if live_cost is None else tried.bill.cost - live_cost,
    )


def _view(hmi: OperatorInterface, issued: IssuedPlan | None) -> PlanView | None:
    """Reasons take tens of milliseconds on a large network, so a view is kept until what it rests on changes."""
    if issued is None:
        return None
    live, due = hmi.live, sum(point.time <= hmi.now for point in issued.plan.setpoints)
    planned = live.problem and live.problem.actuators
    basis = (
        planned,
        hmi.orders,
        dict(live.settings),
        live.faults,
        live.stations,
        live.supervised,
        live.rung,
        due,
        hmi.now // 60,
    )
    if issued not in _VIEWS or _VIEWS[issued][0] != basis:
        _VIEWS[issued] = basis, plan_view(hmi, issued.id, issued.plan)
    return _VIEWS[issued][1]
