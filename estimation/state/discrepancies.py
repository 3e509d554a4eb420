"""Lasting discrepancies between model and plant, as events: one when a discrepancy has lasted, and one when it ends."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from domain.events import Event, Severity

Key = tuple[str, str]  # an event's kind and subject

_CLOSED = 0.5  # of the size that raises one, so that one near the line does not come and go
_KINDS: dict[str, tuple[Severity, str]] = {
    "level-unobservable": ("alarm", "The level of tank {} is known again"),
    "demand-unobservable": ("info", "The demand of zone {} is measured again"),
}


@dataclass(frozen=True)
class Discrepancy:
    kind: str
    subject: str
    size: float  # 1 is just large enough to report
    wait: float  # s that it must last
    message: str


def is_open(size: float) -> bool:
    return size >= _CLOSED


def track_discrepancies(
    discrepancies: Iterable[Discrepancy], time: float, since: Mapping[Key, float], raised: frozenset[Key]
) -> tuple[list[Event], dict[Key, float], frozenset[Key]]:
    """Raise and clear events, with an on-delay and hysteresis.

    Parameters
    ----------
    discrepancies : iterable of Discrepancy
        Those of this estimate. One that is left out has ended.
    time : float
        In s since 1970.
    since, raised : mapping, frozenset
        When each open discrepancy began, and which have been reported.

    Returns
    -------
    tuple
        The events that are due, and `since` and `raised` brought up to date.
    """
    events, lasting, reported = [], {}, set()
    for discrepancy in discrepancies:
        key = discrepancy.kind, discrepancy.subject
        if not (discrepancy.size >= 1 or (key in since and is_open(discrepancy.size))):
            continue
        lasting[key] = min(since.get(key, time), time)
        if key in raised:
            reported.add(key)
        elif discrepancy.size >= 1 and time - lasting[key] >= discrepancy.wait:
            reported.add(key)
            details = {"since": lasting[key]}
            events.append(
                Event(
                    time,
                    discrepancy.kind,
                    discrepancy.message,
                    _KINDS[discrepancy.kind][0],
                    discrepancy.subject,
                    details=details,
                )
            )
    for kind, subject in sorted(raised - reported):
        events.append(Event(time, kind, _KINDS[kind][1].format(subject), "info", subject, clears=True))
    return events, lasting, frozenset(reported)
