"""Fitting the model to the journal from time to time, and putting the result in force between cycles."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

from domain.clock import HOUR, WEEK
from domain.errors import InputError
from domain.events import Event
from domain.text import counted
from estimation.calibration.calibration import Calibration
from estimation.calibration.record import ROW_STEP
from hydraulics.network import Network
from service.control.learning.journal import Journal
from service.control.learning.learned_model import LearnedModel
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.observer import StateObserver
from service.control.records.alarms import Alarms, Records
from service.control.workers.calibration_worker import CalibrationWorker
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed

MEMORY_KEY = "learned-model"
_WINDOW = 4 * WEEK  # of readings that a fit sees
_MOST_READINGS = 2_000_000  # in the journal, which shortens the window on a site with many sensors
_SOONEST, _LATEST, _GROWTH = 2 * HOUR, 24 * HOUR, 1 / 3  # a fit is due when the journal has grown by this share
_READ_EVERY = 30.0  # s
_SET_BACK = 60.0  # s; a clock that goes back by more begins a new journal

# A worker that uses the model, and how to build what it hosts on a calibration.
ModelUser = tuple[Executor[Any], Callable[[Calibration], object]]


class Learner:
    """Call `note_scan` after each scan, `fit` whenever it is `due`, and `adopt` while no cycle is under way."""

    def __init__(
        self,
        hmi: OperatorInterface,
        drawn: Network,
        monitor: ScadaMonitor,
        observer: StateObserver,
        worker: Executor[CalibrationWorker],
        users: Sequence[ModelUser],
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._drawn, self._monitor, self._observer = hmi, drawn, monitor, observer
        self._worker, self._users, self._records, self._alarms = worker, users, records, alarms
        self._journal: Journal | None = None
        self._anchor, self._anchored_at = Calibration(), -inf  # what was known before the journal's first reading
        self._in_workers = Calibration()
        self._pending: LearnedModel | None = None
        self._scanned = self._read = -inf
        self._next_fit = inf
        self._was_reset = False
        self._window = min(_WINDOW, ROW_STEP * _MOST_READINGS / max(len(hmi.site.sensors), 1))
        hmi.reset_learning = self.reset

    @property
    def due(self) -> bool:
        return self._hmi.now >= self._next_fit and self._hmi.live.leader and not self._pending

    @property
    def needs_new_plan(self) -> bool:
        """After a reset, the plan in force rests on a model that an operator has rejected."""
        return self._was_reset

    def resume(self) -> None:
        """Take up what the last run learned. Its readings are gone, so new ones are fitted about its result."""
        kept = self._records.recall(MEMORY_KEY)
        if not (learned := LearnedModel.from_json(kept, self._drawn)) and kept:
            message = "the network file has changed, so what was learned of the old one is dropped"
            self._alarms.report([Event(self._hmi.now, "learning", message)])
            self._records.remember(MEMORY_KEY, None)
        self._hmi.learning = replace(learned or LearnedModel(), revision=self._hmi.learning.revision)
        self._journal = self._pending = None

    def reset(self) -> None:
        """Go back to the network as drawn, and forget the readings too."""
        self._records.remember(MEMORY_KEY, None)
        self._hmi.learning = LearnedModel(revision=self._hmi.learning.revision)
        self._journal, self._pending, self._was_reset = None, None, True
        self._alarms.report([Event(self._hmi.now, "learning", "an operator has reset the model to the network file")])
        self._hmi.publish("orders")

    def note_scan(self) -> None:
        hmi, now, actuators = self._hmi, self._hmi.now, self._monitor.actuators
        if not hmi.live.leader:
            return
        if self._journal is None or now < self._scanned - _SET_BACK:
            self._journal, self._scanned, self._read = Journal(now), now, -inf
            self._anchor, self._anchored_at, self._next_fit = hmi.learning.calibration, now, now + _SOONEST
        if now - self._read >= _READ_EVERY:
            self._read = now
            self._journal.note_readings(hmi.live.readings)
            if diagnosis := self._monitor.diagnosis:
                self._journal.note_suspicions(diagnosis.suspicions, now)
        for link, setting in hmi.live.settings.items():
            switched = actuators.log.duty.switched_at.get(link, -inf)
            self._journal.note_setting(link, setting, (self._scanned, now), switched, self._doubt(link, now))
        self._scanned = now

    async def fit(self) -> None:
        """This takes seconds, in a worker of its own. Cycles go on meanwhile with the model in force."""
        hmi, journal, now = self._hmi, self._journal, self._hmi.now
        if journal is None:
            self._next_fit = inf
            return
        self._next_fit = now + min(max(_GROWTH * (now - journal.began), _SOONEST), _LATEST)
        if now - self._anchored_at > self._window:
            self._anchor, self._anchored_at = hmi.learning.calibration, now
        journal.forget_before(now - self._window)
        trouble = None
        try:
            prices = hmi.tariff.prices(max(now - WEEK, journal.began), now + 1)
            given = journal.copy(), journal.began, hmi.learning.calibration, self._anchor, prices
            found = await self._worker.call(LONG_DEADLINE, CalibrationWorker.fit, *given)
        except (WorkFailed, InputError) as error:
            trouble = f"the model could not be fitted to the readings, and stays as it is: {error}"
        else:
            if journal is self._journal:
                costs = found.yearly_costs or hmi.learning.yearly_costs
                self._pending = LearnedModel(found.calibration, 0, hmi.learning.changed_at, now, found.suspects, costs)
        self._alarms.follow(now, "learning", "", trouble, "the model is being fitted again", "warning")

    async def adopt(self) -> None:
        """Put the last fit in force, and bring the workers up to whatever is in force."""
        hmi, learned, self._pending, self._was_reset = self._hmi, self._pending, None, False
        if learned and hmi.live.leader:
            if changes := _changes_in_words(hmi.learning.calibration, learned.calibration):
                learned = replace(learned, changed_at=hmi.now)
                message = f"the model takes new values that predict held-out readings better: {changes}"
                self._alarms.report([Event(hmi.now, "learning", message)])
            hmi.learning = replace(learned, revision=hmi.learning.revision)
            self._records.remember(MEMORY_KEY, learned.to_json(self._drawn))
        calibration = hmi.learning.calibration
        self._observer.follow_model(calibration)
        if calibration != self._in_workers:
            self._in_workers, hmi.learning = calibration, replace(hmi.learning, revision=hmi.learning.revision + 1)
            for worker, build in self._users:
                with suppress(WorkFailed):  # its next process is built on the new model all the same
                    await worker.rebuild(partial(build, calibration))

    def _doubt(self, link: str, now: float) -> float:
        """The seconds by which the log may have this link's switches too early or too late."""
        actuators, live = self._monitor.actuators, self._hmi.live
        delay, slow = actuators.log.delays.by_link[link], actuators.is_slow(link)
        if link in live.supervised:
            return 2 * delay.sd if delay.expected or slow else 0.0
        return max(actuators.report_lag(link), now - self._scanned)


def _changes_in_words(old: Calibration, new: Calibration) -> str:
    nouns = {
        "heads": "head curve",
        "efficiencies": "efficiency curve",
        "areas": "tank area",
        "mains": "head loss factor",
        "demands": "demand shape",
    }
    counts = {
        noun: sum(fit != getattr(old, part).get(name) for name, fit in getattr(new, part).items())
        for part, noun in nouns.items()
    }
    return ", ".join(counted(count, noun) for noun, count in counts.items() if count)
