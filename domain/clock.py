"""How real time maps onto the time of a network file."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY


@dataclass(frozen=True)
class ModelClock:
    """Turns an instant into the second of the network file's own run, which indexes its patterns and timers.

    A study gives `origin`, the instant of the file's second 0, and runs straight on from it. A live site does not:
    there the file's run begins every Monday at `start_clock`, and follows local time through daylight saving.
    """

    timezone: str
    start_clock: int  # seconds after midnight
    origin: float | None = None

    def model_second(self, time: float) -> int:
        if self.origin is not None:
            return round(time - self.origin)
        local = datetime.fromtimestamp(round(time), ZoneInfo(self.timezone))
        return (local.weekday() * DAY + local.hour * HOUR + local.minute * 60 + local.second - self.start_clock) % WEEK

    def run_start(self, time: float) -> float:
        """The latest instant, no later than `time`, at which the file's run began."""
        if self.origin is not None:
            return self.origin
        local = datetime.fromtimestamp(round(time), ZoneInfo(self.timezone))
        return (local - timedelta(seconds=self.model_second(time))).timestamp()


def iso(time: float, timezone: str | None = None) -> str:
    """An instant as ISO 8601 with its offset, to the second."""
    return datetime.fromtimestamp(round(time), ZoneInfo(timezone) if timezone else UTC).isoformat()
