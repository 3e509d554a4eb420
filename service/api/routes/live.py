"""What is happening now."""

from fastapi import APIRouter, Response
from pydantic_core import to_json

from adapters.turns import in_turns
from domain.site.limits import LimitsSection
from service.api.context import Running
from service.api.models.fields import in_utc
from service.api.models.live import Alarm, HoldView, StateView, Status
from service.api.views import hold_views, status_view, tank_views

router = APIRouter(tags=["now"])


@router.get("/status")
async def status(context: Running) -> Status:
    """Who is in control, the age of the data, and the cost and saving so far."""
    return status_view(context)


@router.get("/state", response_model=StateView)
async def state(context: Running) -> Response:
    """Each tank, zone, actuator and sensor, as measured and as estimated."""
    desk, live = context.desk, context.desk.live
    picture = live.picture
    levels, factors = (picture.state.tank_levels, picture.state.demand_factors) if picture else ({}, {})
    level_sd, factor_sd, expected = (picture.level_sd, picture.factor_sd, picture.expected) if picture else ({}, {}, {})
    gauged = {each.element: each.value for each in live.readings if each.quantity == "level" and not each.fault}
    view = {
        "time": desk.now,
        "estimated_at": picture and picture.state.time,
        "tanks": [
            {"id": tank.id, "level": levels.get(tank.id), "sd": level_sd.get(tank.id), "measured": gauged.get(tank.id)}
            for tank in tank_views(desk)
        ],
        "zones": [{"id": zone, "demand_factor": factor, "sd": factor_sd.get(zone)} for zone, factor in factors.items()],
        "unobservable": picture.unobservable if picture else (),
        "actuators": [
            {"link": link, "setting": live.settings.get(link), "commanded": live.commanded.get(link)}
            for link in desk.actuators
        ],
        "holds": hold_views(desk),
        "sensors": [],
    }
    # Not through their model: with thousands of sensors, that would hold the control loop up several times as long.
    sensors: list[dict[str, object]] = []
    async for part in in_turns(live.readings):
        sensors += [
            {
                "tag": each.tag,
                "element": each.element,
                "quantity": each.quantity,
                "time": in_utc(each.time),
                "value": None if each.fault else each.value,
                "fault": each.fault,
                "estimated": expected.get(each.tag),
            }
            for each in part
        ]
    answer = StateView.model_validate(view).model_dump(mode="json") | {"sensors": sensors}
    return Response(to_json(answer, inf_nan_mode="null", fallback=float), media_type="application/json")


@router.get("/alarms")
async def alarms(context: Running) -> list[Alarm]:
    """The open alarms, the newest first."""
    return context.alarms.open


@router.get("/holds")
async def holds(context: Running) -> list[HoldView]:
    """Overrides, maintenance and faults, present and to come."""
    return hold_views(context.desk)


@router.get("/limits")
async def limits(context: Running) -> LimitsSection:
    """The site file's `[limits]`, with the operators' changes."""
    return context.desk.limits_section
