"""A variable-speed drive that holds a pump's flow or head, as its local control loop would."""

from dataclasses import dataclass

from hydraulics.equipment import Pump

_SLOWEST = 0.02
_SETTLED = 2e-5


@dataclass
class Drive:
    pump: Pump
    holds_flow: bool  # or else head
    target: float
    top_speed: float
    speed: float
    _last: tuple[float, float] | None = None
    _network_slope: float = 0.0  # m per m3/s, from the last two operating points

    def restart(self) -> None:
        """The network has changed, so the last operating point no longer lies on its curve."""
        self._last = None

    def adjust(self, flow: float, head: float) -> bool:
        """Move the speed towards the target from this operating point. False once it has settled."""
        if self._last and abs(flow - self._last[0]) > 1e-7:
            self._network_slope = max((head - self._last[1]) / (flow - self._last[0]), 0.0)
        self._last = flow, head
        if self.holds_flow:
            flow, head = self.target, head + self._network_slope * (self.target - flow)
        else:
            if self._network_slope > 0:
                flow = min(max(flow + (self.target - head) / self._network_slope, flow / 3), 3 * flow)
            head = self.target
        slow, fast = _SLOWEST, self.top_speed
        while fast - slow > _SETTLED / 8:
            middle = (slow + fast) / 2
            slow, fast = (middle, fast) if self.pump.head(flow, middle) < head else (slow, middle)
        if abs(fast - self.speed) <= _SETTLED:
            return False
        self.speed = fast
        return True
