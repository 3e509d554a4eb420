"""The `[[stations]]` section."""

from pydantic import Field

from domain.site.section import Id, Section


class StationSection(Section):
    """Actuators that one PLC or outstation runs. They go back to it together."""

    name: str = Field(min_length=1)
    """Shown in alarms and in the console."""
    links: tuple[Id, ...] = Field(min_length=1)
    """Its actuators."""
    heartbeat: str | None = None
    """Its own heartbeat tag, in place of the one under [scada]. With one, it is handed over alone."""
    count_tag: str | None = None
    """A tag that takes the number of its pumps to run, where the PLC chooses which. They then have no `tag`."""
