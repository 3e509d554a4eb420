"""The running accounts: all that was spent, each day's part of it, and the state of the baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import date, datetime, time, timedelta
from typing import Any, Self
from zoneinfo import ZoneInfo

from domain.local_time import instant
from service.control.records.fitted_baseline import BaselineKind, FittedBaseline
from service.control.records.tally import Tally


@dataclass(frozen=True)
class BaselineTwin:
    """The network file's own controls, run beside the plant on the same estimated demand."""

    state: Mapping[str, Any] = field(default_factory=dict)  # its levels and settings; empty where they are the plant's
    ledgers: Mapping[str, Any] = field(default_factory=dict)  # of its meters
    stored_value: float = 0.0  # of what the plant's tanks hold beyond its own, which is in the accounts already

    def rejoined(self) -> Self:
        """Starting again from the plant's levels. What has been booked stays booked."""
        return replace(self, state={}, stored_value=0.0)


@dataclass
class Accounts:
    """Amounts are only ever added, so nothing that the clock does can take a total back."""

    since: float | None = None  # when they were opened
    total: Tally = field(default_factory=Tally)
    days: dict[date, Tally] = field(default_factory=dict)  # by the site's date
    ledgers: Mapping[str, Any] = field(default_factory=dict)  # on which the meters' demand charges accrue
    twin: BaselineTwin = field(default_factory=BaselineTwin)
    # Not kept, since each run works them out again:
    baseline: BaselineKind | None = None  # the one in use
    fitted: FittedBaseline | None = None
    shadow_days: int = 0  # whole ones, that a baseline can be fitted to
    model_warnings: Sequence[str] | None = None  # why the file's own controls are a weak baseline; None until asked

    @classmethod
    def from_json(cls, kept: Mapping[str, Any], months: Sequence[Mapping[str, Any]], timezone: str) -> Self:
        """`months` are what `month_json` gave for each of `kept["months"]`."""
        own, twin = kept.get("ledgers", ({}, {}))
        accounts = cls(kept["first"]["time"], Tally.from_json(kept["now"]), {}, own)
        accounts.days = {date.fromisoformat(day): Tally.from_json(each) for m in months for day, each in m.items()}
        if "months" in kept:
            accounts.twin = BaselineTwin(kept["twin"], twin, kept["twin_stored_value"])
            return accounts
        # Release e128fc2 kept running totals alone, now and at the last midnight.
        now, midnight = kept["now"], kept["midnight"]
        baselines: tuple[BaselineKind, ...] = ("model",) if now["baseline_cost"] else ()
        accounts.total = replace(accounts.total, seconds=now["time"] - kept["first"]["time"], baselines=baselines)
        day = replace(accounts.total.plus(Tally.from_json(midnight), -1), seconds=now["time"] - midnight["time"])
        accounts.days[local_date(midnight["time"], timezone)] = day
        accounts.twin = BaselineTwin(kept["twin"], twin)
        return accounts

    def to_json(self) -> dict[str, Any]:
        """All but the days, which are kept by month so that a cycle writes little."""
        return {
            "first": {"time": self.since},
            "now": asdict(self.total),
            "months": list(self.months),
            "ledgers": [self.ledgers, self.twin.ledgers],
            "twin": self.twin.state,
            "twin_stored_value": self.twin.stored_value,
        }

    def month_json(self, month: str) -> dict[str, Any]:
        return {day.isoformat(): asdict(tally) for day, tally in self.days_of(month).items()}

    def days_of(self, month: str) -> dict[date, Tally]:
        """In order. A month is written as 2026-03."""
        return {day: tally for day, tally in sorted(self.days.items()) if month_of(day) == month}

    @property
    def months(self) -> dict[str, Tally]:
        """In order."""
        months: dict[str, Tally] = {}
        for day, tally in sorted(self.days.items()):
            months[month_of(day)] = months.get(month_of(day), Tally()).plus(tally)
        return months

    def warnings_on(self, tally: Tally) -> tuple[str, ...]:
        """Sentences, if any of its saving is measured against a weak baseline."""
        return tuple(self.model_warnings or ()) if "model" in tally.baselines else ()

    def book(self, tally: Tally, start: float, end: float, timezone: str) -> None:
        """A span that crosses midnight is shared between its days by time."""
        self.total, day = self.total.plus(tally), local_date(start, timezone)
        while (began := day_start(day, timezone)) < end:
            inside = min(end, day_start(day + timedelta(1), timezone)) - max(start, began)
            self.days[day] = self.days.get(day, Tally()).plus(tally, inside / (end - start))
            day += timedelta(1)


def local_date(moment: float, timezone: str) -> date:
    return datetime.fromtimestamp(moment, ZoneInfo(timezone)).date()


def day_start(day: date, timezone: str) -> float:
    return instant(datetime.combine(day, time()), timezone)


def month_of(day: date) -> str:
    return day.isoformat()[:7]
