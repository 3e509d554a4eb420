"""The PLC's side of each actuator's tags: what they show, and which command a write to one of them makes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from asyncua import ua

from adapters.opcua.values.actuator_tags import ActuatorTag, actuator_tags
from adapters.plant.outstations import Outstations
from adapters.plant.plc import Plc
from adapters.plant.simulation import Plant
from domain.actuator import CLOSED, OPEN, Setting, is_running
from domain.commands import Command, LevelPair
from domain.site import Site
from domain.site.tags import ActuatorSection, ModeValues, SensorSection


class CommandTags:
    def __init__(self, site: Site, plant: Plant, plc: Plc, outstations: Outstations) -> None:
        self._plant, self._plc, self._outstations = plant, plc, outstations
        self._actuators = actuator_tags(site.actuators, plant.actuators.values(), plant.network)
        self._by_tag = {tag: each for each in self._actuators.values() for tag in each.section.command_tags}
        counted = {each.link for each in site.actuators if each.interface == "count"}
        self._stations = {
            station.count_tag: (station.name, [link for link in station.links if link in counted])
            for station in site.stations
            if station.count_tag
        }
        self._counts: dict[str, tuple[int, float]] = {}  # by tag: the number written, and when it arrives
        self._set_bits: set[str] = set()  # the start and stop bits that wait for the service to clear them
        self._drive_setpoints: dict[str, Setting] = {}  # by link: what a drive with a run bit will start at
        self.writable = {*self._by_tag, *self._stations}

    def variants(self) -> dict[str, ua.Variant]:
        held: dict[str, Command] = {**self._outstations.setpoints(), **self._outstations.level_pairs()}
        variants = {tag: ua.Variant(self._count(tag, held), ua.VariantType.Int32) for tag in self._stations}
        for link, actuator in self._actuators.items():
            variants.update(self._show(actuator, held[link]))
        return variants | self._switches()

    def write(self, tag: str, number: float) -> bool:
        """False where the number is out of range."""
        if not math.isfinite(number):
            return False
        if tag in self._stations:
            return self._write_count(tag, int(number))
        actuator = self._by_tag[tag]
        section = actuator.section
        if section.interface == "levels":
            return self._write_level(section, tag, section.to_si(number))
        if section.interface == "pulses":
            self._write_pulse(section, tag, bool(number))
        elif tag == section.run_tag:
            self._write_run(section.link, bool(number))
        else:
            return self._write_setting(section, actuator.setting(number))
        return True

    def _write_setting(self, section: ActuatorSection, setting: Setting) -> bool:
        if not isinstance(setting, str) and setting < 0:
            return False
        if section.run_tag:
            self._drive_setpoints[section.link] = setting
        if not section.run_tag or is_running(self._last_setting(section.link)):
            self._outstations.write(section.link, setting)
        return True

    def _write_run(self, link: str, run: bool) -> None:
        last = self._last_setting(link)
        if is_running(last) and not (run and link in self._drive_setpoints):
            self._drive_setpoints[link] = last
        self._outstations.write(link, self._drive_setpoints.get(link, OPEN) if run else CLOSED)

    def _write_pulse(self, section: ActuatorSection, tag: str, is_set: bool) -> None:
        """It acts on a rising edge, and does not start while the stop bit is set."""
        if not is_set:
            self._set_bits.discard(tag)
        elif tag not in self._set_bits:
            if section.stop_tag not in self._set_bits:
                self._outstations.write(section.link, OPEN if tag == section.start_tag else CLOSED)
            if section.pulse:
                self._set_bits.add(tag)

    def _write_level(self, section: ActuatorSection, tag: str, level: float) -> bool:
        pair = self._plc.in_transit().get(section.link) or self._plc.level_pairs()[section.link]
        if level < 0 or not isinstance(pair, LevelPair):
            return False
        moved = replace(pair, start=level) if tag == section.start_level_tag else replace(pair, stop=level)
        self._outstations.write(section.link, moved)
        return True

    def _write_count(self, tag: str, number: int) -> bool:
        name, pumps = self._stations[tag]
        if not 0 <= number <= len(pumps):
            return False
        self._counts[tag] = number, self._plant.time + self._outstations.telemetry.command_delay
        self._outstations.write_count(name, number)
        return True

    def _last_setting(self, link: str) -> Setting:
        sent = self._plc.in_transit().get(link)
        return self._plc.setpoints()[link] if sent is None or isinstance(sent, LevelPair) else sent

    def _count(self, tag: str, held: dict[str, Command]) -> int:
        """The number written or, while the PLC is in charge, the number that it runs."""
        _, pumps = self._stations[tag]
        if tag in self._counts and self._counts[tag][1] < self._plant.time and self._plc.supervised.isdisjoint(pumps):
            del self._counts[tag]
        if tag in self._counts:
            return self._counts[tag][0]
        return sum(held[pump] not in (CLOSED, 0) for pump in pumps if pump not in self._plc.local)

    def _show(self, actuator: ActuatorTag, held: Command) -> Iterator[tuple[str, ua.Variant]]:
        section = actuator.section
        if isinstance(held, LevelPair):
            for tag, level in zip(section.command_tags, (held.start, held.stop), strict=True):
                yield tag, variant_of(section.from_si(level), False)
        elif section.interface == "pulses":
            yield from ((tag, variant_of(tag in self._set_bits, True)) for tag in section.command_tags)
        elif section.run_tag:
            yield section.run_tag, variant_of(is_running(held), True)
            setpoint = held if is_running(held) else self._drive_setpoints.get(section.link, OPEN)
            yield section.tag, variant_of(actuator.number(setpoint), False)
        elif section.tag:
            yield section.tag, variant_of(actuator.number(held), section.kind == "on-off" and is_bit(section))

    def _switches(self) -> dict[str, ua.Variant]:
        """Several actuators may share a switch, which then shows the worst of them."""
        sharing: dict[str, set[str]] = {}
        for link, actuator in self._actuators.items():
            for tag in actuator.section.switch_tags:
                sharing.setdefault(tag, set()).add(link)
        variants = {}
        for section in (actuator.section for actuator in self._actuators.values()):
            for tag in section.switch_tags:
                local, failed = bool(sharing[tag] & self._plc.local), bool(sharing[tag] & self._plant.failed)
                if tag == section.mode_tag and section.mode_values:
                    variants[tag] = ua.Variant(_mode(section.mode_values, local, failed), ua.VariantType.Int32)
                else:
                    bits = {section.remote_tag: not local, section.local_tag: local, section.fault_tag: failed}
                    both = tag == section.remote_tag == section.available_tag
                    variants[tag] = variant_of(bits.get(tag, not failed) and not (both and failed), True)
        return variants


def is_bit(section: SensorSection | ActuatorSection) -> bool:
    return {section.from_si(0.0), section.from_si(1.0)} == {0, 1}


def variant_of(number: float, as_bit: bool) -> ua.Variant:
    return ua.Variant(bool(number), ua.VariantType.Boolean) if as_bit else ua.Variant(number, ua.VariantType.Double)


def _mode(values: ModeValues, local: bool, failed: bool) -> int:
    """A failed pump's switch is on Off."""
    if failed and values.off is not None:
        return values.off
    if not local:
        return values.auto
    return next(n for n in count() if n not in (values.auto, values.off)) if values.hand is None else values.hand
