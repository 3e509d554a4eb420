"""Things that happened, for the log and the operators."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Severity = Literal["info", "warning", "alarm"]


@dataclass(frozen=True)
class Event:
    """An alarm stays open until an event of the same `kind` and `subject` comes with `clears` set."""

    time: float
    kind: str  # kebab-case, such as "reading-rejected"
    message: str
    severity: Severity = "info"
    subject: str = ""  # the tag, link, tank or zone that it concerns
    clears: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
