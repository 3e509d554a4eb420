"""Reading checks: status, age, range, rate of change, spikes and frozen values."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf, isfinite, nan

from domain.clock import HOUR
from domain.events import Event
from domain.readings import PENDING, Reading
from domain.site import Site
from domain.site.tags import SensorSection
from domain.units import unit_name
from estimation.readings.report_history import ZERO_SHARE
from estimation.readings.report_timing import LONGEST_INTERVAL, ReportTiming
from estimation.readings.sensor_limits import SPIKE_WINDOW, SensorLimits, sensor_limits
from estimation.sensor_fit import FittedSensors, SensorFit
from hydraulics.network import Network

REJECTED = "reading-rejected"
UNCONFIRMED = "a jump that the next reading has yet to confirm"

_RESTAMPS = 3  # new stamps in a row on one value, which show that the server stamps every scan
_CONFIRMING = 3  # good readings in a row that end a rejection, so that a flickering sensor raises one event
_SLOWEST_REFRESH = 900.0  # s
_OVERDUE = 2.5  # intervals, so that one lost report raises nothing
_FIRST_WAIT = 2 * LONGEST_INTERVAL - 1  # s; the same for a tag whose interval is not known yet
_NOISY = 0.25  # a sensor that jitters this much cannot truly repeat itself for long
_STEPS_AT_REST = 8  # the model may be wrong about a full tank or a still pipe, so there it must expect this much
_NOISE_GAIN = 0.05  # of the running mean of a sensor's changes
_NOISE_MARGIN = 5  # times that mean is no jump
_HISTORY_GAIN = 0.1  # of the running means of reversals and of holding times
_REVERSALS_PER_STEP = 50  # changes under a step over this are too small to count as reversals
_STEP_SHARE = 0.05  # of the largest flow or power seen: the least change that is more than noise


class ReadingChecker:
    """Give it every poll, in order, whole or in parts. It sets `fault` on each reading that must not be used.

    Its `timing` learns how each tag reports, and sets each reading's `time` to when it is known to have held.
    `rejected` names the tags whose alarms are still open from before a restart.
    """

    def __init__(self, site: Site, network: Network | None, rejected: Iterable[str] = ()) -> None:
        limits = sensor_limits(site, network)
        self.timing = ReportTiming(site, limits)
        self._checks = {sensor.tag: _SensorCheck(sensor, limits[sensor.tag], self.timing) for sensor in site.sensors}
        for tag in self._checks.keys() & set(rejected):
            self._checks[tag].alarmed = True
        self._polled: float | None = None
        self._seen = 0.0
        self._tick = 0.0  # the clock's last advance
        self._estimated: float | None = None
        self._untold: set[str] = set()  # the tags whose checks have yet to hear of that estimate

    def check(
        self, readings: Iterable[Reading], now: float, estimate: FittedSensors | None = None
    ) -> tuple[tuple[Reading, ...], tuple[Event, ...]]:
        """Validate and date the readings of one poll.

        Parameters
        ----------
        readings : iterable of Reading
            As polled, with times on the site's clock.
        now : float
            The time of the poll on that clock, in s.
        estimate : Estimate, optional
            The latest state estimate, which says what should be moving.

        Returns
        -------
        readings : tuple of Reading
            In the same order, with `time` inferred, and `fault` set on those that must not be used.
        events : tuple of Event
            The alarms that this poll raises or clears.
        """
        if self._polled is not None and now < self._polled:
            for check in self._checks.values():
                check.rewind(self._polled - now)
        if now != self._polled:
            # Ages count up to the poll before, so that a clock that has just leapt makes nothing stale.
            self._seen = now if self._polled is None else min(self._polled, now)
            self._polled, self._tick = now, now - self._seen or self._tick
        if estimate and estimate.state.time != self._estimated:
            self._estimated, self._untold = estimate.state.time, self._checks.keys() & estimate.sensors.keys()
        checked: list[Reading] = []
        events: list[Event] = []
        polled = list(readings)
        if estimate and self._untold:  # part by part, as all of a large site at once would hold up the event loop
            for tag in self._untold.intersection(reading.tag for reading in polled):
                self._untold.remove(tag)
                self._checks[tag].expect(estimate.sensors[tag], estimate.since, estimate.state.time)
        for reading, timed in zip(polled, self.timing.retime(polled, now), strict=True):
            if found := self._checks.get(reading.tag):
                fault = found.validate(reading, now, self._seen, self._tick, events)
            else:
                fault = _status_fault(reading)
            checked.append(timed if fault == timed.fault else replace(timed, fault=fault))
        return tuple(checked), tuple(events)


def _status_fault(reading: Reading) -> str | None:
    return reading.fault or (None if isfinite(reading.value) else "not a number")


class _SensorCheck:
    """One sensor's recent past."""

    def __init__(self, sensor: SensorSection, limits: SensorLimits, timing: ReportTiming) -> None:
        self._timing, self._reports = timing, timing.history(sensor.tag)
        self._sensor, self._limits, self._quantity = sensor, limits, sensor.quantity
        self.alarmed = False
        self._good_run = 0
        self._value = self._stamp = nan  # the last number read, good or not
        self._changed = -inf  # when it took that value
        self._last_change = self._reversal_rate = 0.0  # and the share of recent changes that reversed the one before
        self._last_hold = self._usual_hold = 0.0  # s for which it showed the value before, and those before that
        self._read = self._other_read = -inf  # when it last gave a number, and when another than the present one
        self._noise_margin = 0.0  # several times the usual change from one good reading to the next
        self._restamps = 0
        self._stamps_every_scan = False
        self._good, self._good_time = nan, -inf  # the last number that passed
        self._good_age = 0.0  # s, of its stamp when it did
        self._largest = 0.0
        self._jumped_to: float | None = None  # where an impossible jump landed
        self._held: float | None = None  # a possible spike
        self._modelled: float | None = None
        self._expected_rate = 0.0
        self._expected = self._expected_most = 0.0  # by how much it should have moved since it last did
        self._outside_since: float | None = None  # since when the model has had it beyond any deadband

    def rewind(self, seconds: float) -> None:
        self._changed -= seconds
        self._good_time -= seconds
        self._outside_since = None
        self._read = self._other_read = -inf

    def expect(self, fit: SensorFit, start: float, end: float) -> None:
        self._modelled = fit.modelled
        self._expected_rate = abs(fit.expected_change) / (end - start) if end > start else 0.0
        if start >= self._changed:
            self._expected += fit.expected_change
            self._expected_most = max(self._expected_most, abs(self._expected))
            band = self._reports.possible_deadband
            near = abs(self._value - fit.modelled) <= band + 2 * self._step
            near &= self._quantity != "level" or abs(self._expected) <= band + self._step / 2
            if near:
                self._outside_since = None
            elif self._outside_since is None:
                self._outside_since = end

    def validate(self, reading: Reading, now: float, seen: float, tick: float, events: list[Event]) -> str | None:
        fault = _status_fault(reading)
        if fault == PENDING:
            return fault
        if fault is None:
            self._record(reading, now)
            fault = self._range_fault() or self._age_fault(seen) or self._jump_fault(now, tick)
            fault = fault or self._frozen_fault(seen)
        if fault is None and self._is_jump(now):
            self._held = reading.value
            return UNCONFIRMED
        if fault is None and self._held is not None and self._is_near(self._good):
            self._raise(f"a spike to {self._format(self._held)}", now, events)
        self._held = None
        if fault:
            self._raise(fault, now, events)
            return fault
        spaced = now - self._good_time > SPIKE_WINDOW and self._good_run > 0
        if self._good_run:
            self._noise_margin += _NOISE_GAIN * (_NOISE_MARGIN * abs(reading.value - self._good) - self._noise_margin)
        self._good, self._good_time, self._good_age = reading.value, now, now - reading.time
        self._largest = max(self._largest, abs(reading.value))
        self._good_run += 1
        if self.alarmed and (self._good_run >= _CONFIRMING or spaced):
            self.alarmed = False
            events.append(self._event(now, f"reads {self._format(reading.value)} and is in use again", clears=True))
        return None

    def _record(self, reading: Reading, now: float) -> None:
        if reading.value != self._value:
            change = reading.value - self._value
            least_change = self._limits.step / _REVERSALS_PER_STEP
            reversal = 1.0 if change * self._last_change < -(least_change**2) else 0.0
            self._last_change, self._reversal_rate = (
                change,
                self._reversal_rate + _HISTORY_GAIN * (reversal - self._reversal_rate),
            )
            self._usual_hold += _HISTORY_GAIN * (min(now - self._changed, HOUR) - self._usual_hold)
            self._last_hold, self._other_read = self._read - self._changed if self._read > -inf else 0.0, self._read
            self._changed, self._restamps = now, 0
            self._expected = self._expected_most = 0.0
            self._outside_since = None
        else:
            self._restamps = self._restamps + 1 if reading.time != self._stamp else 0
            self._stamps_every_scan |= self._restamps >= _RESTAMPS
        self._value, self._stamp, self._read = reading.value, reading.time, now

    def _range_fault(self) -> str | None:
        low, high = self._limits.low, self._limits.high
        if low <= self._value <= high:
            return None
        return f"{self._format(self._value)} is outside {self._format(low)} to {self._format(high)}"

    def _age_fault(self, seen: float) -> str | None:
        age = seen - self._stamp
        if age <= self._limits.max_age or age <= (max_age := self._max_age):
            return None
        reports = self._reports
        due = self._stamps_every_scan or reports.restamps > 1 or (reports.punctual and not self._at_rest)
        # An old stamp may only mean that the value has not changed, unless it was seen to change long after that.
        if not due and self._other_read - self._stamp <= max_age:
            should_have_moved = max(self._expected_most, self._expected_rate * age) > self._step / 2
            if self._at_rest or (self._fits_model and not should_have_moved) or self._may_be_in_deadband(seen):
                return None
        return f"stale: its time stamp is {age / 60:.0f} min old"

    def _jump_fault(self, now: float, tick: float) -> str | None:
        if self._limits.max_rate == inf:
            return None
        # Time would excuse any jump in the end, so a value that stays where it landed needs the model's support.
        stuck = self._jumped_to is not None and self._is_near(self._jumped_to) and not self._fits_model
        # Telemetry may refresh less often than it is polled, and a value may come a tick before its clock.
        seconds = now - self._good_time + self._last_good_age + tick
        if (
            stuck
            or abs(self._value - self._good) > self._limits.max_rate * seconds + 2 * self._step + self._noise_margin
        ):
            if not stuck:
                self._jumped_to = self._value
            return f"it jumped from {self._format(self._good)} to {self._format(self._value)}, faster than is possible"
        self._jumped_to = None
        return None

    def _frozen_fault(self, seen: float) -> str | None:
        steady = seen - self._changed
        if steady < self._limits.frozen_after or self._quantity in ("status", "speed"):
            return None
        if not self._limits.frozen_after_given and steady < self._overdue_after(self._timing.any_restamped):
            return None
        if self._at_rest:
            frozen = self._quantity == "level" and self._expected_most > _STEPS_AT_REST * self._step
        else:
            should_have_moved = self._is_too_quiet(steady) or self._expected_most > self._step
            frozen = self._limits.frozen_by_time or (should_have_moved and not self._may_be_in_deadband(seen))
        return f"frozen at {self._format(self._value)} for {steady / 60:.0f} min" if frozen else None

    def _is_too_quiet(self, steady: float) -> bool:
        usual = max(self._usual_hold, self._reports.interval or 0.0)
        return self._reversal_rate > _NOISY and steady > (4 if self._reports.punctual else 8) * usual

    def _is_jump(self, now: float) -> bool:
        """Whether this is the first reading after a leap, which may yet prove to be a spike."""
        limits = self._limits
        if self._held is not None or now - self._good_time > limits.spike_window:
            return False
        flow_spike = self._largest / 2 if self._quantity == "flow" else 0.0
        learned = max(self._noise_margin, flow_spike) if self._sensor.spike is None else 0
        if abs(self._value - self._good) <= max(limits.spike, learned):
            return False
        # The next poll of a slow tag shows the same report, which confirms nothing.
        interval = self._timing.interval(self._sensor.tag)
        if interval is None:
            interval = LONGEST_INTERVAL if self._last_hold and self._timing.slowest != 0 else 0.0
        return interval <= limits.spike_window

    def _overdue_after(self, may_be_slow: bool) -> float:
        """The seconds of silence that slow reports do not explain."""
        interval = self._timing.interval(self._sensor.tag)
        if interval is None:
            return _FIRST_WAIT if may_be_slow or self._reports.true_stamps else 0.0
        return interval * (_OVERDUE + self._timing.lost_in_a_row)

    def _may_be_in_deadband(self, seen: float) -> bool:
        """Whether the tag may report only large changes, and none has been due for long enough to arrive."""
        wait = self._overdue_after(self._timing.any_restamped)
        if self._modelled is None or not self._reports.possible_deadband or not (wait or self._reports.deadband):
            return False
        if self._timing.interval(self._sensor.tag) is None:
            wait = LONGEST_INTERVAL
        return self._outside_since is None or seen - self._outside_since < max(wait, _SLOWEST_REFRESH)

    @property
    def _max_age(self) -> float:
        if self._limits.max_age_given or not self._reports.true_stamps:
            return self._limits.max_age
        return max(self._limits.max_age, self._overdue_after(may_be_slow=True))

    @property
    def _last_good_age(self) -> float:
        """How old the last good value may have been when it was last read."""
        reports, held = self._reports, min(self._last_hold, _SLOWEST_REFRESH)
        if reports.kind == "instant" and not reports.true_stamps:
            return held
        interval = self._timing.interval(self._sensor.tag)
        if interval is None:
            interval = LONGEST_INTERVAL if reports.restamped else 0.0
        return max(held, self._good_age, interval, min(self._last_hold, _OVERDUE * interval))

    @property
    def _at_rest(self) -> bool:
        """Whether the value is one that can stay exactly the same: a switch, a stopped pump, a full or empty tank."""
        if self._quantity == "level":
            return not self._limits.empty < self._value < self._limits.full
        if self._quantity in ("flow", "power"):
            return abs(self._value) <= max(self._limits.step / 2, ZERO_SHARE * self._largest)
        return self._quantity != "pressure"

    @property
    def _step(self) -> float:
        by_size = _STEP_SHARE * self._largest if self._quantity in ("flow", "power") else 0.0
        return max(self._limits.step, by_size)

    @property
    def _fits_model(self) -> bool:
        return self._modelled is not None and self._is_near(self._modelled)

    def _is_near(self, value: float) -> bool:
        return abs(self._value - value) <= 2 * self._step

    def _raise(self, fault: str, now: float, events: list[Event]) -> None:
        self._good_run = 0
        if not self.alarmed:
            self.alarmed = True
            events.append(self._event(now, f"is rejected: {fault}", clears=False))

    def _event(self, now: float, what: str, clears: bool) -> Event:
        sensor = self._sensor
        message = f"The {sensor.quantity} of {sensor.element} ({sensor.tag}) {what}"
        details = {"element": sensor.element, "quantity": sensor.quantity}
        return Event(now, REJECTED, message, "info" if clears else "alarm", sensor.tag, clears, details)

    def _format(self, value: float) -> str:
        return f"{value / self._sensor.unit_size:.4g} {unit_name(self._quantity, self._sensor.unit)}".rstrip()
