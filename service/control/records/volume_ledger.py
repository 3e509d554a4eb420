"""The water that has passed each link, source and tank, by day and month, and when links last changed."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from domain.actuator import Setpoint
from domain.clock import DAY
from domain.rules import VolumeRule
from domain.series import Steps

_DAYS_KEPT, _MONTHS_KEPT = 3, 14

# By element, such as "link PU1", "source R1" or "tank T1": the m3 that were recorded, and in how many seconds.
_Volumes = dict[str, list[float]]


@dataclass
class VolumeLedger:
    """It is kept by element and not by rule, so that a rule that is renamed or changed keeps its past."""

    days: dict[str, _Volumes] = field(default_factory=dict)  # by local date
    months: dict[str, _Volumes] = field(default_factory=dict)  # by "2025-07"
    changes: dict[str, list[float]] = field(default_factory=dict)  # by link: when, in the last 24 hours

    def add(self, flows: Mapping[str, Steps], start: float, end: float, timezone: str) -> None:
        """`flows` are in m3/s, by element."""
        first = _midnight(start, timezone)
        midnights = ((first + timedelta(days)).timestamp() for days in range(1, math.ceil((end - start) / DAY) + 2))
        for since, until in pairwise([start, *(time for time in midnights if time < end), end]):
            day = _midnight(since, timezone)
            for volumes in (self.days.setdefault(f"{day:%F}", {}), self.months.setdefault(f"{day:%Y-%m}", {})):
                for element, flow in flows.items():
                    m3, seconds = volumes.get(element, (0.0, 0.0))
                    volume = float(flow.means([since, until])[0]) * (until - since)
                    volumes[element] = [m3 + volume, seconds + until - since]
        self.days = dict([*self.days.items()][-_DAYS_KEPT:])
        self.months = dict([*self.months.items()][-_MONTHS_KEPT:])

    def note_changes(self, points: Iterable[Setpoint], now: float) -> None:
        for point in points:
            self.changes.setdefault(point.link, []).append(point.time)
        self.changes = {link: [min(t, now) for t in times if t > now - DAY] for link, times in self.changes.items()}

    def shift(self, seconds: float) -> None:
        self.changes = {link: [time + seconds for time in times] for link, times in self.changes.items()}

    def today(self, elements: Iterable[str], now: float, timezone: str, usual: float) -> float:
        """The m3 since midnight. Time that was not recorded counts at `usual` m3 a day."""
        day = _midnight(now, timezone)
        m3, seconds = _recorded([self.days.get(f"{day:%F}", {})], elements)
        return m3 + usual * max(now - day.timestamp() - seconds, 0.0) / DAY

    def licence(self, rule: VolumeRule, now: float, timezone: str) -> tuple[float, float]:
        """Pace a yearly licence. Time that was not recorded counts at the licence's even rate.

        Returns
        -------
        float
            The m3 used in the licence's year.
        float
            The m3 a day that spreads what was left at midnight over the days that remain.
        """
        day = _midnight(now, timezone)
        first = day.replace(year=day.year - (day.month < rule.year_starts), month=rule.year_starts, day=1)
        start, end = first.timestamp(), first.replace(year=first.year + 1).timestamp()
        elements, even = elements_of(rule), rule.yearly / (end - start)
        months = [volumes for month, volumes in self.months.items() if f"{first:%Y-%m}" <= month <= f"{day:%Y-%m}"]
        m3, seconds = _recorded(months, elements)
        used = m3 + even * max(now - start - seconds, 0.0)
        left = rule.yearly - used + self.today(elements, now, timezone, even * DAY)
        return used, max(left, 0.0) / round((end - day.timestamp()) / DAY)


def elements_of(rule: VolumeRule) -> list[str]:
    return [*(f"link {link}" for link in rule.links), *(f"source {source}" for source in rule.sources)]


def _recorded(periods: list[_Volumes], elements: Iterable[str]) -> tuple[float, float]:
    """The elements' m3 together, and the seconds for which all were recorded."""
    rows = [[volumes.get(element, (0.0, 0.0)) for volumes in periods] for element in elements]
    return sum(m3 for row in rows for m3, _ in row), min(sum(seconds for _, seconds in row) for row in rows)


def _midnight(time: float, timezone: str) -> datetime:
    return datetime.fromtimestamp(time, ZoneInfo(timezone)).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
