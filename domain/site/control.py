"""The `[control]` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from domain.clock import DAY, HOUR, WEEK
from domain.site.section import Duration, Section

Method = Literal["slp", "lpv", "robust", "plug-and-play", "equitable", "hysteresis"]
Mode = Literal["shadow", "advisory", "automatic"]


class ControlSection(Section):
    """How the service plans, and how far it is trusted."""

    method: Method = "slp"
    """The control method."""
    mode: Mode = "shadow"
    """shadow never writes; advisory writes the plans that an operator approves; automatic writes by itself."""
    period: Annotated[Duration, Field(ge=60, le=DAY)] = 900.0
    """The time between plans, on the plant's clock."""
    horizon: Annotated[Duration, Field(ge=60, le=WEEK)] = float(DAY)
    """How far each plan looks ahead."""
    solver_deadline: Annotated[Duration, Field(ge=1)] | None = None
    """Real time after which a solver is killed and replaced. By default it follows the period."""
    approval_lasts: Annotated[Duration, Field(ge=60)] = 4.0 * HOUR
    """How long an approved plan may be carried out in advisory mode."""
    answer_within: Annotated[Duration, Field(gt=0)] = 300.0
    """A pump that has not followed its command this long after it must have arrived is taken out of the plan."""
    retry_after: Annotated[Duration, Field(gt=0)] = 2.0 * HOUR
    """How long a pump that did not answer stays out of the plan."""
    hand_backs_to_latch: int = Field(3, ge=1)
    """A station that goes back to its PLC this many times in 24 hours stays there until an operator resets it."""
    share_running_hours: bool = True
    """Whether equal pumps that stand side by side take turns."""

    @model_validator(mode="after")
    def _horizon_covers_a_period(self) -> Self:
        if self.horizon < self.period:
            raise ValueError("horizon must be at least as long as period")
        return self
