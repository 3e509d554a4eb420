"""What a server's switches, pulse bits, pairs of levels, pump counts and totalisers hold, against the site's keys."""

from collections.abc import Iterator, Mapping

from adapters.opcua.inspection import TagFacts
from adapters.site_file import Key
from domain.site import Site
from domain.site.tags import ActuatorSection, SensorSection
from service.setup.finding import Finding

_SHORT_COUNTS = {"SByte": 2**8, "Byte": 2**8, "Int16": 2**16, "UInt16": 2**16}
_LAST_WHOLE_FLOAT = 2**24
_USE_MODE_TAG = "for a Hand/Off/Auto switch, use `mode_tag` and `mode_values`"


def interface_findings(site: Site, facts: Mapping[str, TagFacts]) -> Iterator[Finding]:
    held = {tag: fact.value for tag, fact in facts.items() if fact.value is not None}
    for index, actuator in enumerate(site.actuators):
        yield from _switches(("actuators", index), actuator, held, facts)
        yield from _commands(("actuators", index), actuator, held)
    for index, sensor in enumerate(site.sensors):
        if sensor.totaliser and sensor.tag in held:
            yield from _totaliser(("sensors", index), sensor, held[sensor.tag], facts[sensor.tag].type_name or "")
    counted = {actuator.link for actuator in site.actuators if actuator.interface == "count"}
    for index, station in enumerate(site.stations):
        pumps, number = len(counted.intersection(station.links)), held.get(station.count_tag or "", 0)
        if number not in range(pumps + 1):
            message = f'"{station.count_tag}" holds {number:g}, where 0 to {pumps} pumps are expected: is it a count?'
            yield Finding(("stations", index, "count_tag"), message)


def _switches(
    key: Key, actuator: ActuatorSection, held: Mapping[str, float], facts: Mapping[str, TagFacts]
) -> Iterator[Finding]:
    for name, remote in (("remote_tag", 1), ("local_tag", 0)):
        if (tag := getattr(actuator, name)) not in held:
            continue
        rule = f"only {remote} counts as remote"
        if held[tag] not in (0, 1):
            yield Finding((*key, name), f'"{tag}" holds {held[tag]:g}, and {rule}: {_USE_MODE_TAG}')
        elif facts[tag].type_name != "Boolean":
            message = f'"{tag}" has the type {facts[tag].type_name}, and {rule}: {_USE_MODE_TAG}'
            yield Finding((*key, name), message, "warning")
    number = held.get(actuator.mode_tag or "")
    if actuator.mode_values and number is not None and number not in actuator.mode_values.model_dump().values():
        message = f'"{actuator.mode_tag}" holds {number:g}, which is not among these, so it counts as Hand'
        yield Finding((*key, "mode_values"), message, "warning")


def _commands(key: Key, actuator: ActuatorSection, held: Mapping[str, float]) -> Iterator[Finding]:
    for name in ("start_tag", "stop_tag"):
        if held.get(tag := getattr(actuator, name)):
            fix = "clear it" if actuator.pulse else "if the PLC does not clear it, set `pulse`"
            yield Finding((*key, name), f'"{tag}" is set, and should rest at 0: {fix}', "warning")
    start, stop = held.get(actuator.start_level_tag or ""), held.get(actuator.stop_level_tag or "")
    if start is not None and stop is not None and (stop - start) * actuator.scale < 0:
        message = f"it holds {start:g}, and the stop level {stop:g}: the pump must fill the tank, so are they swapped?"
        yield Finding((*key, "start_level_tag"), message)


def _totaliser(key: Key, sensor: SensorSection, count: float, type_name: str) -> Iterator[Finding]:
    name = f'"{sensor.tag}"'
    if sensor.rollover and abs(count) >= sensor.rollover:
        yield Finding((*key, "rollover"), f"{name} holds {count:.12g}, so it does not start again at this number")
    elif not sensor.rollover and type_name in _SHORT_COUNTS:
        fix = f"set rollover = {_SHORT_COUNTS[type_name]}, or the number at which it starts again"
        yield Finding((*key, "totaliser"), f"{name} has the type {type_name}, and will roll over: {fix}", "warning")
    if type_name == "Float" and abs(count) >= _LAST_WHOLE_FLOAT:
        message = f"{name} is a Float at {count:.12g}, too large to show single counts: use an integer or a Double"
        yield Finding((*key, "tag"), message, "warning")
