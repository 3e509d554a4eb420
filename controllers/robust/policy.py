"""A linear model over a horizon, and a policy for it that is affine in past disturbances.

Equation numbers are those of Ürkmez et al. (2025).
"""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Floats
from domain.problem import StoragePrice


@dataclass(frozen=True, eq=False)
class UncertainLinearModel:
    """levels[k + 1] = carry[k] @ levels[k] + gain[k] @ flows[k] + drift[k] + w (equation 7).

    The disturbance lies in a box, which may grow with the pumping: |w| <= box[k] + box_by_flow[k] @ flows[k].
    Step k costs prices[k] * flows[k] @ (lift + lift_by_level @ levels[k] + lift_by_flow @ flows[k]) (equation 12).
    Arrays that vary have a row for each step, and limits on levels apply at each step's end.
    """

    start_levels: Floats
    carry: Floats
    gain: Floats
    drift: Floats
    box: Floats
    box_by_flow: Floats
    low: Floats
    high: Floats
    least_flows: Floats
    most_flows: Floats
    prices: Floats
    lift: Floats
    lift_by_level: Floats
    lift_by_flow: Floats
    areas: Floats  # m2
    end_levels: Floats  # the least, with no disturbance
    end_is_due: bool = False  # so that it comes before the worst case's limits
    storage: StoragePrice | None = None

    def levels(self, flows: Floats) -> Floats:
        """At each step's start, and at the end, with no disturbance."""
        levels = [self.start_levels]
        for carry, gain, drift, flow in zip(self.carry, self.gain, self.drift, flows, strict=True):
            levels.append(carry @ levels[-1] + gain @ flow + drift)
        return np.array(levels)

    def cost_terms(self) -> tuple[Floats, Floats]:
        """H and g of the cost v'Hv / 2 + g'v, where v is all the flows in order."""
        steps, tanks, stations = self.gain.shape
        reach = np.zeros((tanks, steps, stations))  # of each flow into the levels at a step's start
        half = np.zeros((steps, stations, steps, stations))
        for k in range(steps):
            half[k] = np.tensordot(self.lift_by_level, reach, 1)
            half[k, :, k] += self.lift_by_flow
            reach = np.tensordot(self.carry[k], reach, 1)
            reach[:, k] = self.gain[k]
        half = self.prices.reshape(-1, 1) * half.reshape(steps * stations, -1)
        idle = self.levels(np.zeros((steps, stations)))[:-1]
        return half + half.T, (self.prices * (self.lift + idle @ self.lift_by_level.T)).ravel()


@dataclass(frozen=True, eq=False)
class Policy:
    """The flows with no disturbance, and `feedback[k, age]`, what step k + 1 + age adds for a disturbance in step k.

    This is equation 10 where the ages span the horizon. With fewer, what is left of a disturbance after the last age
    joins that step's own disturbance, and is answered with it.
    """

    flows: Floats  # (steps, stations)
    feedback: Floats  # (steps, ages, stations, tanks)

    def spreads(self, outlook: UncertainLinearModel) -> tuple[Floats, Floats]:
        """The most by which any disturbances in the box move the levels at each step's end, and the flows."""
        steps, ages = self.feedback.shape[:2]
        sizes = outlook.box.copy()
        levels, flows = np.zeros(sizes.shape), np.zeros(self.flows.shape)
        for k in range(steps):
            sizes[k] += outlook.box_by_flow[k] @ (self.flows[k] + flows[k])
            levels[k] += sizes[k]
            response = np.diag(sizes[k])
            for age, step in enumerate(range(k + 1, min(k + ages + 1, steps))):
                answer = self.feedback[k, age] * sizes[k]
                response = outlook.carry[step] @ response + outlook.gain[step] @ answer
                flows[step] += np.abs(answer).sum(axis=1)
                (sizes if age == ages - 1 else levels)[step] += np.abs(response).sum(axis=1)
        return levels, flows

    def excess(self, outlook: UncertainLinearModel) -> tuple[Floats, float]:
        """The worst case: m beyond the limits, by step and tank, and the most beyond a flow limit, as a share."""
        level_spreads, flow_spreads = self.spreads(outlook)
        levels = outlook.levels(self.flows)[1:]
        over = np.maximum(self.flows - outlook.most_flows, outlook.least_flows - self.flows) + flow_spreads
        beyond = np.maximum(levels - outlook.high, outlook.low - levels) + level_spreads
        return beyond, float((over / np.maximum(outlook.most_flows.max(axis=0), 1e-9)).max())
