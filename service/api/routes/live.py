"""What is happening now."""

from collections.abc import Callable, Sequence

from fastapi import APIRouter, Response
from pydantic_core import to_json

from adapters.cooperative import Item, cooperatively
from domain.site.limits import LimitsSection
from estimation.readings.report_timing import Reporting
from service.api.context import Running
from service.api.models.fields import in_utc
from service.api.models.live import Alarm, HoldView, RunningPump, StateView, Status
from service.api.models.stations import ReportingView, StationView
from service.api.status import status_view
from service.api.views.operation import hold_views, tank_views
from service.api.views.running import running_pumps
from service.api.views.stations import delay_view, station_views

router = APIRouter(tags=["now"])


@router.get("/status")
async def status(context: Running) -> Status:
    """Who is in control, the age of the data, and the cost and saving so far."""
    return status_view(context)


@router.get("/state", response_model=StateView)
async def state(context: Running) -> Response:
    """Each tank, zone, actuator and sensor, as measured and as estimated."""
    hmi, live = context.hmi, context.hmi.live
    estimation = live.estimation
    levels, factors = (estimation.state.tank_levels, estimation.state.demand_factors) if estimation else ({}, {})
    level_sd, factor_sd, expected = (
        (estimation.level_sd, estimation.factor_sd, estimation.expected) if estimation else ({}, {}, {})
    )
    gauged = {each.element: each.value for each in live.readings if each.quantity == "level" and not each.fault}
    view = {
        "time": hmi.now,
        "estimated_at": estimation and estimation.state.time,
        "tanks": [
            {"id": tank.id, "level": levels.get(tank.id), "sd": level_sd.get(tank.id), "measured": gauged.get(tank.id)}
            for tank in tank_views(hmi)
        ],
        "zones": [{"id": zone, "demand_factor": factor, "sd": factor_sd.get(zone)} for zone, factor in factors.items()],
        "unobservable": estimation.unobservable if estimation else (),
        "actuators": [
            {
                "link": link,
                "setting": live.settings.get(link),
                "commanded": live.commanded.get(link),
                "supervised": link in live.supervised,
                "delay": delay_view(live.delays[link]) if link in live.delays else None,
            }
            for link in hmi.actuators
        ],
        "holds": hold_views(hmi),
        "sensors": [],
    }
    sensors = await _json_array(
        live.readings,
        lambda part: [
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
        ],
    )
    rest = _json(StateView.model_validate(view).model_dump(mode="json", exclude={"sensors"}))
    return _json_response(rest.removesuffix(b"}") + b',"sensors":' + sensors + b"}")


@router.get("/running")
async def running(context: Running) -> list[RunningPump]:
    """Each pump that is running, and why."""
    return running_pumps(context.hmi)


@router.get("/stations")
async def stations(context: Running) -> list[StationView]:
    """Who runs each station, and why one has gone back to its PLC. Empty until the control loop has first acted."""
    return station_views(context.hmi)


@router.get("/sensors", response_model=list[ReportingView])
async def reporting(context: Running) -> Response:
    """How each sensor reports, and the age of its reading."""
    hmi, live = context.hmi, context.hmi.live
    ages = {each.tag: hmi.now - each.time for each in live.readings}
    sensors = await _json_array(
        hmi.site.sensors,
        lambda part: [
            {
                "tag": tag,
                "age_seconds": max(ages[tag], 0.0) if tag in ages else None,
                "kind": found.kind,
                "interval_seconds": found.interval,
                "restamped": found.restamped,
                "deadband": found.deadband,
                "given": found.given,
            }
            for tag in (sensor.tag for sensor in part)
            for found in [live.timing.describe(tag) if live.timing else Reporting()]
        ],
    )
    return _json_response(sensors)


@router.get("/alarms")
async def alarms(context: Running) -> list[Alarm]:
    """The open alarms, the newest first."""
    return context.alarms.open


@router.get("/holds")
async def holds(context: Running) -> list[HoldView]:
    """Overrides, maintenance and faults, present and to come."""
    return hold_views(context.hmi)


@router.get("/limits")
async def limits(context: Running) -> LimitsSection:
    """The site file's `[limits]`, with the operators' changes."""
    return context.hmi.limits_section


async def _json_array(items: Sequence[Item], describe: Callable[[Sequence[Item]], list[dict[str, object]]]) -> bytes:
    """In batches, and not through a model: with thousands of sensors, either would hold the control loop up."""
    batches = [_json(describe(part))[1:-1] async for part in cooperatively(items, urgent=True)]
    return b"[" + b",".join(batches) + b"]"


def _json(answer: object) -> bytes:
    return to_json(answer, inf_nan_mode="null", fallback=float)


def _json_response(text: bytes) -> Response:
    return Response(text, media_type="application/json")
