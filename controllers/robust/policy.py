"""A linear model over a horizon, and a policy for it that is affine in past disturbances.

Equation numbers are those of Ürkmez et al. (2025).
"""

from dataclasses import dataclass

import numpy as np

from domain.arrays import Floats
from domain.problem import StoragePrice


@dataclass(frozen=True, eq=False)
class UncertainLinearModel:
    """A linear model of the tank levels with a bounded disturbance w, and its limits and costs over a horizon.

    The levels follow ``h[k + 1] = state_matrix[k] @ h[k] + input_matrix[k] @ flows[k] + drift[k] + w`` (equation 7).
    The disturbance lies in a box (equation 8), which here may grow with the pumping: ``|w| <= box[k] + box_by_flow[k] @
    flows[k]``.

    Step k costs ``prices[k] * flows[k] @ (lift + lift_by_level @ h[k] + lift_by_flow @ flows[k])`` (equation 12). Flows
    are in m3/s, or in any other unit that all the arrays share.

    Attributes
    ----------
    start_levels : ndarray, shape (tanks,)
        In m.
    state_matrix : ndarray, shape (steps, tanks, tanks)
        The paper's A_d.
    input_matrix, box_by_flow : ndarray, shape (steps, tanks, stations)
        The paper's B_d1, and the growth of the box, in m per unit of flow.
    drift, box : ndarray, shape (steps, tanks)
        The known change of level, such as from demand, and the box's half-width, in m.
    low, high : ndarray, shape (steps, tanks)
        The limits on the levels at each step's end, in m.
    min_flows, max_flows : ndarray, shape (steps, stations)
        The limits on the flows.
    prices : ndarray, shape (steps, stations)
        The cost of lifting a unit of flow by 1 m throughout a step.
    lift, lift_by_level, lift_by_flow : ndarray
        The terms of the lift in m, of shapes (stations,), (stations, tanks) and (stations, stations).
    """

    start_levels: Floats
    state_matrix: Floats
    input_matrix: Floats
    drift: Floats
    box: Floats
    box_by_flow: Floats
    low: Floats
    high: Floats
    min_flows: Floats
    max_flows: Floats
    prices: Floats
    lift: Floats
    lift_by_level: Floats
    lift_by_flow: Floats
    areas: Floats  # m2
    end_levels: Floats  # the least, with no disturbance
    end_is_required: bool = False  # so that it comes before the worst case's limits
    storage: StoragePrice | None = None

    def levels(self, flows: Floats) -> Floats:
        """Simulate the nominal levels, which are those with no disturbance (equation 20b).

        Parameters
        ----------
        flows : ndarray, shape (steps, stations)
            The stations' flows.

        Returns
        -------
        ndarray, shape (steps + 1, tanks)
            The levels at each step's start and at the end, in m.
        """
        levels = [self.start_levels]
        for state_matrix, input_matrix, drift, flow in zip(
            self.state_matrix, self.input_matrix, self.drift, flows, strict=True
        ):
            levels.append(state_matrix @ levels[-1] + input_matrix @ flow + drift)
        return np.array(levels)

    def cost_terms(self) -> tuple[Floats, Floats]:
        """Condense the cost (equation 12) to v'Hv / 2 + g'v, where v is the nominal flows, step after step.

        Returns
        -------
        hessian : ndarray, shape (steps * stations, steps * stations)
            H, which is symmetric but may be indefinite.
        gradient : ndarray, shape (steps * stations,)
            The vector g.
        """
        steps, tanks, stations = self.input_matrix.shape
        sensitivity = np.zeros((tanks, steps, stations))  # of each flow into the levels at a step's start
        half = np.zeros((steps, stations, steps, stations))
        for k in range(steps):
            half[k] = np.tensordot(self.lift_by_level, sensitivity, 1)
            half[k, :, k] += self.lift_by_flow
            sensitivity = np.tensordot(self.state_matrix[k], sensitivity, 1)
            sensitivity[:, k] = self.input_matrix[k]
        half = self.prices.reshape(-1, 1) * half.reshape(steps * stations, -1)
        unpumped_levels = self.levels(np.zeros((steps, stations)))[:-1]
        return half + half.T, (self.prices * (self.lift + unpumped_levels @ self.lift_by_level.T)).ravel()


@dataclass(frozen=True, eq=False)
class AffinePolicy:
    """The flows with no disturbance, and `feedback[k, age]`, what step k + 1 + age adds for a disturbance in step k.

    This is equation 10 where the ages span the horizon. With fewer, what is left of a disturbance after the last age
    joins that step's own disturbance, and is answered with it.
    """

    flows: Floats  # (steps, stations)
    feedback: Floats  # (steps, ages, stations, tanks)

    def backoffs(self, model: UncertainLinearModel) -> tuple[Floats, Floats]:
        """Compute the constraint back-offs: the most by which disturbances in the box move levels and flows.

        They are the sums of the absolute responses to each disturbance (equations 23 and 27).

        Parameters
        ----------
        model : UncertainLinearModel
            The dynamics and the box.

        Returns
        -------
        levels : ndarray, shape (steps, tanks)
            At each step's end, in m.
        flows : ndarray, shape (steps, stations)
            In the model's unit of flow.
        """
        steps, ages = self.feedback.shape[:2]
        half_widths = model.box.copy()
        levels, flows = np.zeros(half_widths.shape), np.zeros(self.flows.shape)
        for k in range(steps):
            half_widths[k] += model.box_by_flow[k] @ (self.flows[k] + flows[k])
            levels[k] += half_widths[k]
            level_response = np.diag(half_widths[k])
            for age, step in enumerate(range(k + 1, min(k + ages + 1, steps))):
                flow_response = self.feedback[k, age] * half_widths[k]
                level_response = model.state_matrix[step] @ level_response + model.input_matrix[step] @ flow_response
                flows[step] += np.abs(flow_response).sum(axis=1)
                if age == ages - 1:  # what is left joins this step's own disturbance
                    half_widths[step] += np.abs(level_response).sum(axis=1)
                else:
                    levels[step] += np.abs(level_response).sum(axis=1)
        return levels, flows

    def excess(self, model: UncertainLinearModel) -> tuple[Floats, float]:
        """Compute the worst-case violation of the limits (equation 20c). A negative value is a margin.

        Parameters
        ----------
        model : UncertainLinearModel
            The dynamics, the box and the limits.

        Returns
        -------
        levels : ndarray, shape (steps, tanks)
            The distance beyond a level limit, in m.
        flow : float
            The largest excess over a flow limit, as a share of that station's greatest flow.
        """
        level_backoffs, flow_backoffs = self.backoffs(model)
        levels = model.levels(self.flows)[1:]
        flow_excess = np.maximum(self.flows - model.max_flows, model.min_flows - self.flows) + flow_backoffs
        level_excess = np.maximum(levels - model.high, model.low - levels) + level_backoffs
        return level_excess, float((flow_excess / np.maximum(model.max_flows.max(axis=0), 1e-9)).max())
