"""What has been learned of a network, as factors on its file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from domain.clock import HOUR, WEEK
from hydraulics.equipment import Pump

WEEK_HOURS = WEEK // HOUR


class Factor(NamedTuple):
    """The real value over the drawn one, with its relative standard deviation."""

    value: float
    sd: float


@dataclass(frozen=True)
class HeadFit:
    """The pump's curve is ``head * drawn(q / flow)``. A pump of constant power has `head` times its power."""

    head: Factor
    flow: float
    duty_flow: float  # m3/s at rated speed, at which it usually runs
    at_duty: Factor  # of its head there


@dataclass(frozen=True)
class EfficiencyFit:
    """Factors on the drawn efficiency at the two ends of the flows that were seen. Beyond them, each end's holds."""

    flows: tuple[float, float]  # m3/s at rated speed
    factors: tuple[float, float]
    sd: float  # relative


@dataclass(frozen=True)
class MainsFit:
    pipes: tuple[str, ...]
    loss: Factor  # of their head loss at a given flow


@dataclass(frozen=True)
class DemandFit:
    multipliers: tuple[float, ...]  # on the file's demand, in each hour of the first week of its run
    sd: float  # of one hour's, as a share of the mean demand


@dataclass(frozen=True)
class Calibration:
    """Whatever is left out is as drawn."""

    heads: Mapping[str, HeadFit] = field(default_factory=dict)  # by pump
    efficiencies: Mapping[str, EfficiencyFit] = field(default_factory=dict)  # by pump
    areas: Mapping[str, Factor] = field(default_factory=dict)  # by tank
    mains: Mapping[str, MainsFit] = field(default_factory=dict)  # by the gauge, tank or source that they are nearest
    demands: Mapping[str, DemandFit] = field(default_factory=dict)  # by zone

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def demand_multipliers(self, model_second: int) -> dict[str, float]:
        """By zone: learned demand over the file's, at this second of the file's run."""
        return {zone: fit.multipliers[model_second // HOUR % WEEK_HOURS] for zone, fit in self.demands.items()}

    def pump(self, drawn: Pump) -> Pump:
        """The pump with its learned curves."""
        pump = drawn
        if fit := self.heads.get(drawn.id):
            heads, power = drawn.curve_heads * fit.head.value, drawn.water_power * fit.head.value
            pump = replace(pump, curve_flows=drawn.curve_flows * fit.flow, curve_heads=heads, water_power=power)
        if found := self.efficiencies.get(drawn.id):
            flows = np.union1d(drawn.efficiency_flows, found.flows)
            flows = flows[np.r_[True, np.diff(flows) > 1e-4 * flows[-1]]]
            values = np.array([drawn.efficiency(flow) for flow in flows]) * np.interp(flows, found.flows, found.factors)
            pump = replace(pump, efficiency_flows=flows, efficiencies=np.minimum(values, 1.0))
        return pump

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        return cls(
            heads={
                pump: HeadFit(Factor(*fit["head"]), fit["flow"], fit["duty_flow"], Factor(*fit["at_duty"]))
                for pump, fit in kept["heads"].items()
            },
            efficiencies={
                pump: EfficiencyFit(tuple(fit["flows"]), tuple(fit["factors"]), fit["sd"])
                for pump, fit in kept["efficiencies"].items()
            },
            areas={tank: Factor(*factor) for tank, factor in kept["areas"].items()},
            mains={name: MainsFit(tuple(fit["pipes"]), Factor(*fit["loss"])) for name, fit in kept["mains"].items()},
            demands={zone: DemandFit(tuple(fit["multipliers"]), fit["sd"]) for zone, fit in kept["demands"].items()},
        )
