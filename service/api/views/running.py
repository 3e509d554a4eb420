"""Why each pump is running now, by who is really commanding it."""

from domain.actuator import CLOSED, is_running
from domain.clock import WEEK
from service.api.models.live import HoldView, RunningPump
from service.api.views.operation import hold_views, tank_views
from service.api.views.reasons import HOLD_NAMES, Reasons, site_clock
from service.control.operators.interface import OperatorInterface


def running_pumps(hmi: OperatorInterface) -> list[RunningPump]:
    live, holds, reasons = hmi.live, hold_views(hmi), None
    if live.plan:
        plan = live.plan.plan
        reasons = Reasons(hmi, plan, hmi.tariff.prices(plan.start, plan.end), tank_views(hmi), holds)
    return [
        RunningPump(link=link, reason=_why(hmi, link, holds) or (reasons.why_running(link) if reasons else None))
        for link in hmi.actuators
        if hmi.is_pump(link) and is_running(live.settings.get(link, CLOSED))
    ]


def _why(hmi: OperatorInterface, pump: str, holds: list[HoldView]) -> str | None:
    """Whatever comes before the plan."""
    live = hmi.live
    hold = next((hold for hold in reversed(holds) if hold.link == pump and hold.start <= hmi.now), None)
    if not live.leader:
        return "This instance is on standby, and does not command it"
    if pump not in live.supervised:
        why = next((station.reason for station in live.stations if pump in station.links), None)
        return f"Its PLC runs it{f': {why}' if why else ''}"
    if hold and hold.kind == "fault":
        return "It is out of the plan: it is in local control, is unavailable or does not answer"
    if not is_running(live.commanded.get(pump, live.settings[pump])):
        return "It has been told to stop, and has not yet been seen to"
    if hold and is_running(hold.setting):
        until = f" until {site_clock(hmi, hold.end)}" if hold.end < hmi.now + WEEK else ""
        return f"{HOLD_NAMES[hold.kind].capitalize()} keeps it running{until}"
    planned = live.plan.plan.settings_at(max(hmi.now, live.plan.plan.start)).get(pump, CLOSED) if live.plan else CLOSED
    if pump in live.objections and not is_running(planned):
        return f"The guard keeps it running: {live.objections[pump]}"
    return None
