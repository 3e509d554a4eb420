"""A site's tags against its server: whether they exist, their types and access, and whether their values fit."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from adapters.opcua.errors import ScadaError
from adapters.opcua.inspection import TagFacts, browse, tag_facts
from adapters.opcua.sessions.node_ids import parse_tag
from adapters.site_file import Key
from domain.errors import InputError
from domain.site import Site
from domain.site.scada import ScadaSection
from domain.site.tags import ActuatorSection, SensorSection
from domain.text import did_you_mean
from domain.units import UNITS, unit_name
from service.setup.check_interfaces import interface_findings
from service.setup.finding import Finding

Span = tuple[float, float]
_WHOLE = ("SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
_NUMBER = ("Float", "Double", *_WHOLE)
_TYPES = {"number": _NUMBER, "switch": ("Boolean", *_NUMBER), "time": ("DateTime",)}
_COMMAND_BITS = ("run_tag", "start_tag", "stop_tag")
_MAX_STEP_SHARE = 0.1  # of a setpoint's range
_DRIFT = 0.002  # of a meter's range, about zero
_MOST_HINTS = 20


@dataclass(frozen=True)
class _TagUse:
    key: Key
    tag: str
    holds: Literal["number", "switch", "time"]
    written: bool = False
    section: SensorSection | ActuatorSection | None = None


def tag_spellings(site: Site) -> Iterator[Finding]:
    for use in _uses(site):
        try:
            parse_tag(use.tag)
        except InputError as error:
            yield Finding(use.key, str(error), "error")


def live_findings(site: Site, scada: ScadaSection, expected: Mapping[str, Span]) -> Iterator[Finding]:
    """`expected` holds, by tag, the range of plausible values in SI. Nothing is written."""
    misspelt = {finding.key for finding in tag_spellings(site)}
    uses = [use for use in _uses(site) if use.key not in misspelt]
    try:
        facts = asyncio.run(tag_facts(scada, {use.tag for use in uses}))
        missing = [use for use in uses if not facts[use.tag].exists]
        spare = {found.tag for found in asyncio.run(browse(scada))} - facts.keys() if missing else set()
    except InputError as error:
        yield Finding(("scada",), str(error), "error")
        return
    except ScadaError as error:
        fix = "Start the server or `watermaster plant`, or leave the tags unchecked with --offline"
        yield Finding(("scada", "endpoint"), f"{error}. {fix}")
        return
    for number, use in enumerate(missing):
        hint = did_you_mean(use.tag, spare) if number < _MOST_HINTS else ""
        yield Finding(
            use.key, f'the server has no tag "{use.tag}"{hint or ": `watermaster init --browse` lists its own"}'
        )
    expected = {**expected, **_level_spans(site, expected)}
    for use in uses:
        if facts[use.tag].exists:
            yield from _tag_findings(use, facts[use.tag], expected.get(use.tag))
    yield from interface_findings(site, facts)


def _level_spans(site: Site, expected: Mapping[str, Span]) -> dict[str, Span]:
    """A start or stop level is plausible where the tank's own level would be."""
    of_tank = {each.element: expected.get(each.tag) for each in site.sensors if each.quantity == "level"}
    spans = (
        (each, of_tank.get(each.tank or "")) for each in site.actuators if each.full_m or not each.is_share_of_full
    )
    return {tag: span for actuator, span in spans if span for tag in actuator.command_tags}


def _uses(site: Site) -> Iterator[_TagUse]:
    for index, sensor in enumerate(site.sensors):
        holds: Literal["number", "switch"] = "switch" if sensor.quantity == "status" else "number"
        yield _TagUse(("sensors", index, "tag"), sensor.tag, holds, section=None if sensor.totaliser else sensor)
    for index, actuator in enumerate(site.actuators):
        holds = "switch" if actuator.kind == "on-off" else "number"
        if actuator.tag:
            yield _TagUse(("actuators", index, "tag"), actuator.tag, holds, True, actuator)
        for key in ("start_level_tag", "stop_level_tag"):
            if tag := getattr(actuator, key):
                yield _TagUse(("actuators", index, key), tag, "number", True, actuator)
        for key in (*_COMMAND_BITS, "remote_tag", "local_tag", "available_tag", "fault_tag", "mode_tag"):
            if tag := getattr(actuator, key):
                holds = "number" if key == "mode_tag" else "switch"
                yield _TagUse(("actuators", index, key), tag, holds, key in _COMMAND_BITS)
    for index, meter in enumerate(site.tariff.meters):
        for what, power in meter.tags.items():
            yield _TagUse(("tariff", "meters", index, f"{what}_tag"), power.tag, "number")
    for index, station in enumerate(site.stations):
        if station.heartbeat:
            yield _TagUse(("stations", index, "heartbeat"), station.heartbeat, "switch", written=True)
        if station.count_tag:
            yield _TagUse(("stations", index, "count_tag"), station.count_tag, "number", written=True)
    if site.scada and site.scada.heartbeat:
        yield _TagUse(("scada", "heartbeat"), site.scada.heartbeat, "switch", written=True)
    if site.scada and site.scada.clock:
        yield _TagUse(("scada", "clock"), site.scada.clock, "time")


def _tag_findings(use: _TagUse, facts: TagFacts, expected: Span | None) -> Iterator[Finding]:
    name, section = f'"{use.tag}"', use.section
    if use.written and not facts.writable:
        yield Finding(use.key, f"{name} is read-only: give this login write access to it on the server")
    if facts.type_name not in _TYPES[use.holds]:
        wanted = {"number": "a number", "switch": "a Boolean or a number", "time": "a DateTime"}[use.holds]
        yield Finding(use.key, f"{name} has the type {facts.type_name or 'unknown'}: name a tag that holds {wanted}")
    elif facts.value is None:
        weight: Literal["warning", "problem"] = "warning" if use.written else "problem"
        yield Finding(use.key, f"{name} gives no usable value now ({facts.fault}): look at it in the PLC", weight)
    elif section and expected:
        yield from _value_findings(use, section, facts.value, expected)
        coarse = abs(section.to_si(1) - section.to_si(0)) > _MAX_STEP_SHARE * expected[1]
        if use.written and use.holds == "number" and facts.type_name in _WHOLE and coarse:
            fix = "use a Float tag, or set `unit` or `scale` to what the PLC expects"
            yield Finding(use.key, f"{name} holds whole numbers, which are too coarse for this setpoint: {fix}")


def _value_findings(
    use: _TagUse, section: SensorSection | ActuatorSection, raw: float, expected: Span
) -> Iterator[Finding]:
    low, high = expected
    measure = section.quantity if isinstance(section, SensorSection) else section.measure
    value, unit = section.to_si(raw), unit_name(measure, section.unit)
    can_stop = use.written or measure not in ("level", "pressure")
    if low <= value <= high or (can_stop and abs(value) <= _DRIFT * high):
        return
    shown = value / section.unit_size
    fitting = [other for other, size in UNITS[measure].items() if other != unit and low <= shown * size <= high]
    if measure == "level":  # a share of full
        fitting = [other for other in fitting if other != "%"]
        if unit != "%" and 0 <= shown <= 100:
            fitting.append("%")
    span = f"{low / section.unit_size:.4g} to {high / section.unit_size:.4g} {unit}".strip()
    fix = f"is its unit {' or '.join(fitting[:4])}?" if fitting else "check `unit`, `scale` and `offset`"
    message = f'"{use.tag}" reads {f"{shown:.5g} {unit}".strip()}, where {span} is expected: {fix}'
    yield Finding((*use.key[:-1], "unit"), message, "problem" if fitting and not use.written else "warning")
