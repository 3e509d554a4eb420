"""The guard, the margins and the hand-backs as one: what plans are given, and what their commands must pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf

from adapters.cooperative import between_passes
from controllers.evaluation.violations import pressure_limits
from domain.actuator import Setting
from domain.clock import HOUR
from domain.forecast import DemandForecast
from domain.limits import Limits
from domain.plan import Plan
from domain.problem import Problem
from estimation.state.estimate import Estimate
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.plant.stations import PlcStation
from service.control.plant.topology import SupplyTopology
from service.control.records.alarms import Alarms, Records
from service.control.safety.electrical import power_ceilings
from service.control.safety.guard import Guard, GuardDecision
from service.control.safety.hand_backs import HandBacks
from service.control.safety.harm import lost_pressure
from service.control.safety.low_pressure import LowPressureAlarms
from service.control.safety.margins import Margins
from service.control.safety.pressure_margins import PressureMargins
from service.control.safety.safety_stock import with_safety_stock
from service.control.safety.shortfall_time import ShortfallTime
from service.control.workers.executor import LONG_DEADLINE, Executor
from service.control.workers.model_worker import ModelWorker

_ASK_MODEL_EVERY = 3 * HOUR
_CLEAR_OF_LOST = 0.5  # m over the pressure that counts as lost


class SafetySupervisor:
    def __init__(
        self,
        hmi: OperatorInterface,
        monitor: ScadaMonitor,
        topology: SupplyTopology,
        stations: Sequence[PlcStation],
        model_worker: Executor[ModelWorker] | None,
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._topology, self._model_worker, self._alarms = hmi, topology, model_worker, alarms
        self._gauges, self._actuators, self._diagnosis = monitor.gauges, monitor.actuators, monitor.diagnosis
        self._guard = Guard([*hmi.actuators.values()], topology, hmi.site.control.period)
        self._margins = Margins(topology)
        self._pressure_margins = PressureMargins(hmi.network, hmi.site.sensors) if hmi.network else None
        self._low_pressure = LowPressureAlarms(hmi.network, hmi.site.sensors, alarms)
        self._lowest_pressures: Mapping[str, float] = {}  # m, at each node under today's operation
        self._asked_model = -inf  # when today's drawdown rates and pressures were last fetched
        self._compared_at: dict[str, float] = {}  # the time of each tank's last level that was held against the plan
        # With no heartbeat, a PLC keeps the last pair of levels for as long as the link is down.
        unwatched = {link for station in stations if not station.can_hand_back for link in station.links}
        self._unwatched_pairs = self._actuators.pairs.by_tank(unwatched)
        self.hand_backs = HandBacks(hmi, monitor, topology, stations, records, alarms)
        self.shortfall_time = ShortfallTime(topology.tanks)
        self.following_plan = False  # whether every setpoint of the plan has been carried out since the last cycle

    async def prepare_cycle(self, estimate: Estimate, forecast: DemandForecast, limits: Limits) -> str | None:
        """Size the margins for a new plan. Returns why no plan can be trusted, if a tank's level is not known."""
        margins, issued = self._margins, self._hmi.live.plan
        await self._follow_model(estimate.state.time)
        if self._model_worker and self._unwatched_pairs:
            self._actuators.pairs.pressure_levels = await self._model_worker.call(
                LONG_DEADLINE, ModelWorker.levels_for_pressure, self._unwatched_pairs, limits
            )
        await between_passes(sensors := len(estimate.sensors))
        if self._pressure_margins:
            self._pressure_margins.learn(estimate, forecast, self._diagnosis.distrusted_tags if self._diagnosis else ())
        await between_passes(sensors)
        self._low_pressure.note_estimate(estimate, limits)
        await between_passes(sensors)
        self.hand_backs.harm.lost_pressures = self._lost_pressures(limits)
        await between_passes(sensors)
        margins.may_empty = frozenset(limits.allowance.empty_seconds)
        self.shortfall_time.exempt = frozenset(t for t, s in limits.allowance.empty_seconds.items() if s == inf)
        margins.allow_for(self._gauges, self._actuators.log.delays.expected)
        margins.learn(estimate.state, estimate.level_sd, issued.plan if issued and self.following_plan else None)
        self.following_plan = self._hmi.live.in_control
        unknown = [tank for tank in estimate.unobservable_tanks if tank not in margins.may_empty]
        unknown = self.hand_backs.leave_to_plc(unknown)
        return f"the level of tank {unknown[0]} is not known" if unknown else None

    @property
    def unplanned_links(self) -> set[str]:
        """Those that plans leave to their PLCs. If that is all of them, plans are made for all, as in shadow mode."""
        return set() if self.hand_backs.why_none_left else self.hand_backs.plc_links

    def planning_limits(self, limits: Limits, levels: Mapping[str, float], unplanned: set[str]) -> Limits:
        """`limits` with the margins, for a plan that starts from these tank `levels`, in m."""
        tightened = self._margins.tighten(limits, levels, unplanned) if self._model_worker else limits
        if self._pressure_margins:
            tightened = self._pressure_margins.tighten(self._clear_of_harm(tightened), self._margins.slow_telemetry)
        return self._actuators.pairs.within_reach(tightened, limits)

    def stocked(self, problem: Problem) -> Problem:
        """With a safety stock, for the method that has no answer of its own to an uncertain forecast."""
        if not self._hmi.network or self._hmi.site.control.method != "slp":
            return problem
        return replace(problem, limits=with_safety_stock(problem, self._hmi.network, self._topology))

    def note_plan(self, plan: Plan) -> None:
        """Learn from a new plan, as its method gave it, which pressure margins cannot be had."""
        if self._pressure_margins:
            self._pressure_margins.note_plan(plan, self._hmi.site.control.period)

    def review(self, limits: Limits) -> bool:
        """Follow the tanks and the stations by the last scan. True if that calls for a new plan."""
        guard, now, needs_plan = self._guard, self._hmi.now, False
        self._margins.allow_for(self._gauges, self._actuators.log.delays.expected)
        bands = self._margins.bands(limits)
        levels = {tank: gauge.value for tank, gauge in self._gauges.levels.items()}
        guard.track_levels(levels, bands)
        for tank in self._topology.tanks:
            side = "low" if tank in guard.low else "high" if tank in guard.high else None
            trouble = side and f"tank {tank} is {side}, at {levels[tank]:.2f} m"
            changed = self._alarms.follow(now, "tank-level", tank, trouble, f"tank {tank} is no longer out of its band")
            if (changed and side) or self._is_short_of_plan(tank, limits):
                needs_plan |= self._hmi.live.in_control
        self._low_pressure.review(now, self._gauges.pressures)
        self.shortfall_time.note_scan(now, levels, limits, self._low_pressure.any_low)
        urgent = {link for tank in guard.low for link in self._topology.fillers(tank)}
        self._actuators.repeat_unconfirmed(now, self._hmi.live.supervised, urgent)
        return self.hand_backs.review(bands, limits.holds) or needs_plan

    def check(self, asked: Mapping[str, Setting], holds: Mapping[str, Setting], limits: Limits) -> GuardDecision:
        """Pass the `asked` settings through the guard. `holds` are the operators' and the faults' that are in force."""
        log, faults = self._actuators.log, self._hmi.live.faults
        ordered = {hold.link for hold in limits.holds if hold not in faults} & holds.keys()
        suspected = self._actuators.faults.suspected - ordered
        delays, ceilings = log.delays.expected, partial(power_ceilings, self._hmi, limits)
        return self._guard.check(self._hmi.now, asked, holds, log.duty, limits, delays, suspected, ceilings)

    async def _follow_model(self, now: float) -> None:
        """Today's operation changes as the model learns."""
        if not self._model_worker or abs(now - self._asked_model) < _ASK_MODEL_EVERY:
            return
        self._margins.drawdown_rates = await self._model_worker.call(LONG_DEADLINE, ModelWorker.drawdown_rates)
        self._lowest_pressures = await self._model_worker.call(LONG_DEADLINE, ModelWorker.lowest_pressures)
        extremes = await self._model_worker.call(LONG_DEADLINE, ModelWorker.pressure_range)
        if extremes and self._pressure_margins:
            self._pressure_margins.set_today(*extremes)
        self._asked_model = now

    def _lost_pressures(self, limits: Limits) -> dict[str, float]:
        """By metered node, in m. Only one with customers, or with a limit of its own, can lose its pressure."""
        network, least = self._hmi.network, dict(limits.min_pressure_at)
        if network:
            lows = pressure_limits(network, limits)[0]
            least = {node: float(lows[network.node_index[node]]) for node in self._topology.suppliers}
        return {
            node: lost_pressure(
                least[node],
                self._lowest_pressures.get(node, inf),
                has_customers=not network or bool(network.customers[network.node_index[node]]),
            )
            for node in self._topology.suppliers
            if least.get(node, -inf) > -inf
        }

    def _clear_of_harm(self, limits: Limits) -> Limits:
        """A limit may lie under the pressure at which a station is handed back, and no plan should go there."""
        floors = {node: lost + _CLEAR_OF_LOST for node, lost in self.hand_backs.harm.lost_pressures.items()}
        raised = {node: floor for node, floor in floors.items() if floor > limits.least_pressure(node)}
        return replace(limits, min_pressure_at={**limits.min_pressure_at, **raised})

    def _is_short_of_plan(self, tank: str, limits: Limits) -> bool:
        """Whether a slow gauge has just shown that the plan cannot wait for the next cycle."""
        gauge, issued = self._gauges.levels.get(tank), self._hmi.live.plan
        if not (gauge and issued and self._gauges.lag_of(gauge.tag)) or self._compared_at.get(tank) == gauge.time:
            return False
        self._compared_at[tank] = gauge.time
        return self._margins.is_exhausted(tank, gauge, issued.plan, self._hmi.site.control.period, limits)
