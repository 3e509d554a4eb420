"""The `[savings]` section."""

from pathlib import Path

from domain.site.section import Section


class SavingsSection(Section):
    """What the service measures its saving against."""

    baseline: Path | None = None
    """The baseline.json that `watermaster backtest` made of your earlier operation, relative to this file. Without
    it, a week or more in shadow mode gives the baseline, and until then the network file's own controls do."""
