"""Lasting gaps between the model and the plant, as events: one when a gap has lasted, and one when it closes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from domain.events import Event, Severity

Key = tuple[str, str]  # an event's kind and subject

_CLOSED = 0.5  # of the size that opens a gap, so that one near the line does not come and go
_KINDS: dict[str, tuple[Severity, str]] = {
    "level-unobservable": ("alarm", "The level of tank {} is known again"),
    "demand-unobservable": ("info", "The demand of zone {} is measured again"),
    "sensor-biased": ("warning", "{} agrees with the model again"),
    "pump-off-curve": ("warning", "Pump {} is back on its curve"),
    "demand-gap": ("warning", "The demand of zone {} is back at its usual level"),
}


@dataclass(frozen=True)
class Gap:
    kind: str
    subject: str
    size: float  # 1 is just large enough to report
    wait: float  # s that it must last
    message: str


def is_open(size: float) -> bool:
    return size >= _CLOSED


def follow_gaps(
    gaps: Iterable[Gap], time: float, since: Mapping[Key, float], raised: frozenset[Key]
) -> tuple[list[Event], dict[Key, float], frozenset[Key]]:
    """The events due at `time`, and `since` and `raised` brought up to date. A gap that is left out has closed."""
    events, lasting, reported = [], {}, set()
    for gap in gaps:
        key = gap.kind, gap.subject
        if not (gap.size >= 1 or (key in since and is_open(gap.size))):
            continue
        lasting[key] = min(since.get(key, time), time)
        if key in raised:
            reported.add(key)
        elif gap.size >= 1 and time - lasting[key] >= gap.wait:
            reported.add(key)
            details = {"since": lasting[key]}
            events.append(Event(time, gap.kind, gap.message, _KINDS[gap.kind][0], gap.subject, details=details))
    for kind, subject in sorted(raised - reported):
        events.append(Event(time, kind, _KINDS[kind][1].format(subject), "info", subject, clears=True))
    return events, lasting, frozenset(reported)
