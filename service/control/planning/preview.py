"""What an override or a maintenance window would lead to, before it is ordered."""

from dataclasses import replace

from controllers.evaluation.violations import EMPTY_LEVEL, LEVEL_TOLERANCE, PRESSURE_TOLERANCE
from domain.plan import Plan, Violation
from service.control.operators.interface import OperatorInterface, Refused
from service.control.operators.orders import HoldOrder
from service.control.planning.setpoint_schedule import without_overlaps


async def plan_with(hmi: OperatorInterface, order: HoldOrder) -> Plan:
    """Plan the last problem again as if `order` had been given. It keeps its margins, so that the costs compare."""
    if (problem := hmi.live.problem) is None:
        raise Refused("there is no plan yet to compare with")
    links, end = {actuator.link for actuator in problem.actuators}, problem.start + problem.horizon
    if order.hold.link not in links:
        raise Refused(f"{order.hold.link} is with its PLC, so no plan commands it")
    if order.hold.start >= end:
        raise Refused(f"the {order.kind} starts after the end of the plan")
    holds = (
        *(each.hold for each in hmi.holds_with(order)),
        *hmi.limits_section.to_limits(hmi.site.timezone).holds,
        *(replace(fault, end=max(fault.end, end)) for fault in hmi.live.faults),
    )
    holds = without_overlaps((hold for hold in holds if hold.link in links), problem.start)
    plan = await hmi.plan_aside(replace(problem, limits=replace(problem.limits, holds=holds), readings=()))
    return replace(plan, violations=tuple(fault for fault in plan.violations if not _within_margin(hmi, fault)))


def _within_margin(hmi: OperatorInterface, fault: Violation) -> bool:
    """Whether it is short only of the margin that plans keep, and not of the operator's limit."""
    assert hmi.live.problem
    limits = replace(hmi.limits, allowance=hmi.live.problem.limits.allowance)
    if fault.kind == "low-pressure":
        return fault.value >= limits.least_pressure(fault.where) - PRESSURE_TOLERANCE
    tank = next((tank for tank in hmi.network.tanks if tank.id == fault.where), None) if hmi.network else None
    if fault.kind != "low-level" or tank is None or fault.value <= tank.min_level + 2 * EMPTY_LEVEL:
        return False
    return fault.value >= limits.level_range(tank.id, tank.min_level, tank.max_level)[0] - LEVEL_TOLERANCE
