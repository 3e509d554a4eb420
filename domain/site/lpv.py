"""The `[lpv]` section."""

from pydantic import Field

from domain.site.section import Duration, Section


class LpvSection(Section):
    safety_percent: float = Field(default=0.0, ge=0, le=100)
    """A soft floor, as a share of each tank's usable range: plans go under it only where that saves enough."""
    safety_levels_m: dict[str, float] = Field(default_factory=dict)
    """The soft floor of each named tank, in metres above its bottom, in place of `safety_percent`."""
    safety_weight: float = Field(default=10.0, ge=0)
    """How much a shortfall under the soft floor counts against the bill."""
    smoothing: float = Field(default=0.02, ge=0)
    """How much a change of flow from one step to the next counts against the bill."""
    step: Duration = Field(default=3600.0, ge=300, le=6 * 3600)
    """The length of a step of the plan."""
