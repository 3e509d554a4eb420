"""The `[plug_and_play]` section."""

from domain.site.section import Section


class PlugAndPlaySection(Section):
    pass
