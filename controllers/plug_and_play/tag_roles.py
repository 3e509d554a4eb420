"""Which of a site's tags is what."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from domain.actuator import Actuator
from domain.errors import InputError
from domain.readings import Quantity
from domain.site import Site


@dataclass(frozen=True)
class TagRoles:
    """Each name is a sensor's `node` or `link`."""

    tank: str
    outlet: str
    inlet: str | None
    inlet_pressure: float  # m
    meters: tuple[str, ...]  # whose flows add up to the station's
    second_zone: tuple[str, ...]
    pumps: tuple[str, ...]  # in duty order
    run_indicators: tuple[tuple[str, Quantity], ...]  # what shows that each pump runs
    drive: Actuator | None  # where the station takes a flow setpoint

    @classmethod
    def of(cls, site: Site, actuators: Sequence[Actuator]) -> Self:
        """Raises `InputError` for a site that lacks something, or is ambiguous."""
        settings, pumps = site.plug_and_play, tuple(actuator.link for actuator in actuators)
        levels, pressures, flows, statuses = (
            list(dict.fromkeys(sensor.element for sensor in site.sensors if sensor.quantity == quantity))
            for quantity in ("level", "pressure", "flow", "status")
        )
        if len(levels) != 1:
            raise InputError(f"plug-and-play needs a level sensor on one tank, and the site has {len(levels)}")
        tank = levels[0]
        low, high = site.limits.min_level_m.get(tank), site.limits.max_level_m.get(tank)
        if low is None or high is None or low >= high:
            raise InputError(f'plug-and-play needs limits.min_level_m and a higher limits.max_level_m for "{tank}"')
        for key, names, known, what in (
            ("outlet", [settings.outlet], pressures, "pressure"),
            ("inlet", [settings.inlet], pressures, "pressure"),
            ("station_meter", [settings.station_meter], flows, "flow"),
            ("second_zone_meters", settings.second_zone_meters, flows, "flow"),
        ):
            if unknown := [name for name in names if name is not None and name not in known]:
                raise InputError(f'plug_and_play.{key}: no {what} sensor is at "{unknown[0]}"')
        outlet = settings.outlet or _only([node for node in pressures if node != settings.inlet], "pressure", "outlet")
        drive = _drive(site, actuators)
        meters = pumps
        if settings.station_meter or not set(pumps) <= set(flows):
            spare = [link for link in flows if link not in (*settings.second_zone_meters, *pumps)]
            meters = (settings.station_meter or _only(spare, "flow", "station_meter"),)
        run_indicators: list[tuple[str, Quantity]] = []
        for pump in pumps:
            if len(pumps) > 1 and pump not in (*statuses, *flows):
                raise InputError(f"plug-and-play needs a status or flow sensor on pump {pump}, to see when it runs")
            run_indicators.append(
                (pump, "status") if pump in statuses else (pump if pump in flows else meters[0], "flow")
            )
        inlet = settings.inlet, settings.inlet_pressure_m
        return cls(tank, outlet, *inlet, meters, settings.second_zone_meters, pumps, tuple(run_indicators), drive)


def _only(names: list[str], quantity: str, key: str) -> str:
    if not names:
        raise InputError(f"plug-and-play needs a {quantity} sensor at the station's outlet")
    if len(names) > 1:
        raise InputError(f"set plug_and_play.{key} to the station's {quantity} sensor: one of {', '.join(names)}")
    return names[0]


def _drive(site: Site, actuators: Sequence[Actuator]) -> Actuator | None:
    kinds = [actuator.kind for actuator in actuators]
    if set(kinds) == {"on-off"}:
        return None
    if kinds != ["flow"]:
        raise InputError('plug-and-play needs as [[actuators]] either "on-off" pumps or one "flow" for the station')
    if any(entry.kind == "flow" and entry.max is None for entry in site.actuators):
        raise InputError(f"plug-and-play needs the `max` of actuator {actuators[0].link}")
    return actuators[0]
