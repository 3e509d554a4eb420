"""The `[lpv]` section."""

from domain.site.section import Section


class LpvSection(Section):
    pass
