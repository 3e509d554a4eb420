"""What each of a site's tags holds, and what writing to it does."""

import math
import time
from datetime import UTC, datetime

from asyncua import ua

from adapters.opcua.client import SERVER_TIME
from adapters.plant.command_tags import CommandTags, is_bit, variant_of
from adapters.plant.faults import Faults
from adapters.plant.outstations import Outstations
from adapters.plant.plc import Plc
from adapters.plant.simulation import Plant
from domain.readings import Reading
from domain.site import Site
from domain.site.scada import ScadaSection
from domain.site.tags import SensorSection

_FULL_SCALE = 32767.0  # of an analogue input, in the tag's own unit
_GOOD = ua.StatusCode()
_SENSOR_FAILURE = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure))


class TagTable:
    """Bits are Boolean; heartbeats, modes and numbers of pumps Int32; the clock DateTime; and the rest Double."""

    def __init__(
        self, site: Site, scada: ScadaSection, plant: Plant, plc: Plc, outstations: Outstations, faults: Faults
    ) -> None:
        self._scada, self._plant, self._plc, self._outstations, self._faults = scada, plant, plc, outstations, faults
        self._sensors = [
            (sensor, 0.0, 1.0)
            if sensor.totaliser
            else (sensor, sensor.from_si(0.0), 1 / sensor.scale / sensor.unit_size)
            for sensor in site.sensors
        ]
        self._commands = CommandTags(site, plant, plc, outstations)
        self._shown: dict[str, ua.DataValue] = {}
        self._real_stamps: dict[str, tuple[float, ua.DateTime]] = {}  # a report's plant time, and when it came
        heartbeats = [scada.heartbeat, *(station.heartbeat for station in site.stations)]
        self._beats = dict.fromkeys(filter(None, heartbeats), 0)
        self.writable = {*self._commands.writable, *self._beats}

    def values(self) -> dict[str, ua.DataValue]:
        """Every tag, now. One that is both a sensor and an actuator is an actuator."""
        now, readings = self._now(), zip(self._sensors, self._outstations.held_readings(), strict=True)
        self._shown = {sensor.tag: self._show(sensor, zero, gain, r, now) for (sensor, zero, gain), r in readings}
        return self._shown | self.controls()

    def controls(self) -> dict[str, ua.DataValue]:
        """Every tag but the sensors."""
        now = self._now()
        variants = {SERVER_TIME: ua.Variant(datetime.now(UTC)), **self._commands.variants()}
        variants |= {tag: ua.Variant(count, ua.VariantType.Int32) for tag, count in self._beats.items()}
        if self._scada.clock:
            variants[self._scada.clock] = ua.Variant(now, ua.VariantType.DateTime)
        return {tag: ua.DataValue(variant, _GOOD, now) for tag, variant in variants.items()}

    def is_actuator(self, tag: str) -> bool:
        return tag in self._commands.writable

    def write(self, tag: str, value: float) -> int:
        """Act on a value of the tag's own type, and return the status code."""
        if tag in self._faults.refused:
            return ua.StatusCodes.BadNotWritable
        if tag in self._faults.ignored:
            return ua.StatusCodes.Good
        if self.is_actuator(tag):
            return ua.StatusCodes.Good if self._commands.write(tag, float(value)) else ua.StatusCodes.BadOutOfRange
        if value != self._beats[tag]:
            self._beats[tag] = int(value)
            self._plc.beat(tag)
        return ua.StatusCodes.Good

    def _now(self) -> ua.DateTime:
        now = self._plant.time if self._scada.clock else time.time()
        return ua.DateTime.fromtimestamp(now + self._faults.clock_offset, UTC)

    def _stamp(self, reading: Reading, now: ua.DateTime) -> ua.DateTime:
        """With no clock tag, stamps are real time: a report keeps the time at which the server first showed it."""
        telemetry = self._outstations.telemetry
        is_fresh = reading.time == self._plant.time
        if self._scada.clock:
            return now if is_fresh else ua.DateTime.fromtimestamp(reading.time + self._faults.clock_offset, UTC)
        kept = self._real_stamps.get(reading.tag)
        if not kept or kept[0] != reading.time or (is_fresh and (telemetry.restamped or not telemetry.interval)):
            kept = self._real_stamps[reading.tag] = reading.time, now
        return kept[1]

    def _show(
        self, sensor: SensorSection, zero: float, gain: float, reading: Reading, now: ua.DateTime
    ) -> ua.DataValue:
        fault, number = self._faults.sensors.get(sensor.tag), zero + gain * reading.value
        as_bit, stamp = sensor.quantity == "status" and is_bit(sensor), self._stamp(reading, now)
        if fault in ("frozen", "stale") and (last := self._shown.get(sensor.tag)):
            return last if fault == "stale" else ua.DataValue(last.Value, last.StatusCode, stamp)
        if fault == "full":
            tops = {tank.id: tank.max_level for tank in self._plant.network.tanks}
            is_level = sensor.quantity == "level" and sensor.element in tops
            number = sensor.from_si(tops[sensor.element]) if is_level else _FULL_SCALE
        failed = fault == "bad" or (fault == "nan" and as_bit)
        variant = variant_of(math.nan if fault == "nan" else number, as_bit)
        return ua.DataValue(variant, _SENSOR_FAILURE if failed else _GOOD, stamp)
