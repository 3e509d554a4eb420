"""The readings and switches of the last weeks, thinned to what calibration needs."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf, isfinite

import numpy as np

from domain.actuator import Setting, is_running
from domain.readings import Reading
from estimation.calibration.record import ROW_STEP, Exclusion
from estimation.calibration.switching import LinkSwitch, Samples
from estimation.diagnosis.suspicion import LEAK, PUMP, Suspicion
from estimation.readings.report_timing import InferredReading


@dataclass(frozen=True)
class JournalCopy:
    """All that a fit needs, fit to be sent to another process."""

    samples: Mapping[str, Samples]
    switches: tuple[LinkSwitch, ...]  # of the actuators
    exclusions: tuple[Exclusion, ...]


class Journal:
    """Of each sensor it keeps the first reading in each `ROW_STEP`, and of a status both sides of each change."""

    def __init__(self, began: float) -> None:
        self.began = began
        self._samples: dict[str, tuple[array[float], array[float], array[float]]] = {}  # starts, ends and values
        self._last_status: dict[str, Reading] = {}
        self._switches: dict[str, list[LinkSwitch]] = {}
        self._exclusions: dict[tuple[str, str, float], Exclusion] = {}

    def note_readings(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            if reading.fault or not isfinite(reading.value) or reading.time < self.began:
                continue
            before = self._last_status.get(reading.tag)
            if reading.quantity == "status":
                self._last_status[reading.tag] = reading
            if before and before.value != reading.value:
                self._keep(before, any_slot=True)
            self._keep(reading, any_slot=before is not None and before.value != reading.value)

    def note_setting(
        self, link: str, setting: Setting, scans: tuple[float, float], switched: float, doubt: float
    ) -> None:
        """Follow one actuator through the command log, which may yet move a switch or take it back.

        Parameters
        ----------
        scans : tuple of float
            The times of the scan before, and of this one.
        switched : float
            When the log has it last start or stop, or -inf.
        doubt : float
            The seconds by which the log's times may be out, either way.
        """
        own = self._switches.setdefault(link, [LinkSwitch(link, setting, scans[1], scans[1])])
        last, exact = own[-1], LinkSwitch(link, setting, switched - doubt, switched + doubt)
        if is_running(setting) == is_running(last.setting):
            if setting != last.setting:
                own.append(LinkSwitch(link, setting, scans[0] - doubt, scans[1] + doubt))
            elif (
                len(own) > 1
                and is_running(own[-2].setting) != is_running(setting)
                and own[-2].time < switched <= scans[1]
            ):
                own[-1] = last if switched == last.time else exact
        elif switched > last.time or len(own) == 1:
            own.append(exact if last.time <= switched <= scans[1] else LinkSwitch(link, setting, *scans))
        else:
            own.pop()

    def note_suspicions(self, suspicions: Iterable[Suspicion], now: float) -> None:
        """What was suspect for a time stays out for that time. Once it is accepted as the usual, it is learned."""
        for each in suspicions:
            if each.kind == PUMP:
                found = [Exclusion("pump", each.subject, until=each.since)] if each.confirmed else []
            elif each.accepted:
                found = []
            elif each.kind == LEAK:
                found = [Exclusion("zone", zone, each.since, now) for zone in each.zones]
            else:
                found = [Exclusion("sensor", each.subject, each.since, now)]
            self._exclusions |= {(one.kind, one.subject, each.since): one for one in found}

    def forget_before(self, time: float) -> None:
        for columns in self._samples.values():
            old = bisect_left(columns[1], time)
            for column in columns:
                del column[:old]
        for own in self._switches.values():
            if old := sum(switch.latest < time for switch in own):
                own[:old] = [replace(own[old - 1], earliest=time, latest=time)]
        self._exclusions = {key: each for key, each in self._exclusions.items() if each.until >= time}

    def copy(self) -> JournalCopy:
        return JournalCopy(
            samples={tag: Samples(*map(np.array, columns)) for tag, columns in self._samples.items()},
            switches=tuple(switch for own in self._switches.values() for switch in own),
            exclusions=tuple(self._exclusions.values()),
        )

    def _keep(self, reading: Reading, any_slot: bool) -> None:
        if reading.tag not in self._samples:
            self._samples[reading.tag] = array("d"), array("d"), array("d")
        starts, ends, values = self._samples[reading.tag]
        start, last = reading.time - reading.span, ends[-1] if ends else -inf
        end = max(reading.until, reading.time) if isinstance(reading, InferredReading) else reading.time
        new = not starts or start > starts[-1]
        if new and end > last and (any_slot or not ends or end // ROW_STEP > last // ROW_STEP):
            starts.append(start)
            ends.append(end)
            values.append(reading.value)
