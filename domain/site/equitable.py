"""The `[equitable]` section."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from domain.clock import HOUR, WEEK
from domain.site.section import Duration, Id, Section


class ConsumerSection(Section):
    """A junction with demand, whose supply depends on its pressure."""

    node: Id
    """The junction. Its demand in the network file is what the consumer wants."""
    outlet_lps: PositiveFloat | None = None
    """What the outlet passes at 10 m of pressure, in L/s. The default is twice the consumer's peak demand."""
    tank_area_m2: PositiveFloat | None = None
    """Of the consumer's own tank, if it has one. A level sensor names that tank as "NODE.tank"."""
    tank_height_m: float | None = Field(default=None, ge=0.5)
    """The level at which the tank's float valve shuts."""
    initial_level_m: float = Field(default=0.15, ge=0)
    """The tank's level at the start of a simulation."""
    priority: PositiveFloat = 1.0
    """Weighs the consumer's shortfall: at priority 2, it is to be half that of the others."""

    @model_validator(mode="after")
    def _whole_tank(self) -> Self:
        if (self.tank_area_m2 is None) != (self.tank_height_m is None):
            raise ValueError("give both `tank_area_m2` and `tank_height_m`, or neither")
        if self.tank_height_m is not None and self.initial_level_m > self.tank_height_m:
            raise ValueError("`initial_level_m` is above `tank_height_m`")
        return self


class EquitableSection(Section):
    """For `method = "equitable"`. The valves are the `opening` actuators, and the prediction horizon is `horizon`."""

    consumers: tuple[ConsumerSection, ...] = ()
    """Those among whom the water is shared."""
    objective: Literal["shortfall", "worst-share"] = "shortfall"
    """shortfall: the least sum of squared shortfalls, in m3. worst-share: the most for the worst-served consumer."""
    control_horizon: Duration = 0.0
    """How far into a plan the valves may move, after which they hold. The default is one move."""
    storage_weight: float = Field(default=0.01, ge=0, le=0.1)
    """The cost of water that stands in consumers' tanks, against that of a shortfall."""
    reserve_percent: float = Field(default=15.0, ge=0, lt=100)
    """The share of each consumer's tank that is kept against surprises, for as long as nobody goes short by it."""
    correct_mismatch: bool = True
    """Add to a consumer's next period what they left unused in the last, and take off what they overdrew."""
    memory: Annotated[Duration, Field(ge=HOUR)] = float(WEEK)
    """The time in which a past shortfall fades to about a third of its weight."""

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        for node, count in Counter(consumer.node for consumer in self.consumers).items():
            if count > 1:
                raise ValueError(f"consumer {node} is listed {count} times")
        return self
