"""The `[equitable]` section."""

from domain.site.section import Section


class EquitableSection(Section):
    pass
