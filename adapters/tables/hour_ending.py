"""Hours that are numbered by their ends, from 1 to 24, as North American markets number them."""

import re
from dataclasses import replace

from adapters.tables.sheet import Sheet
from adapters.tables.times import has_date

_TITLE_ROWS = 30
_HEADER = re.compile(r"(hour|hr)[ _]?end(ing)?\b|he$", re.IGNORECASE)
_ERCOT_HOUR = re.compile(r"delivery[ _]?hour$", re.IGNORECASE)  # an hour ending, where its quarters stand beside it
_ERCOT_QUARTER = re.compile(r"delivery[ _]?interval$", re.IGNORECASE)
_HOUR = re.compile(r"(?:HE ?)?(\d\d?)(?::00){0,2} ?[X*]?")  # a mark follows the hour that is repeated in autumn


def with_hours_starting(sheet: Sheet) -> Sheet:
    """Rewrite a column headed "Hour ending" as the times at which its hours, or their quarters, start."""
    for top, header in enumerate(sheet.rows[:_TITLE_ROWS]):
        quarter = next((k for k, cell in enumerate(header) if _ERCOT_QUARTER.match(cell)), None)
        pattern = _HEADER if quarter is None else _ERCOT_HOUR
        if found := [(k, match) for k, cell in enumerate(header) if (match := pattern.match(cell))]:
            column, match = found[0]
            return _rewritten(sheet, top, column, quarter, f"Hour starting{header[column][match.end() :]}")
    return sheet


def _rewritten(sheet: Sheet, top: int, column: int, quarter: int | None, title: str) -> Sheet:
    hours = {k: int(m[1]) for k in range(top + 1, len(sheet.rows)) if (m := _HOUR.fullmatch(sheet.rows[k][column]))}
    if not hours or min(hours.values()) < 1:
        return sheet
    if not any(map(has_date, sheet.rows[min(hours)])) and len(set(hours.values())) < 24:
        return sheet  # a daily table with some hours only, which may be the ends of longer periods
    rows = list(sheet.rows)
    for k, hour in hours.items():
        part = "1" if quarter is None else rows[k][quarter]
        if hour > 24 or part not in ("1", "2", "3", "4"):
            raise sheet.error(k, "hours ending run from 1 to 24, and their quarters from 1 to 4")
        rows[k] = [*rows[k][:column], f"{hour - 1:02}:{15 * (int(part) - 1):02}", *rows[k][column + 1 :]]
    header = sheet.rows[top]
    renamed = [*header[:column], title, *header[column + 1 :]]
    return replace(sheet, rows=[renamed if row == header else row for row in rows])
