"""When a value was measured, on the clock that the service follows."""


class SourceTimes:
    """A server stamps values by its own clock, which may be wrong, or by a simulator's, or not at all."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[float, float]] = {}

    def time_of(self, tag: str, stamp: float | None, now: float, server_now: float) -> float:
        """Convert a value's source time stamp to the clock that the service follows.

        A new stamp's age is taken against the nearer of the two clocks. From then on it grows with `now`.

        Parameters
        ----------
        stamp : float or None
            The source time stamp, in epoch seconds.
        now, server_now : float
            The time on the service's clock and on the server's, in epoch seconds.

        Returns
        -------
        float
            When the value was measured, in epoch seconds. It is never after `now`, and is `now` where there is no
            stamp.
        """
        if stamp is None:
            return now
        seen = self._seen.get(tag)
        if seen is None or seen[0] != stamp or seen[1] > now:
            reference = now if abs(stamp - now) <= abs(stamp - server_now) else server_now
            seen = self._seen[tag] = stamp, now - max(reference - stamp, 0.0)
        return seen[1]
