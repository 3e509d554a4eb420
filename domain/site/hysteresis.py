"""The `[hysteresis]` section."""

from domain.site.section import Section


class HysteresisSection(Section):
    price_aware: bool = True
    """Fill the tanks while energy is cheap, and run them low while it is dear."""
