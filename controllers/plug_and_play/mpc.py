"""A plan from the learned model: the cheapest flows, as setpoints, with the levels and bill that they should give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from controllers.plug_and_play.flow_program import Filling, cheapest_flows
from controllers.plug_and_play.learning_state import LearningState
from controllers.plug_and_play.station import mode_at, stage_settings
from controllers.plug_and_play.steady_intervals import columns
from controllers.scheduling.flow_setpoints import Headroom, flow_setpoints
from controllers.scheduling.stages import Stage
from domain.actuator import CLOSED, OPEN, Setpoint, Setting, is_running
from domain.arrays import Bools, Floats
from domain.clock import DAY, HOUR
from domain.plan import Bill, Trace
from domain.problem import Problem
from domain.site.plug_and_play import PlugAndPlaySection
from hydraulics.equipment import KW_PER_FLOW_AND_HEAD

_STEP = 1800  # s
_SHORTEST = 600  # s; a shorter run or rest is not worth a start
_LOW_MARGIN, _HIGH_MARGIN = 0.06, 0.03  # of the range between the level limits
_EXPOSURE = 6 * HOUR  # of demand, times the model's error, is kept in hand as well
_NUDGE = 0.005  # of the mean price, a day: breaks ties, so that the steps at one price make one run
_INSURANCE = 0.05  # of each rise in price: the worth of water in hand by then, should demand be higher than foreseen
_FLOW_ERROR = 0.05  # that the station's flow may be over, through one period


def turnover_today(experience: LearningState) -> float:
    """m3 exchanged in the tank since the day began (equation 17)."""
    if not experience.today:
        return 0.0
    table = columns(experience.today)
    onward = table["flow"] - experience.model.demands(table["time"])[0]
    return float((np.abs(onward) + table["second_flow"]) @ table["seconds"] / 2)


class Predictive:
    def __init__(self, problem: Problem, experience: LearningState, settings: PlugAndPlaySection, level: float) -> None:
        self._problem, self._experience, self._settings, self._level = problem, experience, settings, level
        self._wiring, self._model = experience.wiring, experience.model
        self._prices = problem.prices.of(self._wiring.pumps[0])
        self.stages: list[Stage] = []  # as far as they are known
        for stage in stage_settings(self._wiring, problem):
            if (flow := self._flow(stage)) is None:
                break
            if not self.stages or flow > 1.02 * self.stages[-1].flow:
                self.stages.append(Stage(stage, flow))
            elif not self._wiring.drive:  # one more pump gives no more water
                break

    def plan(self, level_error: float) -> tuple[list[Setpoint], Trace, Bill]:
        problem, area, tank = self._problem, self._model.area, self._wiring.tank
        # The cost of the head that stored water adds is linear only about given flows, so a rough plan comes first.
        rough = cheapest_flows(replace(self._filling(np.zeros(1), level_error), turnovers=()))
        filling = self._filling(rough, level_error)
        flows = cheapest_flows(filling)
        volumes = filling.volumes(flows)
        low, high = (
            (limit[tank] - self._level) * area for limit in (problem.limits.min_level, problem.limits.max_level)
        )
        ahead, behind = (high + filling.most) / 2 - volumes, volumes - (low + filling.least) / 2
        run, rest = (max(least, _SHORTEST) for least in (problem.limits.min_run, problem.limits.min_rest))
        problem = replace(problem, limits=replace(problem.limits, min_run=run, min_rest=rest))
        room = Headroom(np.maximum(ahead, 0), np.maximum(behind, 0))
        setpoints = flow_setpoints(problem, self.stages, filling.edges, flows, room)
        return setpoints, *self._outcome(setpoints, filling.edges)

    def _flow(self, settings: Mapping[str, Setting]) -> float | None:
        """m3/s at these settings, if that is known. A drive may be asked for more than its pump can give."""
        if not (mode := mode_at(self._wiring, settings)):
            return 0.0
        if not (drive := self._wiring.drive):
            return self._experience.duties.flow(mode)
        return min(drive.high if (asked := settings[drive.link]) == OPEN else float(asked), self._experience.top_flow)

    def _power(self, stages: Sequence[Stage], demands: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """kW at each stage, along the last axis, and what a metre more of level adds to it."""
        unmetered, flows = self._settings.efficiency_percent / 100, np.array([stage.flow for stage in stages])
        modes = [mode_at(self._wiring, stage.settings) for stage in stages]
        per_metre = KW_PER_FLOW_AND_HEAD * flows / [self._experience.duties.efficiency(m, unmetered) for m in modes]
        return per_metre * np.maximum(self._model.head(flows, demands, levels), 0), per_metre

    def _edges(self) -> Floats:
        start, end = self._problem.start, self._problem.start + self._problem.horizon
        holds = [time for hold in self._problem.limits.holds for time in (hold.start, hold.end)]
        inner = np.unique([*np.arange(start - start % _STEP, end, _STEP), *self._prices.changes(start, end), *holds])
        inner = inner[(inner >= start + 60) & (inner <= end - 60)]
        return np.array([start, *inner[np.diff(inner, prepend=start) >= 60], end])

    def _filling(self, flows: Floats, level_error: float) -> Filling:
        """The program to solve, linearised about `flows`."""
        problem, area, tank, edges = self._problem, self._model.area, self._wiring.tank, self._edges()
        seconds, stage_flows = np.diff(edges), np.array([stage.flow for stage in self.stages])
        first, second = self._model.demands(edges[:-1] + seconds / 2)
        power, per_metre = self._power(self.stages, first[:, None], np.array(self._level))
        prices = self._prices.means(edges)
        lifting = np.interp(flows, stage_flows, per_metre) * prices * seconds / HOUR / area
        kwh_per_m3 = float(power[:, 1].mean() / stage_flows[1] / HOUR)
        low, high = problem.limits.min_level[tank], problem.limits.max_level[tank]
        span = (high - low) * area
        reserve = _LOW_MARGIN * span + level_error * _EXPOSURE * (first + second).mean()
        headroom = _HIGH_MARGIN * span + _FLOW_ERROR * problem.period * stage_flows[-1]
        least = (low - self._level) * area + min(reserve, 0.35 * span)
        most = (high - self._level) * area - min(headroom, 0.2 * span)
        target = (problem.end.levels.get(tank, self._level) - self._level) * area
        return Filling(
            edges=edges,
            flows=stage_flows,
            smooth=self._wiring.drive is not None,
            allowed=self._allowed(edges),
            costs=power * (prices * seconds / HOUR)[:, None],
            holding=self._holding(lifting, prices * kwh_per_m3, seconds),
            demands=first,
            second_demands=second,
            least=least,
            most=most,
            target=float(np.clip(target, least, most)),
            turnovers=self._turnovers(edges),
        )

    def _holding(self, lifting: Floats, per_m3: Floats, seconds: Floats) -> Floats:
        """What each m3 in the tank costs at each step's end, given what it adds to each step's lift."""
        nudge = _NUDGE * np.abs(per_m3).mean() * seconds / DAY
        holding = np.maximum((lifting + np.append(lifting[1:], 0)) / 2, 0) + nudge
        rises = np.diff(per_m3, append=per_m3[-1])
        rises[np.abs(rises) < 1e-6 * np.abs(per_m3).max()] = 0
        if rises.any() and not self._wiring.drive and mode_at(self._wiring, self._problem.state.settings):
            # A run under way goes on, where stopping would only put it off until later at the same price.
            holding[: np.flatnonzero(rises)[0]] = -nudge[: np.flatnonzero(rises)[0]]
        return holding - _INSURANCE * np.maximum(rises, 0)

    def _allowed(self, edges: Floats) -> Bools:
        """The stages that agree with the holds in each step; all, where none does."""
        middles = (edges[:-1] + edges[1:]) / 2
        allowed = np.ones((len(middles), len(self.stages)), bool)
        for hold in self._problem.limits.holds:
            runs = np.array([is_running(stage.settings.get(hold.link, hold.setting)) for stage in self.stages])
            allowed[(middles >= hold.start) & (middles < hold.end)] &= runs == is_running(hold.setting)
        return allowed | ~allowed.any(axis=1, keepdims=True)

    def _turnovers(self, edges: Floats) -> tuple[tuple[Bools, float], ...]:
        """What is still owed today, and tomorrow's share. A limit on the horizon alone could be put off for ever."""
        if not (daily := self._settings.min_turnover_m3_per_day):
            return ()
        day_end, seconds = (self._experience.day_start or edges[0]) + DAY, np.diff(edges)
        today = edges[:-1] + seconds / 2 < day_end
        in_sight = min((edges[-1] - edges[0]) / max(day_end - edges[0], 1), 1)
        owed = (
            (today, (daily - turnover_today(self._experience)) * in_sight),
            (~today, daily * (~today @ seconds) / DAY),
        )
        return tuple((steps, float(volume)) for steps, volume in owed if steps.any() and volume > 0)

    def _outcome(self, setpoints: Sequence[Setpoint], edges: Floats) -> tuple[Trace, Bill]:
        times = np.unique([*edges, *(point.time for point in setpoints)])
        seconds, stages = np.diff(times), []
        for time in times[:-1]:
            settings = {point.link: point.setting for point in setpoints if point.time <= time}
            flow = self._flow(settings)
            stages.append(Stage(settings, self.stages[-1].flow if flow is None else flow))
        flows = np.array([stage.flow for stage in stages])
        first, second = self._model.demands(times[:-1] + seconds / 2)
        stored = np.append(0, np.cumsum((flows - first - second) * seconds))
        levels = self._level + stored / self._model.area
        power = self._power(stages, first, (levels[:-1] + levels[1:]) / 2)[0]
        pumps = self._wiring.pumps
        running = np.array([[is_running(stage.settings.get(pump, CLOSED)) for stage in stages] for pump in pumps])
        shares = dict(zip(pumps, running / np.maximum(running.sum(axis=0), 1), strict=True))
        trace = Trace(
            times=times,
            tank_levels={self._wiring.tank: levels},
            pump_power={pump: power * share for pump, share in shares.items()},
            pump_flows={pump: flows * share for pump, share in shares.items()},
            demand=first + second,
        )
        energy = power * seconds / HOUR
        cost = float(energy @ self._prices.means(times))
        return trace, Bill(
            float(energy.sum()), stored_m3=float(stored[-1]), peak_kw=float(power.max()), energy_cost=cost
        )
