"""The `[database]` section."""

from domain.site.section import Section


class DatabaseSection(Section):
    pass
