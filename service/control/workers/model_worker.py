"""All the model work of a cycle but the method's own. A worker hosts it, and it remembers nothing between calls."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from controllers.evaluation.baseline import allowance, storage_price, why_unusable
from controllers.evaluation.weak_baseline import baseline_warnings
from controllers.hysteresis.level_rules import LevelRules
from controllers.verification import replay_problem, verify
from domain.actuator import Setpoint, Setting
from domain.arrays import Floats
from domain.clock import DAY, HOUR, WEEK
from domain.forecast import DemandForecast
from domain.limits import Allowance, Limits
from domain.plan import Plan
from domain.prices import Prices
from domain.problem import Problem, StoragePrice
from domain.readings import Reading
from domain.series import Steps
from domain.state import State
from estimation.forecast.forecaster import Forecaster
from estimation.state.estimate import Estimate
from estimation.state.estimator import Estimator
from hydraulics.network import Network
from hydraulics.project import HydraulicsError
from hydraulics.pump_groups import equal_pumps
from hydraulics.replay import Replay
from hydraulics.simulator import Simulator
from hydraulics.zones import zone_demands
from service.control.plant.pressure_levels import level_for_pressure
from service.control.records.accounts import BaselineTwin
from service.control.records.span_costs import MeteredSpan, SpanCosts, run_twin, span_costs
from service.control.records.status import TotalDemand
from service.site.installation import Installation

_WEEK_STEP = 300  # s
_OFTEN = 0.9  # the quantile of a tank's outflows that it must be ready for


class ModelWorker:
    """`today` is the network's own operation over a study. A live site gives none, and a week of it is run."""

    def __init__(
        self, installation: Installation, network: Network, imported: Mapping[str, Steps], today: Replay | None = None
    ) -> None:
        site, self._network, self._clock = installation.site, network, installation.clock
        self._horizon = site.control.horizon
        self._simulator = Simulator(network, installation.actuators)
        self._estimator = Estimator(site, network, installation.actuators, installation.clock)
        self._forecaster = Forecaster(site, imported)
        self._level_rules = LevelRules(network, site.hysteresis)
        self._today = today
        with suppress(HydraulicsError):
            self._today = today or self._simulator.replay(State(0.0), (), WEEK, step=_WEEK_STEP)

    def estimate(
        self,
        time: float,
        readings: Sequence[Reading],
        settings: Mapping[str, Setting],
        done: Sequence[Setpoint],
        previous: Estimate | State | None,
        switch_sd: Mapping[str, float],
    ) -> Estimate:
        return self._estimator.estimate(time, readings, settings, done, previous, switch_sd=switch_sd)

    def drawdown_rates(self) -> dict[str, float]:
        """The m/s at which each tank may fall: as it often does today, or as its zone's mean demand would make it."""
        network, rates = self._network, {}
        zones = network.zones.of_node[network.tank_nodes]
        areas = np.array([float(tank.area((tank.min_level + tank.max_level) / 2)) for tank in network.tanks])
        demands = np.r_[zone_demands(network, range(0, DAY, HOUR)).mean(axis=0), 0.0]
        for k, tank in enumerate(network.tanks):
            outflows = -self._today.tank_inflows[:, k] if self._today else np.zeros(0)
            often = np.quantile(outflows[outflows > 0], _OFTEN) if (outflows > 0).any() else 0.0
            rates[tank.id] = float(max(often / areas[k], demands[zones[k]] / areas[zones == zones[k]].sum()))
        return rates

    def lowest_pressures(self) -> dict[str, float]:
        """At each node under today's operation, in m. Empty where that cannot be run."""
        today = self._today
        return dict(zip(self._network.node_ids, today.lowest_pressures.tolist(), strict=True)) if today else {}

    def levels_for_pressure(self, links: Mapping[str, Sequence[str]], limits: Limits) -> dict[str, float]:
        """By tank: the least level at which its `links` may wait to start, in m."""
        return {tank: level_for_pressure(self._simulator, tank, own, limits) for tank, own in links.items()}

    def pressure_range(self) -> tuple[Floats, Floats] | None:
        """Each node's lowest and highest pressure under today's operation, in m. None where that cannot be run."""
        return (self._today.lowest_pressures, self._today.highest_pressures) if self._today else None

    def equal_pumps(self) -> list[tuple[str, ...]]:
        return equal_pumps(self._simulator)

    def forecast(
        self, state: State, history: Mapping[str, Steps], seconds: float
    ) -> tuple[DemandForecast, TotalDemand]:
        forecast, network = self._forecaster.forecast(state, history, seconds), self._network
        step = min(max(network.pattern_step, 900), HOUR)
        offsets = np.maximum(np.arange(-((state.model_second + network.pattern_start) % step), seconds, step), 0)
        times, same = state.time + offsets, Steps.constant(1.0)
        modelled = zone_demands(network, (state.model_second + offsets).tolist()).T

        def total(band: Mapping[str, Steps]) -> Steps:
            factors = [band.get(zone, same).at(times) for zone in network.zones.names]
            return Steps(times, (np.reshape(factors, modelled.shape) * modelled).sum(axis=0))

        return forecast, TotalDemand(total(forecast.mean), total(forecast.low), total(forecast.high))

    def allowance(self, min_pressure: float) -> Allowance:
        """Today's shortcomings, for one horizon. Only a tank that is mostly empty today may be empty in a plan."""
        if self._today is None:
            return Allowance()
        whole = allowance(self._network, self._today, min_pressure, strict=not self._has_baseline)
        seconds = float(self._today.seconds[-1])
        share = min(self._horizon / seconds, 1.0)
        return replace(
            whole,
            empty_seconds={tank: self._horizon for tank, empty in whole.empty_seconds.items() if empty > seconds / 2},
            cut_off_seconds=share * whole.cut_off_seconds,
            unbalanced_seconds=share * whole.unbalanced_seconds,
        )

    def look_ahead(
        self, state: State, setpoints: Sequence[Setpoint], seconds: int, forecast: DemandForecast
    ) -> tuple[State, tuple[Setpoint, ...]]:
        """The levels and settings after `seconds`, and every setpoint on the way, the file's own included."""
        run, time = self._simulator.replay(state, setpoints, seconds, forecast.mean), state.time + seconds
        done = sorted((point for point in (*setpoints, *run.file_setpoints) if point.time < time - 0.5), key=_time)
        levels = dict(zip((tank.id for tank in self._network.tanks), run.tank_levels[-1].tolist(), strict=True))
        settings = {**state.settings, **{point.link: point.setting for point in done}}
        ahead = replace(state, time=time, model_second=self._clock.model_second(time))
        return replace(ahead, tank_levels=levels, settings=settings), tuple(done)

    def verify(self, problem: Problem, setpoints: Sequence[Setpoint], method: str) -> Plan:
        return verify(self._simulator, problem, setpoints, method)

    def with_file_setpoints(self, problem: Problem, plan: Plan) -> Plan:
        """The PLC's rules rest while the heartbeat runs, so what a plan leaves to them must be written too."""
        run = replay_problem(self._simulator, problem, plan.setpoints)
        links = {actuator.link for actuator in self._simulator.actuators}
        setpoints = [*plan.setpoints, *(point for point in run.file_setpoints if point.link in links)]
        return replace(plan, setpoints=tuple(sorted(setpoints, key=_time)))

    def level_rules(self, problem: Problem) -> Plan:
        return self._level_rules.plan(problem)

    def span_costs(self, span: MeteredSpan, ledgers: Mapping[str, Any], prices: Prices) -> SpanCosts:
        return span_costs(self._network, span, ledgers, prices)

    def run_twin(
        self, twin: BaselineTwin, span: MeteredSpan, stored_m3: float, prices: Prices
    ) -> tuple[BaselineTwin, float] | None:
        """The twin after the span, and what it spent. None where the file's own operation is no yardstick."""
        storage = self.storage_price(span.state.time, prices)
        return run_twin(self._simulator, twin, span, stored_m3, prices, storage) if storage else None

    def baseline_warnings(self) -> list[str]:
        """Why the file's own operation is a weak baseline, if it is."""
        return baseline_warnings(self._network, self._today, True) if self._today and self._has_baseline else []

    def rerun(self, last: State, state: State, done: Sequence[Setpoint], links: Sequence[str]) -> Replay:
        """Replay what was `done` between two estimates, with the flows in `links`."""
        factors = state.demand_factors.items()
        demand = {zone: Steps.constant((factor + last.demand_factors.get(zone, 1.0)) / 2) for zone, factor in factors}
        return self._simulator.replay(last, done, round(state.time - last.time), demand, links=links)

    def storage_price(self, time: float, prices: Prices) -> StoragePrice | None:
        """At the prices of the day from `time`. None where today's operation is no yardstick."""
        if self._day is None:
            return None
        return storage_price(self._network, replace(self._day, start=time), prices)

    @cached_property
    def _has_baseline(self) -> bool:
        return self._today is not None and why_unusable(self._network, self._today) is None

    @cached_property
    def _day(self) -> Replay | None:
        return self._simulator.replay(State(0.0), (), DAY, step=_WEEK_STEP) if self._has_baseline else None


def _time(point: Setpoint) -> float:
    return point.time
