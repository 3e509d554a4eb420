"""The alarms that are open, and who has acknowledged them."""

from uuid import uuid4

from adapters.database.store import Store
from adapters.database.strict_json import plain_text
from domain.events import Event
from service.api.models.live import Alarm

_KEY = "alarm-board"


class AlarmBoard:
    """Held in memory, so that it works while the database is away, and remembered for the next run."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._open: dict[tuple[str, str], Alarm] = {}
        self._term = 0
        self._unsaved = False
        self._inherit()

    @property
    def open(self) -> list[Alarm]:
        """The newest first."""
        return list(reversed(self._open.values()))

    def note(self, event: Event) -> bool:
        """Returns whether the event opened or closed an alarm."""
        self._inherit()
        kind, subject = key = event.kind, plain_text(event.subject)
        known = self._open.get(key)
        if event.clears and known:
            del self._open[key]
        elif event.severity == "alarm" and not event.clears:
            alarm = known or Alarm(id=uuid4().hex[:12], time=event.time, kind=kind, subject=subject, message="")
            self._open[key] = alarm.model_copy(update={"message": plain_text(event.message), "inherited": False})
        else:
            return False
        self._unsaved = True
        return event.clears or not known

    def is_open(self, kind: str) -> bool:
        return (kind, "") in self._open

    def find(self, alarm_id: str) -> Alarm | None:
        return next((alarm for alarm in self._open.values() if alarm.id == alarm_id), None)

    def acknowledge(self, alarm: Alarm, who: str, time: float) -> Alarm:
        seen = alarm.model_copy(update={"acknowledged_by": who, "acknowledged_at": time})
        self._open[alarm.kind, alarm.subject], self._unsaved = seen, True
        self.settle(time)
        return seen

    def settle(self, time: float) -> None:
        """Close the inherited alarms that have been seen, which nothing in this run may ever clear. Save the rest."""
        self._inherit()
        for alarm in self.open:
            if alarm.inherited and alarm.acknowledged_by:
                message = f"acknowledged, and not raised since the restart: {alarm.message}"
                self._store.record_event(Event(time, alarm.kind, message, subject=alarm.subject, clears=True))
        if self._unsaved and self._store.lease.held:
            self._unsaved = False
            self._store.remember(_KEY, [alarm.model_dump() for alarm in self._open.values()])

    def _inherit(self) -> None:
        """On becoming the leader, take in what the last one left open."""
        if self._term != self._store.lease.term:
            self._term = self._store.lease.term
            left = (Alarm(**kept | {"inherited": True}) for kept in self._store.recall(_KEY, []))
            self._open = {(alarm.kind, alarm.subject): alarm for alarm in left} | self._open
            self._unsaved = bool(self._open)
