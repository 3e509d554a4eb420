"""The `[tariff]` section."""

from pathlib import Path

from domain.site.section import Section


class TariffSection(Section):
    file: Path | None = None
    water_price: float = 0.0
