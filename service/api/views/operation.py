"""The operator interface's tanks, holds, plans and prices as the API's models."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from adapters.database.strict_json import plain
from controllers.evaluation.waivers import Waiver, waivers
from domain.limits import Hold
from domain.plan import Plan, Trace
from domain.prices import Prices
from domain.site.limits import FAR_FUTURE
from domain.tariff import Tariff
from service.api.models.live import HoldView
from service.api.models.plans import PlanView, PricesView, StepsView, TraceView
from service.api.models.site import TankView
from service.api.views.reasons import Reasons
from service.api.views.stations import predicted_links
from service.control.operators.interface import OperatorInterface
from service.control.operators.orders import HoldOrder


def tank_views(hmi: OperatorInterface) -> list[TankView]:
    limits = hmi.limits
    if hmi.network:
        built = {tank.id: (tank.min_level, tank.max_level) for tank in hmi.network.tanks}
    else:
        gauges = (sensor for sensor in hmi.site.sensors if sensor.quantity == "level")
        built = {each.element: (0.0, each.full_m or limits.max_level.get(each.element, 0.0)) for each in gauges}
    return [
        TankView(id=tank, empty=empty, full=full, low=low, high=high)
        for tank, (empty, full) in built.items()
        for low, high in [limits.level_range(tank, empty, full)]
    ]


def order_view(order: HoldOrder) -> HoldView:
    return _hold_view(order.hold, order.kind, order.id)


def hold_views(hmi: OperatorInterface) -> list[HoldView]:
    """Those that have not ended."""

    def every() -> Iterator[HoldView]:
        yield from map(order_view, hmi.orders.holds)
        yield from (_hold_view(hold.to_hold(hmi.site.timezone), "limit") for hold in hmi.limits_section.holds)
        yield from (_hold_view(hold, "fault") for hold in hmi.live.faults)

    return [hold for hold in every() if hold.end > hmi.now]


def _hold_view(hold: Hold, kind: str, hold_id: str | None = None) -> HoldView:
    start, end = np.clip([hold.start, hold.end], 0, FAR_FUTURE).tolist()
    return HoldView.model_validate({**vars(hold), "id": hold_id, "kind": kind, "start": start, "end": end})


def plan_view(hmi: OperatorInterface, plan_id: str | None, plan: Plan, tariff: Tariff | None = None) -> PlanView:
    """Describe a plan, with its next actions and the reason for each.

    Parameters
    ----------
    plan_id : str or None
        None for a what-if.
    tariff : Tariff, optional
        The prices that the reasons refer to. By default they are those in force.
    """
    prices: Prices = (tariff or hmi.tariff).prices(plan.start, plan.end)
    predicted = predicted_links(hmi, plan)
    actions = Reasons(hmi, plan, prices, tank_views(hmi), hold_views(hmi)).next_actions(predicted)
    parts = {"id": plan_id, "actions": actions, "trace": _trace_view(plan.trace), "details": plain(plan.details)}
    return PlanView.model_validate(
        {**vars(plan), **parts, "predicted_links": predicted, "waived": plan_waivers(hmi, plan)}
    )


def plan_waivers(hmi: OperatorInterface, plan: Plan) -> tuple[Waiver, ...]:
    """Against the operators' limits, and not the margins that plans add to them."""
    if hmi.network is None or hmi.live.problem is None:
        return ()
    return waivers(hmi.network, replace(hmi.limits, allowance=hmi.live.problem.limits.allowance), plan.trace)


def prices_view(tariff: Tariff, start: float, end: float) -> PricesView:
    prices = tariff.prices(start, end)
    return PricesView(
        description=tariff.energy.description,
        energy=StepsView(**plain(prices.energy)),
        by_pump={pump: StepsView(**plain(steps)) for pump, steps in prices.by_pump.items()},
        stand_in=tariff.stand_in(start, end),
    )


@lru_cache(maxsize=2)  # the plan in force, and the one proposed
def _trace_view(trace: Trace) -> TraceView:
    return TraceView.model_validate({name: _rounded(values) for name, values in vars(trace).items()})


def _rounded(values: Any) -> Any:
    if values is None:
        return None
    if hasattr(values, "items"):
        return {name: _rounded(row) for name, row in values.items()}
    return np.round(values, 6).tolist()
