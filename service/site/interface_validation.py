"""Mistakes in how a site commands its plant: stations, tags written twice, and commands that nothing confirms."""

from collections.abc import Iterator

from adapters.site_file import Fault, Key
from domain.site import Site
from domain.site.tags import SensorSection
from domain.text import did_you_mean
from hydraulics.network import LinkKind, Network

COMMAND_KEYS = ("tag", "run_tag", "start_tag", "stop_tag", "start_level_tag", "stop_level_tag")
_FEEDBACK = ("status", "flow", "speed", "power")
_UNCONFIRMED = {"levels": "start and stop levels", "pulses": "pulses", "count": "a number of pumps"}


def interface_faults(site: Site, network: Network | None) -> Iterator[Fault]:
    yield from _written_twice(site)
    yield from _stations(site)
    yield from _counts(site, network)
    yield from _feedback(site)
    yield from _levels(site, network)
    for index, actuator in enumerate(site.actuators):
        if actuator.run_tag and _is_pump(actuator.link, network) is False:
            yield Fault(("actuators", index, "run_tag"), f'"{actuator.link}" is not a pump, so it has no run bit')


def _is_pump(link: str, network: Network | None) -> bool | None:
    return network.kind_of(link) == LinkKind.PUMP if network and link in network.link_index else None


def _written_twice(site: Site) -> Iterator[Fault]:
    uses: list[tuple[Key, str | None, str]] = []
    if site.scada:
        uses.append((("scada", "heartbeat"), site.scada.heartbeat, "the heartbeat under [scada]"))
    for index, actuator in enumerate(site.actuators):
        uses += [(("actuators", index, key), getattr(actuator, key), "among the actuators") for key in COMMAND_KEYS]
    for index, station in enumerate(site.stations):
        for key in ("heartbeat", "count_tag"):
            uses.append((("stations", index, key), getattr(station, key), f"the `{key}` of {station.name}"))
    seen: dict[str, str] = {}
    for place, tag, role in uses:
        if tag in seen:
            yield Fault(place, f'"{tag}" is already {seen[tag]}: remove one')
        elif tag:
            seen[tag] = role


def _stations(site: Site) -> Iterator[Fault]:
    actuators = [actuator.link for actuator in site.actuators]
    station_of: dict[str, str] = {}
    for index, station in enumerate(site.stations):
        if station.name in (other.name for other in site.stations[:index]):
            yield Fault(("stations", index, "name"), f'another station is called "{station.name}": rename one')
        for link in station.links:
            key = "stations", index, "links"
            if link not in actuators:
                yield Fault(key, f'"{link}" is not among the actuators{did_you_mean(link, actuators)}')
            elif link in station_of:
                yield Fault(key, f'"{link}" is already in the station {station_of[link]}: remove one')
            station_of.setdefault(link, station.name)


def _counts(site: Site, network: Network | None) -> Iterator[Fault]:
    counting = {link: station.name for station in site.stations if station.count_tag for link in station.links}
    for index, actuator in enumerate(site.actuators):
        link, is_pump = actuator.link, _is_pump(actuator.link, network)
        if actuator.command_tags:
            # With no network, there is no telling a station's valves from its pumps.
            if link in counting and (is_pump or (not site.network and network is None)):
                key = next(key for key in COMMAND_KEYS if getattr(actuator, key))
                yield Fault(("actuators", index, key), f"the `count_tag` of {counting[link]} commands it: remove one")
        elif link not in counting or is_pump is False:
            others = "`start_tag` and `stop_tag`, or start and stop levels, or a pump's station a `count_tag`"
            yield Fault(("actuators", index, "tag"), f"this key is required, unless you give it {others}")
        elif actuator.kind != "on-off":
            yield Fault(("actuators", index, "kind"), f'a number of pumps carries no {actuator.kind}: use "on-off"')
    pumps = {each.link for each in site.actuators if _is_pump(each.link, network) is not False}
    for index, station in enumerate(site.stations):
        if station.count_tag and pumps.isdisjoint(station.links):
            yield Fault(("stations", index, "count_tag"), f"{station.name} has no pump among the actuators to count")


def _feedback(site: Site) -> Iterator[Fault]:
    watched = {sensor.link for sensor in site.sensors if sensor.quantity in _FEEDBACK}
    counted = {link for station in site.stations if station.count_tag for link in station.links}
    for index, actuator in enumerate(site.actuators):
        way = _UNCONFIRMED.get(actuator.interface)
        if way and actuator.link not in watched and (actuator.command_tags or actuator.link in counted):
            fix = "add a status, flow, speed or power sensor on it"
            yield Fault(
                ("actuators", index, "link"), f'with {way}, nothing shows whether "{actuator.link}" runs: {fix}'
            )


def _levels(site: Site, network: Network | None) -> Iterator[Fault]:
    gauges = {sensor.element: sensor for sensor in site.sensors if sensor.quantity == "level"}
    ranges = {tank.id: tank.max_level - tank.min_level for tank in network.tanks} if network else {}
    for index, actuator in enumerate(site.actuators):
        if (tank := actuator.tank) is None or (network and tank not in ranges):
            continue
        if tank not in gauges:
            message = (
                f'start and stop levels need a level sensor on "{tank}"{did_you_mean(tank, gauges) or ": add one"}'
            )
            yield Fault(("actuators", index, "tank"), message)
        elif actuator.is_share_of_full and not (network or site.network or actuator.full_m or _full(gauges[tank])):
            message = "with no network, levels in % need `full_m`, the level at 100%"
            yield Fault(("actuators", index, "unit"), message)
        if tank in ranges and (actuator.min_level_gap_m or 0.0) >= ranges[tank]:
            message = f"tank {tank} has only {ranges[tank]:.2f} m between empty and full"
            yield Fault(("actuators", index, "min_level_gap_m"), message)


def _full(gauge: SensorSection) -> float | None:
    return gauge.full_m if gauge.is_share_of_full else None
