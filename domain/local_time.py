"""Between instants and what local clocks show."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from domain.arrays import Floats


def instant(moment: datetime, timezone: str) -> float:
    """Seconds since the epoch. A time with no offset is read on the clocks of `timezone`."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timezone))).timestamp()


def wall_times(times: Floats, timezone: str) -> Floats:
    """What the clocks of `timezone` show at these instants, in seconds since their own 1970."""
    quarters, place = np.unique(times // 900, return_inverse=True)  # clocks change on quarter hours
    zone = ZoneInfo(timezone)
    offsets = (datetime.fromtimestamp(900 * quarter, zone).utcoffset() for quarter in quarters.tolist())
    return times + np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])[place]
