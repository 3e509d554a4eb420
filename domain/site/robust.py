"""The `[robust]` section."""

from typing import Literal

from pydantic import Field

from domain.site.section import Duration, Section


class RobustSection(Section):
    policy: Literal["feedback", "nominal", "tightened"] = "feedback"
    """`feedback` plans how to answer every error in the box. `nominal` ignores errors. `tightened` keeps a margin."""
    tightening_boxes: float = Field(default=1.0, ge=0)
    """The margin of the `tightened` policy, in multiples of one step's largest error."""
    demand_error_percent: float = Field(default=0.0, ge=0, le=100)
    """The least demand error to allow for. The forecast's own band applies wherever it is wider."""
    step: Duration = Field(default=3600.0, ge=300, le=6 * 3600)
    """The length of a step of the model, and of the policy."""
