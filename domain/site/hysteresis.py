"""The `[hysteresis]` section."""

from typing import Self

from pydantic import Field, model_validator

from domain.site.section import Section


class HysteresisSection(Section):
    price_aware: bool = True
    """Fill the tanks while energy is cheap, and run them low while it is dear."""
    on_percent: float = Field(default=40.0, ge=0, le=100)
    """Pumps start at this share of a tank's usable range, unless the rules are following the price."""
    off_percent: float = Field(default=90.0, ge=0, le=100)
    """And they stop at this one."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.on_percent >= self.off_percent:
            raise ValueError("on_percent must be under off_percent")
        return self
