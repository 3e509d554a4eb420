"""Operating rules that span several pumps or tanks, or some hours.

Each rule has a `name`, by which messages call it and by which `State` keeps what has counted towards it so far.
"""

import math
from dataclasses import dataclass, field

from domain.arrays import Bools, Floats
from domain.window import Window, in_force

POWER_INTERVAL = 900  # s, over which power is averaged for a cap
_DAYS_A_YEAR = 365


@dataclass(frozen=True)
class PowerCap:
    """The most that some pumps may draw together, in each quarter hour's mean."""

    name: str
    pumps: tuple[str, ...]
    max_kw: float
    window: Window = field(default_factory=Window)
    start: float = -math.inf  # with `end`, the instants between which it holds, as for a demand-response event
    end: float = math.inf

    def covers(self, starts: Floats, timezone: str) -> Bools:
        """Which of the quarter hours that begin at `starts` it limits. One that an event touches counts whole."""
        during = in_force((self.window,), float(starts[0]), float(starts[-1]), timezone).at(starts) > 0
        return during & (starts + POWER_INTERVAL > self.start) & (starts < self.end)


@dataclass(frozen=True)
class VolumeRule:
    """The least and most m3 in a calendar day, through some links and from some reservoirs together."""

    name: str
    links: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    least: float = 0.0
    most: float = math.inf
    yearly: float = math.inf  # m3 in a licence year
    year_starts: int = 1  # the month in which that year begins
    paced: float | None = None  # m3 a day that the rest of the licence allows; None: an even share of the whole

    @property
    def most_per_day(self) -> float:
        """A licence that is nearly spent does not lower it below `least`."""
        return min(self.most, max(self.yearly / _DAYS_A_YEAR if self.paced is None else self.paced, self.least))


@dataclass(frozen=True)
class LevelWindow:
    """The levels that some tanks must keep at certain times, as shares of each one's range."""

    name: str
    tanks: tuple[str, ...]
    low: float = 0.0
    high: float = 1.0
    window: Window = field(default_factory=Window)


@dataclass(frozen=True)
class SteadyProduction:
    """Limits on the changes in the total flow through a works' pumps or valves."""

    name: str
    links: tuple[str, ...]
    max_changes_per_day: int | None = None
    min_gap: float = 0.0  # s between two changes
    max_step: float = math.inf  # m3/s


@dataclass(frozen=True)
class Turnover:
    """The least that must flow out of a tank in a calendar day, as a share of its volume when full."""

    name: str
    tank: str
    share: float
    by_day: bool = True  # or else only the mean over a plan's horizon counts


@dataclass(frozen=True)
class WaterAgeLimit:
    name: str
    nodes: tuple[str, ...]  # none for every tank
    max_age: float  # s


@dataclass(frozen=True)
class Interlock:
    """Pumps of which only so many may run at once."""

    name: str
    pumps: tuple[str, ...]
    max_running: int = 1


@dataclass(frozen=True)
class StartGap:
    """Pumps whose starts must lie some time apart."""

    name: str
    pumps: tuple[str, ...]
    min_gap: float  # s


Rule = PowerCap | VolumeRule | LevelWindow | SteadyProduction | Turnover | WaterAgeLimit | Interlock | StartGap
