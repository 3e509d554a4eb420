"""Times as people write them, to instants."""

from datetime import datetime
from zoneinfo import ZoneInfo


def instant(moment: datetime, timezone: str) -> float:
    """Seconds since the epoch. A time with no offset is read on the clocks of `timezone`."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timezone))).timestamp()
