"""Tanks and pumps, in SI units, with the formulas that EPANET applies to them."""

from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np
from numpy.typing import ArrayLike

from domain.arrays import Floats

KW_PER_FLOW_AND_HEAD = 9.8024  # kW to lift 1 m3/s by 1 m, with EPANET's constants
_RUNOUT_HEAD = 0.08  # of the shut-off head
_STEEP_EXPONENT = 2.5  # of a head curve's power law


@dataclass(frozen=True, eq=False)
class Tank:
    id: str
    node: int
    min_level: float  # m above the floor, as are all levels
    max_level: float
    initial_level: float
    curve_levels: Floats  # m; two points for a cylinder
    curve_volumes: Floats  # m3

    def volume(self, level: ArrayLike) -> Floats:
        """m3 at `level`. The curve's end slopes carry on past it."""
        segment = _segment(self.curve_levels, level)
        return self.curve_volumes[segment] + self._areas[segment] * (np.asarray(level) - self.curve_levels[segment])

    def area(self, level: ArrayLike) -> Floats:
        """m2 of water surface at `level`."""
        return self._areas[_segment(self.curve_levels, level)]

    @cached_property
    def _areas(self) -> Floats:
        return np.maximum(np.diff(self.curve_volumes) / np.diff(self.curve_levels), 1e-6)


@dataclass(frozen=True, eq=False)
class Pump:
    id: str
    link: int
    curve_flows: Floats  # m3/s; empty for a pump of constant power
    curve_heads: Floats  # m
    water_power: float  # kW, of a pump of constant power
    efficiency_flows: Floats  # m3/s; empty where one efficiency holds at every flow
    efficiencies: Floats  # 0 to 1
    energy_rates: Floats  # the file's own rate per kWh in each pattern period, repeating

    def head(self, flow: float, speed: float = 1.0) -> float:
        """Compute the head gain from the pump's curve and the affinity laws (EPANET 2.2 manual, section 13.1).

        Parameters
        ----------
        flow : float
            The flow, in m3/s.
        speed : float
            The speed, relative to the rated one.

        Returns
        -------
        float
            The head gain in m, which is negative far past the curve's end.
        """
        rated_flow = max(flow, 1e-9) / speed
        if not len(self.curve_flows):
            return speed**2 * self.water_power / (KW_PER_FLOW_AND_HEAD * rated_flow)
        if self._power_law:
            shutoff, resistance, exponent = self._power_law
            return speed**2 * (shutoff - resistance * rated_flow**exponent)
        segment = int(_segment(self.curve_flows, rated_flow))
        (q0, q1), (h0, h1) = self.curve_flows[segment : segment + 2], self.curve_heads[segment : segment + 2]
        return float(speed**2 * (h0 + (h1 - h0) * (rated_flow - q0) / (q1 - q0)))

    def efficiency(self, flow: float, speed: float = 1.0) -> float:
        """Compute the wire-to-water efficiency. Away from rated speed, EPANET corrects a curve as Sarbu and Borza
        do.

        Parameters
        ----------
        flow : float
            The flow, in m3/s.
        speed : float
            The speed, relative to the rated one.

        Returns
        -------
        float
            The efficiency, from 0 to 1.
        """
        if not len(self.efficiency_flows):
            return float(self.efficiencies[0])
        rated = float(np.interp(flow / speed, self.efficiency_flows, self.efficiencies))
        return min(max(1 - (1 - rated) * speed**-0.1, 0.01), 1.0)

    @cached_property
    def runout(self) -> tuple[float, float]:
        """The flow in m3/s past which it adds almost no head, and its kW in mid curve. Never, for constant power."""
        if not len(self.curve_flows):
            return np.inf, 0.0
        flows = np.linspace(0, 3 * self.curve_flows[-1], 121)
        past_runout = [flow for flow in flows.tolist() if self.head(flow) < _RUNOUT_HEAD * self.head(0)]
        duty = float(self.curve_flows[len(self.curve_flows) // 2])
        return min(past_runout, default=np.inf), KW_PER_FLOW_AND_HEAD * duty * self.head(duty) / self.efficiency(duty)

    @property
    def steep(self) -> bool:
        """Whether its curve is so flat at no flow, and so steep past its duty, that EPANET struggles to start it."""
        return self._power_law is not None and self._power_law[2] > _STEEP_EXPONENT

    @cached_property
    def _power_law(self) -> tuple[float, float, float] | None:
        """EPANET fits h = a - b q^c to a curve of one point, or of three that starts at no flow."""
        flows, heads = self.curve_flows.tolist(), self.curve_heads.tolist()
        if len(flows) == 1:
            flows, heads = [0, flows[0], 2 * flows[0]], [1.33334 * heads[0], heads[0], 0]
        if len(flows) != 3 or flows[0] != 0:
            return None
        exponent = log((heads[0] - heads[2]) / (heads[0] - heads[1])) / log(flows[2] / flows[1])
        return heads[0], (heads[0] - heads[1]) / flows[1] ** exponent, exponent


def _segment(knots: Floats, x: ArrayLike) -> np.ndarray:
    return np.searchsorted(knots[1:-1], x)
