"""A plan from the learned model: the cheapest flows, as setpoints, with the levels and bill that they should give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from controllers.plug_and_play.flow_program import FlowProgram, cheapest_flows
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
_MIN_RUN_OR_REST = 600  # s; a shorter run or rest is not worth a start
_LOW_MARGIN, _HIGH_MARGIN = 0.06, 0.03  # of the range between the level limits
_RESERVE_TIME = 6 * HOUR  # s of demand, times the model's error, is kept in hand as well
_TIE_BREAK = 0.005  # of the mean price, a day: breaks ties, so that the steps at one price make one run
_PRICE_RISE_CREDIT = (
    0.05  # of each rise in price: the worth of water in hand by then, should demand be higher than foreseen
)
_FLOW_ERROR = 0.05  # that the station's flow may be over, through one period
_MAX_RESERVE, _MAX_HEADROOM = 0.35, 0.2  # of the range between the level limits
_MIN_STAGE_RATIO = 1.02  # of a stage's flow to that of the stage below, for it to count as a further stage
_MIN_STEP = 60  # s


def turnover_today(learning: LearningState) -> float:
    """Integrate the tank's turnover since the learning day began (Kallesøe et al., equation 17).

    Parameters
    ----------
    learning : LearningState
        Its model must know the tank's area.

    Returns
    -------
    float
        Half the sum of the volumes that entered and left the tank, in m3.
    """
    if not learning.today:
        return 0.0
    table = columns(learning.today)
    net_flow = table["flow"] - learning.model.demands(table["time"])[0]
    return float((np.abs(net_flow) + table["second_flow"]) @ table["seconds"] / 2)


class EconomicMpc:
    """One step of economic model predictive control on the learned model, from a tank `level` in m."""

    def __init__(self, problem: Problem, learning: LearningState, settings: PlugAndPlaySection, level: float) -> None:
        self._problem, self._experience, self._settings, self._level = problem, learning, settings, level
        self._wiring, self._model = learning.roles, learning.model
        self._prices = problem.prices.of(self._wiring.pumps[0])
        self.stages: list[Stage] = []  # as far as they are known
        for stage in stage_settings(self._wiring, problem):
            if (flow := self._flow(stage)) is None:
                break
            if not self.stages or flow > _MIN_STAGE_RATIO * self.stages[-1].flow:
                self.stages.append(Stage(stage, flow))
            elif not self._wiring.drive:  # one more pump gives no more water
                break

    def plan(self, level_error: float) -> tuple[list[Setpoint], Trace, Bill]:
        """Find the cheapest flows, and turn them into setpoints that respect the least run and rest times.

        Parameters
        ----------
        level_error : float
            The model's validation error, as a share of a day's demand. A greater error keeps a greater reserve.

        Returns
        -------
        setpoints : list of Setpoint
            The station's commands over the horizon.
        trace : Trace
            What the learned model predicts of them.
        bill : Bill
            Their predicted energy and cost.
        """
        problem, area, tank = self._problem, self._model.area, self._wiring.tank
        # The cost of the head that stored water adds is linear only about given flows, so a rough plan comes first.
        first_pass = cheapest_flows(replace(self._program(np.zeros(1), level_error), turnovers=()))
        program = self._program(first_pass, level_error)
        flows = cheapest_flows(program)
        volumes = program.volumes(flows)
        low, high = (
            (limit[tank] - self._level) * area for limit in (problem.limits.min_level, problem.limits.max_level)
        )
        ahead, behind = (high + program.max_volume) / 2 - volumes, volumes - (low + program.min_volume) / 2
        run, rest = (max(least, _MIN_RUN_OR_REST) for least in (problem.limits.min_run, problem.limits.min_rest))
        problem = replace(problem, limits=replace(problem.limits, min_run=run, min_rest=rest))
        headroom = Headroom(np.maximum(ahead, 0), np.maximum(behind, 0))
        setpoints = flow_setpoints(problem, self.stages, program.edges, flows, headroom)
        return setpoints, *self._predict(setpoints, program.edges)

    def _flow(self, settings: Mapping[str, Setting]) -> float | None:
        """m3/s at these settings, if that is known. A drive may be asked for more than its pump can give."""
        if not (mode := mode_at(self._wiring, settings)):
            return 0.0
        if not (drive := self._wiring.drive):
            return self._experience.mode_statistics.flow(mode)
        return min(drive.high if (asked := settings[drive.link]) == OPEN else float(asked), self._experience.peak_flow)

    def _power(self, stages: Sequence[Stage], demands: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Predict the station's electrical power, from its flow, head and efficiency.

        Parameters
        ----------
        stages : sequence of Stage
            The stages, which make the last axis of the results.
        demands, levels : ndarray
            The first zone's demand in m3/s and the tank's level in m. Both broadcast against the stages.

        Returns
        -------
        power : ndarray, shape (..., stages)
            The power, in kW.
        per_metre : ndarray, shape (stages,)
            The kW that each further metre of head adds.
        """
        unmetered, flows = self._settings.efficiency_percent / 100, np.array([stage.flow for stage in stages])
        modes = [mode_at(self._wiring, stage.settings) for stage in stages]
        per_metre = (
            KW_PER_FLOW_AND_HEAD * flows / [self._experience.mode_statistics.efficiency(m, unmetered) for m in modes]
        )
        return per_metre * np.maximum(self._model.head(flows, demands, levels), 0), per_metre

    def _edges(self) -> Floats:
        start, end = self._problem.start, self._problem.start + self._problem.horizon
        holds = [time for hold in self._problem.limits.holds for time in (hold.start, hold.end)]
        inner = np.unique([*np.arange(start - start % _STEP, end, _STEP), *self._prices.changes(start, end), *holds])
        inner = inner[(inner >= start + _MIN_STEP) & (inner <= end - _MIN_STEP)]
        return np.array([start, *inner[np.diff(inner, prepend=start) >= _MIN_STEP], end])

    def _program(self, flows: Floats, level_error: float) -> FlowProgram:
        """Build the linear program, with the level limits tightened by a reserve and by headroom.

        Parameters
        ----------
        flows : ndarray, shape (steps,) or (1,)
            The station's flows in m3/s, about which the cost of the tank's level is linearised.
        level_error : float
            The model's validation error, as a share of a day's demand.

        Returns
        -------
        FlowProgram
            Its volumes are relative to the tank's present one.
        """
        problem, area, tank, edges = self._problem, self._model.area, self._wiring.tank, self._edges()
        seconds, stage_flows = np.diff(edges), np.array([stage.flow for stage in self.stages])
        first, second = self._model.demands(edges[:-1] + seconds / 2)
        power, per_metre = self._power(self.stages, first[:, None], np.array(self._level))
        prices = self._prices.means(edges)
        lift_costs = np.interp(flows, stage_flows, per_metre) * prices * seconds / HOUR / area
        kwh_per_m3 = float(power[:, 1].mean() / stage_flows[1] / HOUR)
        low, high = problem.limits.min_level[tank], problem.limits.max_level[tank]
        capacity = (high - low) * area
        reserve = _LOW_MARGIN * capacity + level_error * _RESERVE_TIME * (first + second).mean()
        headroom = _HIGH_MARGIN * capacity + _FLOW_ERROR * problem.period * stage_flows[-1]
        least = (low - self._level) * area + min(reserve, _MAX_RESERVE * capacity)
        most = (high - self._level) * area - min(headroom, _MAX_HEADROOM * capacity)
        target = (problem.end.levels.get(tank, self._level) - self._level) * area
        return FlowProgram(
            edges=edges,
            flows=stage_flows,
            continuous=self._wiring.drive is not None,
            allowed=self._allowed(edges),
            costs=power * (prices * seconds / HOUR)[:, None],
            holding_costs=self._holding_costs(lift_costs, prices * kwh_per_m3, seconds),
            demands=first,
            second_demands=second,
            min_volume=least,
            max_volume=most,
            target_volume=float(np.clip(target, least, most)),
            turnovers=self._turnovers(edges),
        )

    def _holding_costs(self, lift_costs: Floats, per_m3: Floats, seconds: Floats) -> Floats:
        """What each m3 in the tank costs at each step's end, given what it adds to each step's lift."""
        tie_break = _TIE_BREAK * np.abs(per_m3).mean() * seconds / DAY
        holding = np.maximum((lift_costs + np.append(lift_costs[1:], 0)) / 2, 0) + tie_break
        rises = np.diff(per_m3, append=per_m3[-1])
        rises[np.abs(rises) < 1e-6 * np.abs(per_m3).max()] = 0
        if rises.any() and not self._wiring.drive and mode_at(self._wiring, self._problem.state.settings):
            # A run under way goes on, where stopping would only put it off until later at the same price.
            first_change = np.flatnonzero(rises)[0]
            holding[:first_change] = -tie_break[:first_change]
        return holding - _PRICE_RISE_CREDIT * np.maximum(rises, 0)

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
        share_in_horizon = min((edges[-1] - edges[0]) / max(day_end - edges[0], 1), 1)
        seconds_tomorrow = ~today @ seconds
        owed = (
            (today, (daily - turnover_today(self._experience)) * share_in_horizon),
            (~today, daily * seconds_tomorrow / DAY),
        )
        return tuple((steps, float(volume)) for steps, volume in owed if steps.any() and volume > 0)

    def _predict(self, setpoints: Sequence[Setpoint], edges: Floats) -> tuple[Trace, Bill]:
        """Simulate the setpoints on the learned model, and price their energy."""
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
