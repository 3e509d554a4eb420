"""What has been stored."""

from typing import Any, Generic, TypeVar

from domain.events import Severity
from service.api.models.fields import Answer, Number, Setting, Time

Item = TypeVar("Item")


class Page(Answer, Generic[Item]):
    items: list[Item]
    """The newest first."""
    next: str | None
    """The `cursor` of the next page."""


class EventView(Answer):
    time: Time
    kind: str
    severity: Severity
    subject: str
    message: str
    clears: bool
    details: dict[str, Any]


class EventEntry(EventView):
    id: int


class AuditEntry(Answer):
    id: int
    time: Time
    """Real time, not the plant's."""
    who: str
    action: str
    subject: str
    before: Any
    after: Any


class WriteEntry(Answer):
    """The intent, and from `answered_at` on the read-back, which is null if the service stopped in between."""

    id: int
    time: Time
    link: str
    tag: str
    setting: Setting | None
    reason: str
    plan_id: str | None
    answered_at: Time | None
    outcome: str | None
    """`pending` is no failure: the server took the write, and the tag did not show it yet."""
    read_back: Setting | None
    detail: str | None


class PlanEntry(Answer):
    plan_id: str
    time: Time
    end: Time
    method: str
    cost: Number
    violations: int


class EstimateEntry(Answer):
    time: Time
    document: dict[str, Any]


class SeriesView(Answer):
    """In columns. With a `step`, `values` are means, and `low` and `high` the range in each step."""

    name: str
    unit: str
    times: list[Time]
    values: list[Number]
    low: list[Number]
    high: list[Number]
    faults: list[str | None]


class HistoryView(Answer):
    series: list[SeriesView]
    next: str | None
    """The `cursor` of the next page."""
