"""Choosing between the servers of a redundant pair by their ServiceLevel (OPC 10000-4, on redundancy)."""

import math
from collections.abc import Mapping

HEALTHY = 200  # and above. From 2 to here a server is degraded.
NO_DATA = 1  # 0 is maintenance
_CLEARLY_BETTER = 10  # points of ServiceLevel
_SETTLE = 3.0  # s for which the other server must stay clearly better
_DWELL = 30.0  # s after a change in which only the loss of the server brings another


def usable_level(service_level: int | None) -> int | None:
    """None for a server that says that it has no data. One that gives no ServiceLevel is taken as healthy."""
    if service_level is None:
        return HEALTHY
    return service_level if service_level > NO_DATA else None


def describe_level(service_level: int | None) -> str:
    if service_level is None:
        return "no ServiceLevel"
    states = ((HEALTHY, "healthy"), (NO_DATA + 1, "degraded"), (NO_DATA, "no data"), (-math.inf, "maintenance"))
    return f"ServiceLevel {service_level} ({next(state for least, state in states if service_level >= least)})"


class ServerChoice:
    """A healthy server is never left, so the first one's return does not bring a second change."""

    def __init__(self) -> None:
        self._changed_at = -math.inf
        self._better_since: float | None = None

    def choose(self, now: float, present: str | None, levels: Mapping[str, int]) -> str | None:
        """Return the endpoint to use, or None where no server can be used.

        Parameters
        ----------
        now : float
            Monotonic time, in seconds.
        present : str or None
            The endpoint in use.
        levels : mapping
            The ServiceLevel of each usable server, by endpoint. The first wins a tie.
        """
        best = max(levels, key=lambda endpoint: levels[endpoint], default=None)
        if best and present and present in levels:
            if levels[present] >= HEALTHY or levels[best] < levels[present] + _CLEARLY_BETTER:
                self._better_since = None
                return present
            if self._better_since is None:
                self._better_since = now
            if now - self._better_since < _SETTLE or now - self._changed_at < _DWELL:
                return present
        if present is not None:
            self._changed_at = now
        self._better_since = None
        return best
