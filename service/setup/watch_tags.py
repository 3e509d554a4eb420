"""Watching a site's sensor tags for a while, to see how they report. Nothing is written."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import isfinite

from adapters.opcua.client import ScadaClient
from adapters.opcua.errors import ScadaError
from domain.readings import Reading
from domain.site import Site
from domain.site.scada import ScadaSection
from estimation.readings.report_timing import ReportTiming
from estimation.readings.sensor_limits import sensor_limits
from hydraulics.network import Network

_BRIEF_POLLS = 4
_BRIEF_PAUSE = 1.0  # s between them


@dataclass
class TagCounts:
    """Of the polls at which a tag had a usable value."""

    last: Reading
    age: float  # s, of its stamp at the last of them
    later_polls: int = 0
    new_values: int = 0
    new_stamps: int = 0


class ObservedReporting:
    """What polling has shown. The site's `report_interval` keys are left out, so that they can be compared with it."""

    def __init__(self, site: Site, network: Network | None) -> None:
        unset = {"report_interval": None}
        sensors = tuple(sensor.model_copy(update=unset) for sensor in site.sensors)
        site = site.model_copy(update={"sensors": sensors, "estimation": site.estimation.model_copy(update=unset)})
        self.timing = ReportTiming(site, sensor_limits(site, network))
        self.counts: dict[str, TagCounts] = {}
        self.polls = 0
        self.seconds = 0.0  # on the plant's clock
        self.failure: str | None = None  # why a poll failed, if one did
        self._now: float | None = None

    @property
    def poll_gap(self) -> float:
        return self.seconds / max(self.polls - 1, 1)

    def take(self, readings: Iterable[Reading], now: float) -> None:
        if now == self._now:  # the plant's clock has not moved, so nothing can have been measured
            return
        self.seconds += 0.0 if self._now is None else max(now - self._now, 0.0)
        self._now, self.polls = now, self.polls + 1
        usable = {reading.tag: reading for reading in readings if not reading.fault and isfinite(reading.value)}
        self.timing.retime(usable.values(), now)
        for tag, reading in usable.items():
            if counts := self.counts.get(tag):
                counts.later_polls += 1
                if reading.value != counts.last.value:
                    counts.new_values += 1
                if reading.time != counts.last.time:
                    counts.new_stamps += 1
                counts.last, counts.age = reading, now - reading.time
            else:
                self.counts[tag] = TagCounts(reading, now - reading.time)


def watch_tags(
    site: Site, scada: ScadaSection, network: Network | None, seconds: float, show: Callable[[float], None]
) -> ObservedReporting:
    """Poll a site's sensors for a while. Ctrl-C ends it early, with what has been seen so far.

    Parameters
    ----------
    seconds : float
        How long to poll for, on the plant's clock or in real time, whichever ends first. With 0, a few polls are made.
    show : callable
        It is given the share that is done, from 0 to 1, after each poll.
    """
    observed = ObservedReporting(site, network)
    with suppress(KeyboardInterrupt):
        asyncio.run(_watch(site.model_copy(update={"actuators": (), "stations": ()}), scada, observed, seconds, show))
    return observed


async def _watch(
    site: Site, scada: ScadaSection, observed: ObservedReporting, seconds: float, show: Callable[[float], None]
) -> None:
    pause = min(scada.poll, seconds / (_BRIEF_POLLS - 1)) if seconds else _BRIEF_PAUSE
    async with ScadaClient(site) as client:
        with suppress(TimeoutError):  # the first poll then says why
            await asyncio.wait_for(client.ready(), 3 * scada.timeout)
        began, tries = time.monotonic(), 0
        while True:
            polled, tries = time.monotonic(), tries + 1
            try:
                poll = await client.poll()
                observed.take(poll.readings, poll.time)
            except ScadaError as error:
                observed.failure = str(error)
            # Real time ends it too, as a simulated plant's clock may be slow, or stand still.
            done = max(observed.seconds, polled - began) / seconds if seconds else tries / _BRIEF_POLLS
            show(min(done, 1.0))
            if done >= 1:
                return
            await asyncio.sleep(max(polled + pause - time.monotonic(), 0.0))
