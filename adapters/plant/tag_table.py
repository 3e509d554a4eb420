"""What each of a site's tags holds, and what writing to it does."""

import math
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from asyncua import ua

from adapters.opcua.actuator_tags import actuator_tags
from adapters.opcua.client import SERVER_TIME
from adapters.plant.faults import Faults
from adapters.plant.plc import Plc
from adapters.plant.simulation import Plant
from domain.readings import Reading
from domain.site import Site
from domain.site.scada import ScadaSection
from domain.site.tags import ActuatorSection, SensorSection

_FULL_SCALE = 32767.0  # of an analogue input, in the tag's own unit
_GOOD = ua.StatusCode()
_SENSOR_FAILURE = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure))


class TagTable:
    """Switches are Boolean, the heartbeat Int32, the clock DateTime and the rest Double."""

    def __init__(self, site: Site, scada: ScadaSection, plant: Plant, plc: Plc, faults: Faults) -> None:
        self._scada, self._plant, self._plc, self._faults = scada, plant, plc, faults
        self._sensors = [(sensor, sensor.from_si(0.0), 1 / sensor.scale / sensor.unit_size) for sensor in site.sensors]
        by_link = actuator_tags(site.actuators, plant.actuators.values(), plant.network)
        self._actuators = {actuator.section.tag: actuator for actuator in by_link.values()}
        self._shown: dict[str, ua.DataValue] = {}
        self._count = 0
        self.writable = {*self._actuators, *filter(None, [scada.heartbeat])}

    def values(self) -> dict[str, ua.DataValue]:
        """Every tag, now. One that is both a sensor and an actuator is an actuator."""
        now, readings = self._now(), zip(self._sensors, self._plant.readings(), strict=True)
        self._shown = {sensor.tag: self._show(sensor, zero, gain, r, now) for (sensor, zero, gain), r in readings}
        return self._shown | self.controls()

    def controls(self) -> dict[str, ua.DataValue]:
        """Every tag but the sensors."""
        now = self._now()
        variants = {SERVER_TIME: ua.Variant(datetime.now(UTC)), **dict(self._switches())}
        if self._scada.heartbeat:
            variants[self._scada.heartbeat] = ua.Variant(self._count, ua.VariantType.Int32)
        if self._scada.clock:
            variants[self._scada.clock] = ua.Variant(now, ua.VariantType.DateTime)
        return {tag: ua.DataValue(variant, _GOOD, now) for tag, variant in variants.items()}

    def is_actuator(self, tag: str) -> bool:
        return tag in self._actuators

    def write(self, tag: str, value: float) -> int:
        """Act on a value of the tag's own type, and return the status code."""
        if tag in self._faults.refused:
            return ua.StatusCodes.BadNotWritable
        if tag in self._faults.ignored:
            return ua.StatusCodes.Good
        if actuator := self._actuators.get(tag):
            setting = actuator.setting(float(value))
            if not isinstance(setting, str) and not 0 <= setting < math.inf:
                return ua.StatusCodes.BadOutOfRange
            self._plc.write(actuator.section.link, setting)
        elif value != self._count:
            self._count = int(value)
            self._plc.beat()
        return ua.StatusCodes.Good

    def _now(self) -> ua.DateTime:
        now = self._plant.time if self._scada.clock else time.time()
        return ua.DateTime.fromtimestamp(now + self._faults.clock_offset, UTC)

    def _switches(self) -> Iterator[tuple[str, ua.Variant]]:
        setpoints = self._plc.setpoints()
        flags: dict[str, bool] = {}
        for tag, actuator in self._actuators.items():
            section = actuator.section
            yield tag, _variant(actuator.number(setpoints[section.link]), section.kind == "on-off" and _is_bit(section))
            for flag, against in ((section.remote_tag, self._plc.local), (section.available_tag, self._plant.failed)):
                if flag:  # several actuators may share one
                    flags[flag] = flags.get(flag, True) and section.link not in against
        yield from ((tag, ua.Variant(flag)) for tag, flag in flags.items())

    def _show(
        self, sensor: SensorSection, zero: float, gain: float, reading: Reading, now: ua.DateTime
    ) -> ua.DataValue:
        fault, number = self._faults.sensors.get(sensor.tag), zero + gain * reading.value
        is_bit = sensor.quantity == "status" and _is_bit(sensor)
        if fault in ("frozen", "stale") and (last := self._shown.get(sensor.tag)):
            return last if fault == "stale" else ua.DataValue(last.Value, last.StatusCode, now)
        if fault == "full":
            tops = {tank.id: tank.max_level for tank in self._plant.network.tanks}
            is_level = sensor.quantity == "level" and sensor.element in tops
            number = sensor.from_si(tops[sensor.element]) if is_level else _FULL_SCALE
        failed = fault == "bad" or (fault == "nan" and is_bit)
        variant = _variant(math.nan if fault == "nan" else number, is_bit)
        return ua.DataValue(variant, _SENSOR_FAILURE if failed else _GOOD, now)


def _is_bit(section: SensorSection | ActuatorSection) -> bool:
    return {section.from_si(0.0), section.from_si(1.0)} == {0, 1}


def _variant(number: float, is_bit: bool) -> ua.Variant:
    return ua.Variant(bool(number), ua.VariantType.Boolean) if is_bit else ua.Variant(number, ua.VariantType.Double)
