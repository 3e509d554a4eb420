"""The `[scada]` section."""

from domain.site.section import Duration, Section


class ScadaSection(Section):
    endpoint: str
    poll: Duration = 1.0
    heartbeat: str | None = None
    clock: str | None = None
