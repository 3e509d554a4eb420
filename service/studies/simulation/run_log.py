"""What happened in a closed-loop run, and the verdict on it from the plant's own record."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from adapters.plant.outstations import Telemetry
from adapters.plant.simulation import Plant
from controllers.verification import judge
from domain.clock import HOUR, iso
from domain.events import Event
from domain.plan import Plan
from service.control.operators.interface import Change, OperatorInterface
from service.studies.consumer_shares import consumer_summary
from service.studies.outcome import Outcome
from service.studies.study import Study

_MOST_EVENTS = 500
_INSTANT = Telemetry()
_FALLBACKS = {
    "last-plan": "the rest of an earlier plan",
    "level-rules": "level rules",
    "plc": "the network's own rules",
}


class RunLog:
    """Subscribe `record_change` to the operator interface."""

    def __init__(self, hmi: OperatorInterface) -> None:
        self._hmi, self._live = hmi, hmi.live
        self._seconds: Counter[str] = Counter()
        self._solves: list[float] = []
        self._last_plan: Plan | None = None

    def record_change(self, change: Change) -> None:
        before, live = self._live, self._hmi.live
        self._live = live
        if before.time is not None and live.time is not None and live.time > before.time:
            self._seconds[before.rung] += round(live.time - before.time)
        if live.problem is not before.problem and live.solve_seconds is not None:
            self._solves.append(live.solve_seconds)
        if live.plan and live.rung == "plan":
            self._last_plan = live.plan.plan

    def outcome(self, study: Study, plant: Plant, events: Sequence[Event], telemetry: Telemetry = _INSTANT) -> Outcome:
        site, last, replay = study.installation.site, self._last_plan, plant.replay()
        run = judge(
            study.network, replace(study.problem, closed_loop=True), plant.applied(), replay, site.control.method
        )
        notes = [
            f"The plant ran on {words} for {self._seconds[rung] / HOUR:.1f} h: see `events` in summary.json."
            for rung, words in _FALLBACKS.items()
            if self._seconds[rung]
        ]
        run = replace(run, notes=(*(last.notes if last else ()), *notes), details=last.details if last else {})
        outcome = study.outcome(run, sum(self._solves), replay)
        extra = {
            "cycles": len(self._solves),
            "median_cycle_seconds": round(median(self._solves), 3) if self._solves else None,
            "hours_on_rung": {rung: round(seconds / HOUR, 3) for rung, seconds in self._seconds.items()},
            "guard_actions": sum(event.kind == "guard" and not event.clears for event in events),
            "telemetry": {
                "interval_seconds": telemetry.interval,
                "command_delay_seconds": telemetry.command_delay,
                "restamped": telemetry.restamped,
                "deadband": telemetry.deadband,
                "loss": telemetry.loss,
                "seed": telemetry.seed,
            },
            "events": [_shown(event, site.timezone) for event in events[:_MOST_EVENTS]],
            **consumer_summary(study.network, site.equitable.consumers, replay, study.today),
        }
        return replace(outcome, extra={**outcome.extra, **extra})


def _shown(event: Event, timezone: str) -> dict[str, str]:
    when = iso(event.time, timezone)
    return {"time": when, "kind": event.kind, "severity": event.severity, "message": event.message}
