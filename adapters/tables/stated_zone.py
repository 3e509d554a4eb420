"""The time zone that a table names for its times."""

import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

from domain.errors import InputError

# A header that names winter or summer time alone, such as "CET", nearly always means the clocks that show both.
_ZONES = {
    "GMT ?/ ?BST": "Europe/London", "UTC|GMT": "UTC", "CES?T": "CET", "EES?T": "EET", "WES?T": "WET",
    "(?:Hour|Time)DK": "Europe/Copenhagen", "EPT": "America/New_York", "CPT": "America/Chicago",
    "PPT": "America/Los_Angeles", "AEST(?! ?/)|NEM": "Australia/Brisbane",
}  # fmt: skip
# Of a title, only such words count: the time of the export may be in any zone.
_STATEMENT = re.compile(r"(?:time ?zone|times(?:tamps)?(?: are)?(?: in)?)\W+(\S+(?: ?[+-]\d\S*)?)", re.IGNORECASE)


def stated_zone(name: str, time_header: str, title: str) -> str | None:
    """An IANA name. `name` is the file's, for messages."""
    texts = time_header, *_STATEMENT.findall(title)
    return next(filter(None, (_zone_in(name, text) for text in texts)), None)


def _zone_in(name: str, text: str) -> str | None:
    if (place := re.search(r"\b[A-Z][a-z]+(/[A-Z][\w-]+)+", text)) and place[0] in available_timezones():
        return place[0]
    text = re.sub(r"(?i)(utc|(?<![a-z])(gmt|[ce]es?t))(?![a-z])", lambda word: f" {word[0].upper()}", text)
    if fixed := re.search(r"(?:UTC|GMT)\s?([+-])(\d\d?):?(\d\d)?(?!\d)", text):
        ahead = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)) * (1 if fixed[1] == "+" else -1)
        if zone := _always_ahead_by(ahead):
            return zone
        raise InputError(f"{name}: no time zone keeps to {fixed[0]}: write the offset after each time instead")
    return next((zone for word, zone in _ZONES.items() if re.search(rf"(?<![A-Z])({word})(?![A-Z])", text)), None)


def _always_ahead_by(ahead: timedelta) -> str | None:
    hours, rest = divmod(ahead, timedelta(hours=1))
    if not rest and -12 <= hours <= 14:
        return f"Etc/GMT{-hours:+}" if hours else "UTC"  # these count westwards
    seasons = datetime(2025, 1, 1), datetime(2025, 7, 1)
    fitting = (zone for zone in available_timezones() if all(ZoneInfo(zone).utcoffset(at) == ahead for at in seasons))
    return max(fitting, default=None)
