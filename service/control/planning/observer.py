"""From readings to an estimate of the network: its state, and the demand to come."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from adapters.cooperative import BATCH_SIZE, between_passes
from domain.clock import HOUR, WEEK
from domain.forecast import DemandForecast
from domain.series import Steps
from domain.state import State
from estimation.calibration.calibration import Calibration
from estimation.diagnosis.leaks import LeakDetector
from estimation.state.estimate import Estimate
from service.control.learning.rescaling import AS_DRAWN, rescaled_estimate, rescaled_history, rescaled_state
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.records.alarms import Alarms, Records
from service.control.records.status import CycleEstimate
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker

HISTORY = 10 * WEEK  # of demand factors, for the forecast to learn from
_OFFSET_TIME_CONSTANT = HOUR  # over which the noise of a water balance is smoothed
_MOST_OFFSET = 0.3  # of a factor
_KEEP_USE_EVERY = 6 * HOUR


class StateObserver:
    def __init__(
        self,
        hmi: OperatorInterface,
        monitor: ScadaMonitor,
        model_worker: Executor[ModelWorker] | None,
        records: Records,
        alarms: Alarms,
    ) -> None:
        self._hmi, self._monitor, self._model_worker, self._records, self._alarms = (
            hmi,
            monitor,
            model_worker,
            records,
            alarms,
        )
        self._state: State | None = None
        self.history: dict[str, Steps] = {}
        self._offsets: dict[str, float] = {}  # by zone: the recent mean of `Estimate.factor_offsets`
        self._calibration = AS_DRAWN  # the model that its demand factors are relative to; stored ones are as drawn
        self._use_kept = -np.inf

    def resume(self, hourly_factors: Mapping[str, Sequence[tuple[float, float]]]) -> None:
        state = self._records.recall("state")
        links = self._hmi.network.link_index if self._hmi.network else self._hmi.actuators
        fits = state and state["settings"].keys() <= links.keys()  # the network may have been edited meanwhile
        self._state, self._monitor.estimate = State(**state) if fits else None, None
        self.history = {zone: Steps(*np.array(means).T) for zone, means in hourly_factors.items() if means}
        self._calibration = AS_DRAWN
        if self._monitor.diagnosis:
            self._monitor.diagnosis.leaks.restore(self._records.recall("district-use", {}))

    def follow_model(self, new: Calibration) -> None:
        """Carry on from the same demand, with another model in the workers."""
        old, network, monitor = self._calibration, self._hmi.network, self._monitor
        if new == old or not network:
            return
        self._calibration, self.history = new, rescaled_history(self.history, old, new, self._hmi.tariff.clock)
        self._state = self._state and rescaled_state(self._state, old, new)
        monitor.estimate = monitor.estimate and rescaled_estimate(monitor.estimate, network, old, new)

    async def estimate(self) -> Estimate:
        """From the latest scan. Raises `WorkFailed`."""
        hmi, monitor, now = self._hmi, self._monitor, self._hmi.now
        log = monitor.actuators.log
        done = log.done_between(self._state.time if self._state else now, now)
        duty = log.duty_at(now) if self._model_worker else log.duty.after(())
        if self._model_worker:
            unseen, contradicted = self._unobserved_links(), monitor.actuators.faults.contradicted
            duty.settings = {link: setting for link, setting in duty.settings.items() if link not in unseen}
            known = {link: setting for link, setting in duty.settings.items() if link not in contradicted}
            switches = [point for point in done if point.link not in unseen]
            given = now, hmi.live.readings, known, switches, monitor.estimate or self._state, self._switch_sd()
            estimate = await self._model_worker.call(LONG_DEADLINE, ModelWorker.estimate, *given)
        else:
            recent = [reading for reading in monitor.samples if reading.time >= now - hmi.site.control.period]
            estimate = Estimate.as_read(now, [*recent, *hmi.live.readings], duty.settings)
        self._state, monitor.estimate = estimate.state, estimate
        sensors = len(estimate.sensors)
        await between_passes(sensors)
        while monitor.diagnosis and monitor.diagnosis.take_in(estimate, BATCH_SIZE):
            await between_passes(sensors)
        self._alarms.report([*estimate.events, *(monitor.diagnosis.review(estimate) if monitor.diagnosis else ())])
        if monitor.diagnosis:
            self._note_leak_watch(monitor.diagnosis.leaks)
        await between_passes(sensors)
        doubts = {"level_sd": estimate.level_sd, "factor_sd": estimate.factor_sd}
        as_drawn = rescaled_state(estimate.state, self._calibration, AS_DRAWN)
        self._records.record_estimate(as_drawn, {**doubts, "expected": _expected(estimate)})
        self._records.remember("state", asdict(as_drawn))
        self._learn(estimate)
        await between_passes(sensors)
        return replace(estimate, state=duty.fill_in(estimate.state))

    def _note_leak_watch(self, leaks: LeakDetector) -> None:
        self._hmi.leak_sensitivities = leaks.sensitivities
        if not 0 <= self._hmi.now - self._use_kept < _KEEP_USE_EVERY:
            self._use_kept = self._hmi.now
            self._records.remember("district-use", leaks.to_json())

    def _unobserved_links(self) -> set[str]:
        """Those that a PLC runs out of prompt sight. The file's controls say more of them than their last report."""
        live, actuators = self._hmi.live, self._monitor.actuators
        silent = {link for station in live.stations if station.cause == "silent" for link in station.links}
        known = live.supervised | {hold.link for hold in live.faults}
        return silent | {link for link in self._hmi.actuators if link not in known and actuators.is_slow(link)}

    def _switch_sd(self) -> dict[str, float]:
        """The standard deviation, in s, of the times at which the log has each link switch."""
        actuators = self._monitor.actuators
        delays = actuators.log.delays.by_link
        return {link: delay.sd for link, delay in delays.items() if delay.expected or actuators.is_slow(link)}

    async def forecast(self, estimate: Estimate) -> DemandForecast:
        """The model's own patterns stand in for a forecast that fails. The estimate is published."""
        hmi, state, forecast, demand, trouble = self._hmi, estimate.state, DemandForecast(), None, None
        if self._model_worker:
            seconds = hmi.site.control.horizon + hmi.site.control.period
            try:
                forecast, demand = await self._model_worker.call(
                    LONG_DEADLINE, ModelWorker.forecast, self._balanced(state), self.history, seconds
                )
            except WorkFailed as error:
                trouble = f"there is no demand forecast, so the model's patterns stand in: {error}"
        self._alarms.follow(state.time, "forecast", "", trouble, "the demand forecast is back")
        last = hmi.live.estimation
        estimation = CycleEstimate(
            state=rescaled_state(state, self._calibration, AS_DRAWN),
            level_sd=estimate.level_sd,
            factor_sd=estimate.factor_sd,
            expected=_expected(estimate),
            unobservable=estimate.unobservable_tanks,
            pressures=estimate.pressures if self._model_worker else None,
            forecast=forecast,
            demand=demand,
            today=last.today if last else None,
            total=last.total if last else None,
        )
        hmi.publish("scan", estimation=estimation)
        return forecast

    def _balanced(self, state: State) -> State:
        """With the factors that match each zone's water balance, since a plan needs the volume that will be drawn."""
        factors = {zone: max(f + self._offsets.get(zone, 0.0), 0.0) for zone, f in state.demand_factors.items()}
        return replace(state, demand_factors=factors)

    def _learn(self, estimate: Estimate) -> None:
        time = estimate.state.time
        if estimate.zone_demands:
            self._records.record_values(time, "demand", {"": sum(estimate.zone_demands.values())})
        gain = -float(np.expm1(-abs(time - estimate.since) / _OFFSET_TIME_CONSTANT))
        for zone, offset in estimate.factor_offsets.items():
            mean = (1 - gain) * self._offsets.get(zone, 0.0) + gain * offset
            self._offsets[zone] = min(max(mean, -_MOST_OFFSET), _MOST_OFFSET)
        for zone, factor in self._balanced(estimate.state).demand_factors.items():
            past = self.history.get(zone, Steps(np.zeros(0), np.zeros(0)))
            kept = (past.times > time - HISTORY) & (past.times < time)
            self.history[zone] = Steps(np.append(past.times[kept], time), np.append(past.values[kept], factor))


def _expected(estimate: Estimate) -> dict[str, float]:
    return {tag: fit.modelled for tag, fit in estimate.sensors.items()}
