"""Mean flows from a meter's running count of volume."""

from collections import deque
from math import floor, nan
from statistics import median_low

from domain.clock import HOUR
from domain.readings import PENDING, Reading
from domain.site.tags import SensorSection

_SHORTEST_SPAN = 60.0  # s
_FINE_ENOUGH = 20  # steps of the count's last digit in one mean, so that a step is 5% of it
_LONGEST_SPAN = 900.0  # s after which a mean is given, however few its steps
_FINEST_DIGIT = 1e-3
_SLOWEST_REPORTS = HOUR
_TRUE_REPORT = 240.0  # s; a stamp that stands still for this long is an outstation's, not a gateway's scan
_MISSED_CHANGES = 2.5  # of the usual time between changes, before a still count means no flow: one report may be lost
_LATE = 0.1  # of that time, by which a change may come late
_SURGE = 3.0  # times the greatest flow so far, beyond which a fall of the count is a reset
_NEAR_ZERO = 0.1  # of its step: a count that jumps to under this has been reset
_FIRST_TURN = 0.25  # of `rollover`: the most that is believed of a step across it, before any flow is known


class Totaliser:
    """Means run from one change of the count to another.

    A count that stands still under fresh stamps may be coarse, or held by a gateway between reports, or at rest.
    Timing the changes gives the right mean in the first two cases. The third is told by how long it lasts.
    """

    def __init__(self, sensor: SensorSection) -> None:
        self._sensor, self._volume_per_count = sensor, sensor.volume_per_count
        self._gaps: deque[float] = deque(maxlen=5)  # s between the last changes
        self._digit = 1.0  # the count's resolution
        self._peak = 0.0  # counts a second
        self._before_reset: float | None = None
        self._restart(nan, nan)

    def flow(self, count: float, time: float, now: float) -> Reading:
        """Take one poll of the counter, and give the latest mean flow.

        Parameters
        ----------
        count : float
            The tag's own number, in counts.
        time, now : float
            Its source time stamp and the time of the poll, in s.

        Returns
        -------
        Reading
            The flow in m3/s as a mean over its `span`, or with the fault `PENDING` while there is none.
        """
        if not time >= self._time:  # the first count, or the clock went back
            self._restart(count, time)
        elif count != self._count:
            self._take_change(count, time if time > self._time else now)
        elif time > self._time:
            self._take_standstill(time)
        else:
            self._stamp_stood = now - time
        sensor = self._sensor
        return self._mean or Reading(sensor.tag, sensor.element, "flow", nan, time, PENDING)

    def _restart(self, count: float, time: float) -> None:
        self._count, self._time = count, time
        self._since, self._counted = time, 0.0  # the mean in the making
        self._changed_at: float | None = None
        self._start_is_known = True  # whether the count was truly taken at `_since`
        self._stamp_stood = 0.0  # s
        self._mean: Reading | None = None

    def _take_change(self, count: float, time: float) -> None:
        step = self._step(count, time - self._time + self._usual_gap())
        if step is None:
            self._restart(count, time)
            return
        while self._digit > _FINEST_DIGIT and abs(step / self._digit - round(step / self._digit)) > 0.01:
            self._digit /= 10
        if self._changed_at is not None:
            self._gaps.append(min(time - self._changed_at, _SLOWEST_REPORTS))
        elif not self._start_is_known or time - self._since < _SHORTEST_SPAN:
            self._since, step = time, 0.0  # the count before may have been held for any time
        if self._changed_at is not None and self._since > self._changed_at:  # the first change after a rest
            self._since = min(self._since, time - min(self._usual_gap(), time - self._changed_at))
        self._count, self._time, self._changed_at, self._stamp_stood = count, time, time, 0.0
        self._counted += step
        span = time - self._since
        if span >= _LONGEST_SPAN or (span >= _SHORTEST_SPAN and abs(self._counted) >= _FINE_ENOUGH * self._digit):
            self._close(time)

    def _take_standstill(self, time: float) -> None:
        is_report = self._stamp_stood >= _TRUE_REPORT
        self._time, self._stamp_stood = time, 0.0
        span, gap = time - self._since, self._usual_gap()
        if is_report:
            self._close(time)
        elif gap and self._changed_at is not None:
            whole_gaps = gap * floor(span / gap - _LATE)
            if time - self._changed_at >= _MISSED_CHANGES * gap and whole_gaps >= _SHORTEST_SPAN:
                self._close(self._since + whole_gaps)
        else:  # nothing yet tells how long a count may be held
            self._start_is_known = always_fresh = self._sensor.report_interval == 0
            wait = _LONGEST_SPAN if always_fresh else (1 + _LATE) * (gap or _SLOWEST_REPORTS)
            if span >= (_SHORTEST_SPAN if self._mean and not self._mean.value else wait):
                self._close(time)
                self._changed_at = None

    def _usual_gap(self) -> float:
        """s between changes of the count, or 0 while that is not known."""
        return max(median_low(self._gaps) if self._gaps else 0.0, self._sensor.report_interval or 0.0)

    def _step(self, count: float, seconds: float) -> float | None:
        """How far the count has moved in at most this time. None where it was reset, or there is no telling."""
        step, rollover = count - self._count, self._sensor.rollover
        most = _SURGE * self._peak * seconds + 2 * self._digit
        before_reset, self._before_reset = self._before_reset, None
        if before_reset is not None and count >= before_reset and step > most:
            return None  # it showed 0 for a while, as a restarting gateway does
        if rollover and self._peak * seconds >= rollover:
            return None
        if rollover and (abs(step) > rollover / 2 if self._sensor.counts_down else step < 0):
            step += rollover if step < 0 else -rollover
            believed = abs(step) <= (most if self._peak else _FIRST_TURN * rollover)
        elif self._sensor.counts_down:
            believed = abs(step) <= most or abs(count) > _NEAR_ZERO * abs(step)
        else:
            believed = step > 0
        if not believed:
            self._before_reset = self._count
        return step if believed else None

    def _close(self, end: float) -> None:
        sensor, span = self._sensor, end - self._since
        rate = self._counted / span
        self._mean = Reading(sensor.tag, sensor.element, "flow", rate * self._volume_per_count, end, span=span)
        self._peak = max(self._peak, abs(rate))
        self._since, self._counted = end, 0.0
