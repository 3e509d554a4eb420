"""How far above its limit each tank is planned, so that what the model gets wrong does not empty it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import exp, inf

import numpy as np

from domain.clock import DAY
from domain.limits import Limits
from domain.plan import Plan
from domain.readings import Reading
from domain.state import State
from service.control.monitoring.gauges import Gauges
from service.control.plant.topology import SupplyTopology
from service.control.safety.guard import LevelBand

_LEAST_MARGIN, _MOST_MARGIN = 0.015, 0.25  # of a tank's range
_ERRORS_THAT_ADD_UP = 2.5  # a pump that has no start left cannot answer a miss at once, so several add up
_MEMORY = DAY  # s in which a prediction error fades
_FIRM_SHARE = 0.75  # of a margin, which a plan must regain even if the tank starts under it
_MOST_FOR_REACTION = 0.4  # of a tank's range
_USUAL_STORAGE = DAY / 2  # s in which a tank that no model describes is taken to drain
_BLIND_DRIFT = 0.4  # of its drawdown rate: how fast a level that no gauge tells may fall short of its estimate
_MOST_KEPT = 0.6  # of a tank's range, for both of those
_GUARDED = 0.8  # of the water that is kept for the reaction time, under which the guard steps in
_CLEAR_SHORTFALL = 0.03  # of a tank's range


class Margins:
    """A margin grows with the doubt about a level, and with how far that level has lately fallen short of a plan.

    Under it, each tank keeps what its customers may draw before slow telemetry lets the service react.
    """

    def __init__(self, topology: SupplyTopology) -> None:
        self._topology, self._tanks = topology, topology.tanks
        self._prediction_errors = dict.fromkeys(topology.tanks, 0.0)
        self._level_sd: Mapping[str, float] = {}
        self._time = -inf
        self._reaction_times: dict[str, float] = {}  # s
        self._reaction_depths: dict[str, float] = {}  # m
        self._unseen_depths: dict[str, float] = {}  # m that a tank may have lost since its gauge last told its level
        self.drawdown_rates: Mapping[str, float] = {}  # m/s at which each tank may fall
        self.may_empty: frozenset[str] = frozenset()  # tanks that may run empty, such as consumers' own

    @property
    def slow_telemetry(self) -> bool:
        return any(self._reaction_times.values())

    def learn(self, state: State, level_sd: Mapping[str, float], followed: Plan | None) -> None:
        """Update each tank's prediction error: the largest recent shortfall against a plan, with exponential fading.

        Parameters
        ----------
        state : the estimate, with levels in m.
        level_sd : the standard deviation of each estimated level, in m.
        followed : the plan that has been carried out to the letter since the last call, if one has.
        """
        kept = exp(-abs(state.time - self._time) / _MEMORY)
        self._time, self._level_sd = state.time, level_sd
        for tank, miss in self._prediction_errors.items():
            self._prediction_errors[tank] = miss * kept
            if (
                followed
                and followed.start <= state.time
                and tank in state.tank_levels.keys() & followed.trace.tank_levels
            ):
                foreseen = np.interp(state.time, followed.trace.times, followed.trace.tank_levels[tank])
                self._prediction_errors[tank] = max(miss * kept, float(foreseen) - state.tank_levels[tank])

    def allow_for(self, gauges: Gauges, delays: Mapping[str, float]) -> None:
        """Size each tank's reaction depth: what it may lose from a report to a pump's start, with one command lost."""
        for tank, (empty, full) in self._tanks.items():
            lag = gauges.lag_of(gauges.levels[tank].tag) if tank in gauges.levels else gauges.longest_lag
            seconds = lag + 2 * max((delays[link] for link in self._topology.fillers(tank)), default=0.0)
            self._reaction_times[tank] = seconds
            if full < inf:
                rate = self.drawdown_rates.get(tank, (full - empty) / _USUAL_STORAGE)
                unseen = gauges.unseen_fall(tank) + _BLIND_DRIFT * rate * gauges.blind_for(tank)
                self._reaction_depths[tank] = min(rate * seconds, _MOST_FOR_REACTION * (full - empty))
                self._unseen_depths[tank] = unseen

    def is_exhausted(self, tank: str, gauge: Reading, plan: Plan, period: float, limits: Limits) -> bool:
        """Whether a level is so far short of the plan that it would leave its margin before another plan can act."""
        ranges, trace = self._ranges(limits), plan.trace
        if tank not in ranges or tank not in trace.tank_levels or gauge.time < plan.start:
            return False
        (empty, full), levels = self._tanks[tank], trace.tank_levels[tank]
        shortfall = np.interp(gauge.time, trace.times, levels) - gauge.value
        soon = (trace.times >= gauge.time) & (trace.times <= gauge.time + period + self._reaction_times.get(tank, 0.0))
        return bool(
            shortfall > _CLEAR_SHORTFALL * (full - empty)
            and levels[soon].min(initial=inf) - shortfall < ranges[tank][0]
        )

    def tighten(self, limits: Limits, levels: Mapping[str, float], left_to_plc: Collection[str] = ()) -> Limits:
        """A tank that has dipped a little into its margin is no reason to pump at any price.

        One that only links `left_to_plc` can fill is the PLC's to keep up, and gets no margin.
        """
        floors = {
            tank: min(low + margin, max(levels.get(tank, inf), low + _FIRM_SHARE * margin))
            for tank, (low, margin, _) in self._ranges(limits).items()
            if not (fillers := set(self._topology.fillers(tank))) or not fillers.issubset(left_to_plc)
        }
        return replace(limits, min_level={**limits.min_level, **floors})

    def bands(self, limits: Limits) -> dict[str, LevelBand]:
        """For the guard: half way from a plan's floor to empty, and from an upper limit to full."""
        bands = {}
        for tank, (low, margin, high) in self._ranges(limits).items():
            empty, full = self._tanks[tank]
            top = (high + full) / 2 + _LEAST_MARGIN * (full - empty) if high < full else inf
            in_time = min(empty + _GUARDED * self._reaction_depths.get(tank, 0.0), low)
            bands[tank] = LevelBand(max((empty + low + margin) / 2, in_time), low + margin, high, top)
        return bands

    def _ranges(self, limits: Limits) -> dict[str, tuple[float, float, float]]:
        ranges = {}
        for tank, (empty, full) in self._tanks.items():
            low, high = limits.level_range(tank, empty, full)
            if tank not in self.may_empty and low < high < inf:
                kept = self._reaction_depths.get(tank, 0.0) + self._unseen_depths.get(tank, 0.0)
                low = max(low, empty + min(kept, _MOST_KEPT * (high - empty)))
                margin = (
                    max(_LEAST_MARGIN * (full - empty), 2 * self._level_sd.get(tank, 0.0))
                    + _ERRORS_THAT_ADD_UP * self._prediction_errors[tank]
                )
                ranges[tank] = low, min(margin, _MOST_MARGIN * (high - low)), high
        return ranges
