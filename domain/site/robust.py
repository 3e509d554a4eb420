"""The `[robust]` section."""

from domain.site.section import Section


class RobustSection(Section):
    pass
