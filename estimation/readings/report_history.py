"""How one tag has reported lately: when its value and its stamp changed, and by how much."""

from collections import deque
from math import inf, isnan, nan
from statistics import fmean, median_low
from typing import Literal

Kind = Literal["unknown", "instant", "periodic", "on-change"]

_KEPT = 12  # reports
_BRISK, _RECLASSIFY_EVERY = 30.0, 16  # a tag that reports within so many s is classified at only every 16th change
_OLD_STAMP = 60.0  # s; a gateway that stamps afresh does so more often than this
_CONFIRMING_POLLS = 3  # polls in a row that are no coincidence
_INSTANT_AGAIN = 6  # changes at polls in a row, after which earlier holds are forgotten
_LONG = 1.5  # times the usual gap: a report was lost, or had nothing to say
_NO_DEADBAND, _WIDEST_DEADBAND = 0.002, 0.05  # of the largest value
_AT_DEADBAND = 1.7  # times the least step; after a lost report, a step is twice the usual one
ZERO_SHARE = 0.01  # of the largest flow or power seen, under which it counts as zero
_JITTER = 0.1  # of the interval, by which the gaps of a regular tag may differ from it
_UNEQUAL_STEPS = 1.05  # the ratio of the largest step to the least, above which they differ


class ReportHistory:
    """A report is a new value or, where stamps are true, a new stamp. Times are on the site's clock."""

    def __init__(self, element: str, rest: tuple[float, float], rests_at_zero: bool) -> None:
        """A value can stay exactly the same at or beyond the bounds in `rest`."""
        self.element, self._rest, self._rests_at_zero = element, rest, rests_at_zero
        self.kind: Kind = "unknown"
        self.interval: float | None = None
        self.deadband: float | None = None
        self.regular = False  # its gaps agree, and not because it moves in equal steps
        self.punctual = False  # it reports however little it has moved, so silence is a fault
        self._finest = inf  # the least step ever
        self.lost = 0  # of the reports in `gaps`
        self.true_stamps = False  # a stamp was seen to age
        self.restamped = False  # a value that should move was held under new stamps
        self.repeats = False  # an unchanged value gets a new stamp, so an old stamp is an old value
        self.gaps: deque[tuple[float, float]] = deque(maxlen=_KEPT)  # s since the report before, and the step
        self.value = self.stamp = nan
        self.resting = False
        self.read = self.first_read = nan
        self.reported = nan  # the stamp under which the latest report was first seen
        self.before: float | None = None  # the last stamp of the value before, if one was seen
        self.held = False  # whether the latest report has been seen at more than one poll
        self.streak = 0  # changes at polls in a row
        self.restamps = 0  # new stamps since the value changed
        self._restamp_run = self._changes = 0
        self._largest = 0.0
        self._timed = False  # whether `reported` can start a gap; the first may date from a gateway's own start

    def observe(self, value: float, stamp: float, now: float) -> bool:
        """True if the value has changed."""
        changed = value != self.value
        if isnan(self.read):
            self.first_read, self.reported, changed = now, stamp, False
            self.true_stamps |= now - stamp > _OLD_STAMP
            self._take(value)
        elif changed:
            if now != self.read or self.held:
                self._change(value, stamp, now - self.read)
            self._take(value)
        elif stamp != self.stamp:
            self._restamp(stamp)
        elif now != self.read:
            self._hold()
            self._restamp_run = 0
            if now - stamp > _OLD_STAMP and self.restamps < _CONFIRMING_POLLS and not self.true_stamps:
                self.true_stamps, self.restamped, self.reported = True, False, stamp
        self.stamp, self.read = stamp, now
        return changed

    @property
    def possible_deadband(self) -> float:
        """The widest that it may have, by what has been seen."""
        if self.punctual or self.kind == "instant":
            return 0.0
        return self.deadband or min(self._finest, _WIDEST_DEADBAND * self._largest)

    def rewind(self, seconds: float) -> None:
        self.stamp, self.reported = self.stamp - seconds, self.reported - seconds
        self.read, self.first_read = self.read - seconds, self.first_read - seconds
        self.before = None if self.before is None else self.before - seconds
        self._timed = False

    def classify(self, tick: float) -> None:
        """`tick` is the error of a gap, in s."""
        gaps = [gap for gap, _ in self.gaps]
        usual = median_low(gaps) if len(gaps) > 2 else max(gaps)
        steps = [step for _, step in self.gaps if step]
        least, most = min(steps, default=0.0), max(steps, default=inf)
        waits = [step for gap, step in self.gaps if gap > _LONG * min(gaps) + tick]
        # A deadband shows as long waits that end in the least step. It holds until a smaller step refutes it.
        banded = len(waits) >= _CONFIRMING_POLLS and 0 < median_low(waits) < _AT_DEADBAND * least
        if len(steps) == len(gaps) and (banded or (self.deadband and least > self.deadband / _AT_DEADBAND)):
            self.deadband = least if banded else min(least, self.deadband or inf)
            self.interval = min(*gaps, self.interval or inf) if self.kind == "on-change" else min(gaps)
            self.kind, self.regular, self.punctual, self.lost = "on-change", False, False, 0
            return
        on_time = [gap for gap in gaps if gap < _LONG * usual + tick]
        self.kind, self.interval, self.deadband = "periodic", fmean(on_time), None
        self.lost = len(gaps) - len(on_time)
        agreeing = sum(abs(gap - self.interval) <= _JITTER * self.interval + tick for gap in gaps)
        self.regular = agreeing >= max(2, len(gaps) / 2) and most > _UNEQUAL_STEPS * least
        self.punctual = self._finest < _NO_DEADBAND * self._largest or (self.true_stamps and self.repeats)

    def _take(self, value: float) -> None:
        self.value, size = value, abs(value)
        if size > self._largest:
            self._largest = size
        low, high = self._rest
        self.resting = not low < value < high or (self._rests_at_zero and size <= ZERO_SHARE * self._largest)

    def _change(self, value: float, stamp: float, tick: float) -> None:
        self.streak, self._changes = 0 if self.held else self.streak + 1, self._changes + 1
        if self.streak >= _INSTANT_AGAIN or (self.streak and not self.gaps and not self.resting):
            if self.kind != "instant" or self.gaps:
                self.kind, self.interval, self.deadband, self.lost = "instant", 0.0, None, 0
                self.regular = self.punctual = self.restamped = False
                self.gaps.clear()
        elif not self.resting or (self.true_stamps and self.repeats):
            self._finest = min(self._finest, abs(value - self.value))
            if self.held:
                self.restamped = self.restamps > 0 and not self.true_stamps
            if self.resting and self.interval and stamp - self.reported > _CONFIRMING_POLLS * self.interval:
                self.repeats = False
            elif self.held or self.kind != "instant":
                self._gap(stamp, abs(value - self.value), 0.0 if self.true_stamps else tick)
        self.before, self.reported, self._timed = self.stamp, stamp, True
        self.held, self.restamps, self._restamp_run = False, 0, 0

    def _restamp(self, stamp: float) -> None:
        self.restamps, self._restamp_run, self.repeats = self.restamps + 1, self._restamp_run + 1, True
        if self._restamp_run >= _CONFIRMING_POLLS:
            self.true_stamps = False
        if self.true_stamps:
            self._gap(stamp, 0.0, 0.0)
            self.reported, self.held, self.restamps, self._timed = (
                stamp,
                False,
                min(self.restamps, _CONFIRMING_POLLS - 1),
                True,
            )
        else:
            self._hold()
            self.restamped |= not self.resting and self.kind != "instant"

    def _hold(self) -> None:
        if self.kind == "instant" and 0 < self.streak == self._changes < _CONFIRMING_POLLS and not self.resting:
            self.kind, self.interval = "unknown", None  # a report fell between the first polls
        self.held = True

    def _gap(self, stamp: float, step: float, tick: float) -> None:
        if self._timed and stamp > self.reported:
            self.gaps.append((stamp - self.reported, step))
            is_known_brisk = self.kind != "unknown" and max(self.interval or 0.0, stamp - self.reported) < _BRISK
            if is_known_brisk and len(self.gaps) > _CONFIRMING_POLLS and self._changes % _RECLASSIFY_EVERY:
                return
            if self.kind != "instant" or len(self.gaps) > 1:
                self.classify(tick)
