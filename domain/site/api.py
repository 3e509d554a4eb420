"""The `[api]` section."""

from domain.site.section import Section


class ApiSection(Section):
    pass
