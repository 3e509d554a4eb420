"""A back-test's parts as one outcome, and how far its saving can be believed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from statistics import median
from typing import Any

from controllers.verification import judge
from domain.clock import iso
from domain.text import counted, listed
from service.studies.backtest.daily_saving import DailySaving, daily_savings
from service.studies.backtest.preparation import PreparedBacktest, joined
from service.studies.outcome import Outcome

_MOST_DECLINED = 0.25  # of the days, for the whole period to be given a saving
_MOSTLY_METERED = 0.95  # of the energy
_MOST_EVENTS = 500


@dataclass(frozen=True)
class BacktestOutcome(Outcome):
    """`today` is the recorded operation."""

    days: Sequence[DailySaving] = ()
    declined: str | None = None  # why no saving is given for the whole period, if so
    doubts: Sequence[str] = ()  # what the record does not show

    @cached_property
    def baseline_warnings(self) -> list[str]:
        return []  # it is what the utility really did

    @property
    def warnings(self) -> list[str]:
        return [*super().warnings, *self.doubts]

    @property
    def no_saving(self) -> str | None:
        return self.declined or super().no_saving

    @property
    def saving_range_percent(self) -> tuple[float, float] | None:
        """The days' margins add up, since a model errs the same way each day. A declined day may have saved nothing."""
        if (saving := self.saving_percent) is None or self.today is None:
            return None
        margin = sum(day.margin + (abs(day.saving) if day.declined else 0.0) for day in self.days)
        points = 100 * margin / abs(self.today.bill.cost)
        return saving - points, saving + points


def backtest_outcome(prepared: PreparedBacktest, parts: Sequence[Outcome]) -> BacktestOutcome:
    study, runs = prepared.study, [part.run for part in parts]
    replay = joined([part.replay for part in parts if part.replay])
    setpoints = [point for run in runs for point in run.setpoints]
    run = judge(study.network, replace(study.problem, closed_loop=True), setpoints, replay, runs[0].method)
    # Each part begins at the recorded levels, so each answers for its own stored water and its own limits.
    stored, storage_cost = (sum(getattr(each.bill, name) for each in runs) for name in ("stored_m3", "storage_cost"))
    run = replace(
        run,
        bill=replace(run.bill, stored_m3=stored, storage_cost=storage_cost),
        violations=tuple(each for own in runs for each in own.violations if each.kind != "water-age"),
        notes=tuple(dict.fromkeys(note for own in runs for note in own.notes)),
        details=runs[-1].details,
    )
    whole = study.outcome(run, sum(part.solve_seconds for part in parts), replay)
    assert whole.today
    days = daily_savings(prepared.days, parts, whole.today.bill, run.bill, whole.prices)
    metered = sum(day.metered_share * day.recorded_kwh for day in days) / (whole.today.bill.energy_kwh or 1.0)
    outcome = BacktestOutcome(
        **{field.name: getattr(whole, field.name) for field in fields(whole)},
        days=days,
        declined=_why_declined(prepared, days),
        doubts=tuple(_doubts(prepared, days, metered)),
    )
    found = {
        "saving_range_percent": outcome.saving_range_percent,
        "metered_share": metered,
        "parts": len(parts),
        "days": [_day_json(day, outcome) for day in days],
    }
    return replace(outcome, extra={**whole.extra, **_loop_figures(parts), "backtest": found})


def _why_declined(prepared: PreparedBacktest, days: Sequence[DailySaving]) -> str | None:
    if prepared.ungauged and len(prepared.ungauged) == len(prepared.study.network.tanks):
        return "the history has no tank levels, so neither the demand nor the model can be checked"
    if len(declined := [day for day in days if day.declined]) <= _MOST_DECLINED * len(days):
        return None
    return (
        f"the model does not reproduce the record on {len(declined)} of {counted(len(days), 'day')}. "
        f"On the first, {declined[0].declined}"
    )


def _doubts(prepared: PreparedBacktest, days: Sequence[DailySaving], metered: float) -> Iterator[str]:
    if metered < _MOSTLY_METERED:
        yield (
            f"Power meters cover {metered:.0%} of the recorded energy. The rest is worked out from the model's "
            "pump curves and efficiencies, so compare the recorded cost with your bill."
        )
    if prepared.unseen:
        yield f"No reading shows when these pumps ran, so the file's controls stand in: {listed(prepared.unseen)}."
    if prepared.ungauged:
        yield f"These tanks have no level readings, so the model's stand in: {listed(prepared.ungauged)}."
    if 0 < (declined := sum(bool(day.declined) for day in days)) <= _MOST_DECLINED * len(days):
        yield f"No saving is given for {counted(declined, 'day')}. They count in the total, and widen its range."


def _day_json(day: DailySaving, outcome: BacktestOutcome) -> dict[str, Any]:
    declined = day.declined or outcome.no_saving
    return {
        "start": iso(day.start, outcome.timezone),
        "end": iso(day.end, outcome.timezone),
        "baseline_kwh": day.recorded_kwh,
        "baseline_cost": day.recorded_cost,
        "energy_kwh": day.kwh,
        "cost": day.cost,
        "stored_water_value": day.stored_water,
        "saving": None if declined else day.saving,
        "saving_low": None if declined else day.saving - day.margin,
        "saving_high": None if declined else day.saving + day.margin,
        "cost_error_percent": None if day.cost_error is None else 100 * day.cost_error,
        "level_error_percent": None if day.level_error is None else 100 * day.level_error,
        "no_saving": declined,
    }


def _loop_figures(parts: Sequence[Outcome]) -> dict[str, Any]:
    """What `simulate` says of its loop, over all parts."""
    extras, hours = [part.extra for part in parts], Counter[str]()
    for extra in extras:
        hours.update(extra["hours_on_rung"])
    medians = [extra["median_cycle_seconds"] for extra in extras if extra["cycles"]]
    return {
        "cycles": sum(extra["cycles"] for extra in extras),
        "median_cycle_seconds": median(medians) if medians else None,
        "hours_on_rung": dict(hours),
        "guard_actions": sum(extra["guard_actions"] for extra in extras),
        "telemetry": extras[0]["telemetry"],
        "events": [event for extra in extras for event in extra["events"]][:_MOST_EVENTS],
    }
