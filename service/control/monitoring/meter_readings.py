"""The power and flow that instruments have measured since the ledgers were last brought up to date."""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from adapters.opcua.client import Poll
from domain.clock import HOUR
from domain.readings import Reading
from domain.series import Steps
from domain.site import Site
from service.control.monitoring.gauges import Gauges
from service.control.records.alarms import Alarms

_SILENT_PERIODS = 2
_MOST_SAMPLES = 20_000  # of one series
_LONGEST_HOLD = 330.0  # s for which one sample may stand

Measure = tuple[str, str]  # a quantity and its link, or "import", "load" or "solar" and its meter


def with_meter_tags(site: Site) -> Site:
    """The site as an OPC UA client reads it, with the meters' tags among its sensors."""
    tags = [tag.to_sensor(what, meter.name) for meter in site.tariff.meters for what, tag in meter.tags.items()]
    return site.model_copy(update={"sensors": (*site.sensors, *tags)}) if tags else site


class MeterReadings:
    def __init__(self, site: Site, alarms: Alarms) -> None:
        self._alarms = alarms
        self._tags = {
            tag.to_sensor(what, meter.name).element: (what, meter.name)
            for meter in site.tariff.meters
            for what, tag in meter.tags.items()
        }
        self._samples: dict[Measure, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=_MOST_SAMPLES))
        self.wanted: Collection[Measure] = ()  # of the network's own sensors
        self.watched_since = math.inf  # the plant has been read from then on, with no long silence
        self._read_at, self._longest_silence = -math.inf, max(_SILENT_PERIODS * site.control.period, HOUR)

    def take_meter_tags(self, poll: Poll, leader: bool) -> Poll:
        """The poll without the meters' own tags, which measure no part of the network."""
        if not self._tags:
            return poll
        for reading in poll.readings if leader else ():
            if reading.element in self._tags:
                what, meter = self._tags[reading.element]
                # The import jumps with each start, so an old value would put a peak in the wrong interval.
                usable = not reading.fault and (what != "import" or poll.time - reading.time <= _LONGEST_HOLD)
                self._add((what, meter), poll.time, reading.value if usable else math.nan)
                name = f"the {what} tag of meter {meter}"
                trouble = reading.fault and f"{name} cannot be read, so an estimate stands in: {reading.fault}"
                self._alarms.follow(poll.time, "meter-tag", reading.tag, trouble, f"{name} is back", "warning")
        return replace(poll, readings=tuple(reading for reading in poll.readings if reading.element not in self._tags))

    def sample(self, now: float, readings: Sequence[Reading], gauges: Gauges) -> None:
        """Take a checked scan. A sensor that reports late is passed over, as the model times a switch better."""
        if not readings or not all(reading.fault for reading in readings):
            if not 0 <= now - self._read_at <= self._longest_silence:
                self.watched_since = now
            self._read_at = now
        elif now - self._read_at > self._longest_silence:
            self.watched_since = math.inf
        values = dict.fromkeys(self.wanted, math.nan)
        for reading in readings if values else ():
            key: Measure = reading.quantity, reading.element
            if key in values and not (reading.fault or gauges.lag_of(reading.tag)):
                values[key] = reading.value
        for key, value in values.items():
            self._add(key, now, value)

    def series(self, key: Measure) -> Steps:
        """In kW or m3/s, and NaN where nothing was measured.

        A sample stands for the time since the one before, because a command follows its scan.
        """
        if not (samples := self._samples.get(key)):
            return Steps.constant(math.nan)
        times, values = np.array(samples).T
        values = np.where(np.diff(times) <= _LONGEST_HOLD, values[1:], np.nan)
        return Steps(np.append(times[0] - 1, times), np.concatenate([[np.nan], values, [np.nan]]))

    def forget(self, before: float) -> None:
        for samples in self._samples.values():
            while len(samples) > 1 and samples[1][0] <= before:
                samples.popleft()

    def _add(self, key: Measure, time: float, value: float) -> None:
        samples = self._samples[key]
        if samples and time < samples[-1][0]:
            samples.clear()
        if not samples or time > samples[-1][0]:
            samples.append((time, value))
