"""Local time and the kinds of day, as demand follows them."""

from collections.abc import Iterable
from datetime import date, timedelta
from functools import cache
from importlib.resources import files

import holidays
import numpy as np

from domain.arrays import Bools, Floats, Ints
from domain.errors import InputError
from domain.local_time import wall_times

SATURDAY, SUNDAY = 5, 6
_EPOCH = date(1970, 1, 1)


class Calendar:
    """`country` is an ISO code with an optional region, such as "DE-BY", or "none". None takes the time zone's."""

    def __init__(self, timezone: str, country: str | None = None, days_off: Iterable[date] = ()) -> None:
        self._timezone = timezone
        self._days_off = frozenset(days_off)
        code = (country or _countries().get(timezone, "none")).upper()
        try:
            nation, _, region = code.partition("-")
            self._public = None if code == "NONE" else holidays.country_holidays(nation, subdiv=region or None)
        except NotImplementedError:
            if country:
                raise InputError(
                    f'no public holidays are known for "{country}": give a code such as IT or DE-BY, or none'
                ) from None
            self._public = None
        self.country = None if self._public is None else code

    def wall_times(self, times: Floats) -> Floats:
        """What the local clock shows at each instant, in seconds since its own 1970."""
        return wall_times(times, self._timezone)

    def kinds(self, days: Ints) -> tuple[Ints, Bools]:
        """For days since 1970: the day of the week, and whether it is a public holiday or bridges one to a weekend.

        A holiday counts as a `SUNDAY`. Where the weekend falls on other days, the week is turned to end with them.
        """
        first = int(days.min()) - 1
        dates = [_EPOCH + timedelta(day) for day in range(first, int(days.max()) + 2)]
        public = () if self._public is None else self._public
        holiday = np.array([day in self._days_off or day in public for day in dates])
        weekend = {SUNDAY} if self._public is None else self._public.weekend
        weekdays = (np.array([day.weekday() for day in dates]) + SUNDAY - max(weekend, default=SUNDAY)) % 7
        off = holiday | (weekdays >= SATURDAY)
        unusual = (holiday & (weekdays < SUNDAY)) | (~off & np.roll(off, 1) & np.roll(off, -1))
        return np.where(holiday, SUNDAY, weekdays)[days - first], unusual[days - first]


@cache
def _countries() -> dict[str, str]:
    """The country of each time zone, from the IANA database."""
    lines = files("tzdata").joinpath("zoneinfo/zone.tab").read_text("utf-8").splitlines()
    rows = (line.split("\t") for line in lines if not line.startswith("#"))
    return {row[2]: row[0] for row in rows}
