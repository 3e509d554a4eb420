"""A variable-speed drive that holds a pump's flow or head, as its local control loop would."""

from dataclasses import dataclass

from hydraulics.equipment import Pump

_MIN_SPEED = 0.02  # of the rated speed
_SPEED_TOLERANCE = 2e-5
_MIN_FLOW_CHANGE = 1e-7  # m3/s between two operating points, for them to give a slope
_MAX_FLOW_RATIO = 3  # by which one adjustment may expect the flow to change


@dataclass
class Drive:
    pump: Pump
    holds_flow: bool  # or else head
    target: float
    top_speed: float
    speed: float
    _last: tuple[float, float] | None = None
    _system_slope: float = 0.0  # m per m3/s, from the last two operating points

    def restart(self) -> None:
        """The network has changed, so the last operating point no longer lies on its curve."""
        self._last = None

    def adjust(self, flow: float, head: float) -> bool:
        """Move the speed towards the target, by a secant of the system curve and bisection on the pump curve.

        Parameters
        ----------
        flow, head : float
            The operating point at the present speed, in m3/s and m.

        Returns
        -------
        bool
            Whether `speed` has changed, so that the network must be solved again.
        """
        if self._last and abs(flow - self._last[0]) > _MIN_FLOW_CHANGE:
            self._system_slope = max((head - self._last[1]) / (flow - self._last[0]), 0.0)
        self._last = flow, head
        if self.holds_flow:
            flow, head = self.target, head + self._system_slope * (self.target - flow)
        else:
            if self._system_slope > 0:
                flow = min(
                    max(flow + (self.target - head) / self._system_slope, flow / _MAX_FLOW_RATIO),
                    _MAX_FLOW_RATIO * flow,
                )
            head = self.target
        slow, fast = _MIN_SPEED, self.top_speed
        while fast - slow > _SPEED_TOLERANCE / 8:
            middle = (slow + fast) / 2
            slow, fast = (middle, fast) if self.pump.head(flow, middle) < head else (slow, middle)
        if abs(fast - self.speed) <= _SPEED_TOLERANCE:
            return False
        self.speed = fast
        return True
