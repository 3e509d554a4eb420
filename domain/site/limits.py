"""The `[limits]` section."""

from domain.site.section import Section


class LimitsSection(Section):
    min_pressure_m: float = 0.0
    max_starts_per_day: int | None = None
    tank_reserve_percent: float = 10.0
