"""The hours, days and months in which a rate, a charge or a rule holds."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from domain.arrays import Bools, Floats
from domain.clock import DAY
from domain.local_time import wall_times
from domain.series import Steps

_SUNDAY = 7
_DAY_NAMES = "Mon Tue Wed Thu Fri Sat Sun".split()  # noqa: SIM905
_MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905


@dataclass(frozen=True)
class Window:
    """Times by the local clock and calendar. The default is always."""

    start: int = 0  # minutes after midnight
    end: int = 0  # equal to `start` for the whole day
    days: tuple[int, ...] = tuple(range(1, 8))  # Monday is 1
    months: tuple[int, ...] = tuple(range(1, 13))

    @property
    def depends_on_date(self) -> bool:
        return len(self.days) < len(_DAY_NAMES) or len(self.months) < len(_MONTH_NAMES)

    def holds(self, times: Floats, timezone: str, holidays: Collection[int] = ()) -> Bools:
        """At each of these instants. `holidays` are days since 1970, and count as Sundays."""
        local = wall_times(times, timezone).astype(np.int64)
        days = np.where(np.isin(local // DAY, list(holidays)), _SUNDAY, (local // DAY + 3) % 7 + 1)
        months = local.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
        hours = (local % DAY // 60 - self.start) % 1440 <= (self.end - self.start - 1) % 1440
        return hours & np.isin(days, self.days) & np.isin(months, self.months)

    def __str__(self) -> str:
        clock = [f"{minutes // 60:02}:{minutes % 60:02}" for minutes in (self.start, self.end or 1440)]
        parts = _ranges(self.months, _MONTH_NAMES), _ranges(self.days, _DAY_NAMES)
        return " ".join(filter(None, [*parts, " to ".join(clock) * (self.start != self.end)])) or "at all times"


@lru_cache(maxsize=64)  # a search asks the same for each of its trials
def in_force(
    windows: tuple[Window, ...], start: float, end: float, timezone: str, holidays: tuple[int, ...] = ()
) -> Steps:
    """1 while any of the windows holds and 0 otherwise, valid from `start` to `end`."""
    step = 60 * np.gcd.reduce([15, *(minute for window in windows for minute in (window.start, window.end))])
    times = np.arange(start // step * step, end + step, step, dtype=float)
    values = np.any([window.holds(times, timezone, holidays) for window in windows], axis=0).astype(float)
    changes = np.append(True, values[1:] != values[:-1])
    return Steps(times[changes], values[changes])


def _ranges(numbers: tuple[int, ...], names: list[str]) -> str:
    """Such as "Mon-Fri", and nothing where all are there."""
    if len(numbers) == len(names):
        return ""
    firsts = [number for number in numbers if number - 1 not in numbers]
    lasts = [number for number in numbers if number + 1 not in numbers]
    return ", ".join("-".join(dict.fromkeys([names[a - 1], names[b - 1]])) for a, b in zip(firsts, lasts, strict=True))
