"""The few sensors whose readings are more than a number scaled."""

from collections.abc import Sequence
from dataclasses import replace

from adapters.opcua.values.actuator_tags import STANDSTILL, UNDER_RANGE
from domain.readings import Reading
from domain.site.tags import SensorSection
from domain.totaliser import Totaliser


class SensorValues:
    def __init__(self, sensors: Sequence[SensorSection]) -> None:
        self._totalisers = {index: Totaliser(sensor) for index, sensor in enumerate(sensors) if sensor.totaliser}
        self._live_zeros = [i for i, each in enumerate(sensors) if each.quantity in ("speed", "status") and each.offset]

    def refine(self, readings: list[Reading], samples: Sequence[tuple[float, object, object]], now: float) -> None:
        """In place. Each of `samples` starts with the tag's own number."""
        for index, totaliser in self._totalisers.items():
            if not readings[index].fault:
                readings[index] = totaliser.flow(samples[index][0], readings[index].time, now)
        for index in self._live_zeros:
            if (value := readings[index].value) and UNDER_RANGE < value < STANDSTILL:
                readings[index] = replace(readings[index], value=0.0)
