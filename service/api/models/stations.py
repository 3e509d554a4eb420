"""Who runs each station, and how late its commands and reports are."""

from estimation.readings.report_history import Kind
from service.api.models.fields import Answer, Number, Time


class StationView(Answer):
    """Pumps and valves that go back to their PLC together."""

    name: str
    links: list[str]
    heartbeat: str | None
    """Its tag."""
    in_control: bool
    """Whether the service commands it."""
    cause: str | None
    """Why it was handed back: low-tank, lost-pressure, faults, blind or silent."""
    reason: str | None
    """The same in words. It is also set for a station that shares a heartbeat with one that was handed back."""
    since: Time | None
    latched: bool
    """It stays with its PLC until an operator resets it."""


class DelayView(Answer):
    """The time that a command takes to reach an actuator."""

    expected_seconds: Number
    """The median."""
    sd_seconds: Number
    longest_seconds: Number
    """By then nearly every command has arrived."""
    observations: int
    """Its own recent commands whose effect was seen. With none, a delay that is not given is an assumption."""
    given: bool
    """Whether the site file sets it."""


class ReportingView(Answer):
    """How a sensor reports."""

    tag: str
    age_seconds: Number
    """Of its reading at the last scan, on the plant's clock. Null while there is none."""
    kind: Kind
    interval_seconds: Number
    """0 for a value that is fresh at every poll, and null while it is unknown."""
    restamped: bool
    """The server stamps a held value afresh, so the age is inferred."""
    deadband: Number
    """The change that makes it report, in SI units."""
    given: bool
    """Whether the site file sets the interval."""
