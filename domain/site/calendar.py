"""The keys that say in which hours, days and months something holds."""

import re
from datetime import time
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

from domain.site.section import Section
from domain.window import Window

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_GROUPS = {"weekday": "mon-fri", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}


def _members(value: object, names: tuple[str, ...], example: str) -> tuple[int, ...]:
    """Numbers from 1, out of names, numbers and ranges of either. A range may wrap: "nov-mar"."""

    def number(word: str) -> int:
        for index, name in enumerate(names, 1):
            if word == str(index) or (len(word) >= 3 and name.startswith(word)):
                return index
        raise ValueError(f'cannot read "{word}": write, for example, {example}')

    found: set[int] = set()
    for part in ",".join(map(str, value if isinstance(value, list | tuple) else [value])).lower().split(","):
        first, _, last = _GROUPS.get(part.strip(), part).partition("-")
        low, high = number(first.strip()), number((last or first).strip())
        found.update((low - 1 + k) % len(names) + 1 for k in range((high - low) % len(names) + 1))
    return tuple(sorted(found))


def _time_of_day(value: object) -> time:
    if isinstance(value, time):
        return value
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", str(value).strip())
    if not match or int(match[1]) * 60 + int(match[2]) > 24 * 60:
        raise ValueError(f'"{value}" is not a time of day: write one such as "07:00"')
    return time(int(match[1]) % 24, int(match[2]))


_NAMES = WithJsonSchema({"type": ["string", "integer", "array"], "items": {"type": ["string", "integer"]}})
Days = Annotated[tuple[int, ...], BeforeValidator(lambda v: _members(v, _DAYS, '"weekend" or "mon-fri"')), _NAMES]
Months = Annotated[tuple[int, ...], BeforeValidator(lambda v: _members(v, _MONTHS, '"nov-mar" or [6, 7]')), _NAMES]
TimeOfDay = Annotated[time, BeforeValidator(_time_of_day), WithJsonSchema({"type": "string", "examples": ["07:00"]})]


class WindowSection(Section):
    """Some hours, days or months, in local time. With none of these keys, it is always."""

    start: TimeOfDay = time(0)
    """The time of day at which it begins."""
    end: TimeOfDay = time(0)
    """The time of day at which it ends, which may be past midnight."""
    days: Days = tuple(range(1, 8))
    """"weekdays", "weekend", or names and ranges such as "mon-thu, sat". They are calendar days."""
    months: Months = tuple(range(1, 13))
    """Names, numbers and ranges, such as "nov-mar" or [6, 7, 8]."""

    def to_window(self) -> Window:
        start, end = (moment.hour * 60 + moment.minute for moment in (self.start, self.end))
        return Window(start, end, self.days, self.months)
