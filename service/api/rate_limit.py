"""A token bucket for each caller."""

import time
from collections import OrderedDict

_BURST_SECONDS = 5  # a full bucket holds this many seconds' requests
_CALLERS_KEPT = 10_000


class RateLimit:
    def __init__(self, per_second: float) -> None:
        self.per_second = per_second
        self._full_at: OrderedDict[str, float] = OrderedDict()  # when each caller's bucket will be full again

    def admits(self, caller: str) -> bool:
        now = time.monotonic()
        full_at = max(self._full_at.get(caller, now), now) + 1 / self.per_second
        if full_at > now + _BURST_SECONDS:
            return False
        self._full_at[caller] = full_at
        self._full_at.move_to_end(caller)
        if len(self._full_at) > _CALLERS_KEPT:
            self._full_at.popitem(last=False)
        return True
