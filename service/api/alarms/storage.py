"""Alarms about the database and the spool."""

from adapters.database.store import Store
from domain.events import Event
from service.api.alarms.board import AlarmBoard


class StorageAlarms:
    def __init__(self, store: Store, board: AlarmBoard) -> None:
        self._store, self._board = store, board
        self._dropped = 0  # by the end of the last overflow

    def check(self, time: float) -> None:
        spool, fault = self._store.spool, self._store.spool_writer.fault
        dropped = spool.dropped - self._dropped
        for kind, failing, alarm, all_clear in (
            (
                "database-away",
                fault,
                f"The database cannot be used, so records wait in the spool: {fault}",
                "The database answers again.",
            ),
            (
                "spool-unwritable",
                spool.fault,
                f"The spool cannot be written, so records wait in memory: {spool.fault}",
                "The spool can be written again.",
            ),
            (
                "spool-overflow",
                dropped and not (spool.has_room and self._board.is_open("spool-overflow")),
                "The spool is full, so the oldest records are being dropped, samples first.",
                f"The spool has room again. It dropped {dropped} records.",
            ),
            (
                "lease-blocked",
                self._store.lease.blocked,
                "The leader went silent before it knew of this standby, and may still be in control. "
                "Start it again, or make sure that it is dead and have an admin order a take-over.",
                "The lease is no longer blocked.",
            ),
        ):
            if bool(failing) != self._board.is_open(kind):
                if kind == "spool-overflow" and not failing:
                    self._dropped += dropped
                event = Event(time, kind, alarm, "alarm") if failing else Event(time, kind, all_clear, clears=True)
                self._store.record_event(event)
