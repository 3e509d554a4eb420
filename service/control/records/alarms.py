"""Where the loop records, and the alarms that it has open."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from domain.events import Event, Severity
from estimation.readings.checks import REJECTED

if TYPE_CHECKING:
    from adapters.database.store import Store


@dataclass(frozen=True)
class _Lease:
    held: bool = True
    term: int = 1


class EventsOnly:
    """Stands in for the store in a simulation, which keeps its events and nothing else."""

    lease = _Lease()

    def __init__(self) -> None:
        self.events: list[Event] = []

    def record_event(self, event: Event) -> None:
        self.events.append(event)

    def recall(self, key: str, default: Any = None) -> Any:
        return default

    def _drop(self, *_: object) -> str:
        return ""

    remember = record_readings = record_values = record_estimate = record_plan = _drop
    record_intent = record_read_back = _drop


Records: TypeAlias = "Store | EventsOnly"


class Alarms:
    """Turns a lasting trouble into one event when it begins, and one when it ends."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._open: set[tuple[str, str]] = set()

    def report(self, events: Iterable[Event]) -> None:
        news = False
        for event in events:
            key, news = (event.kind, event.subject), True
            self._records.record_event(event)
            if event.clears:
                self._open.discard(key)
            elif event.severity == "alarm":
                self._open.add(key)
        if news:
            self._remember()

    def follow(
        self, time: float, kind: str, subject: str, trouble: str | None, over: str, severity: Severity = "alarm"
    ) -> bool:
        """Say what the trouble is now, or None. `over` is the message when it ends. True if that is news."""
        if ((kind, subject) in self._open) == (trouble is not None):
            return False
        if trouble is None:
            self.report([Event(time, kind, over, subject=subject, clears=True)])
        else:
            self._open.add((kind, subject))
            self._records.record_event(Event(time, kind, trouble, severity, subject))
            self._remember()
        return True

    def resume(self, time: float) -> list[str]:
        """Close what the last run left open, as each is raised again if it lasts. Returns the tags still rejected."""
        self._open |= {(kind, subject) for kind, subject in self._records.recall("alarms", [])}
        message = "closed by a restart; it is raised again if its cause remains"
        stale = sorted(key for key in self._open if key[0] != REJECTED)
        self.report(Event(time, kind, message, subject=subject, clears=True) for kind, subject in stale)
        return [tag for _, tag in self._open]

    def _remember(self) -> None:
        self._records.remember("alarms", sorted(self._open))
