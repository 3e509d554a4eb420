"""Keeping the ledgers of power and water, and telling each plan what they hold."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from domain.actuator import Setpoint, is_running
from domain.clock import DAY, HOUR
from domain.limits import Limits
from domain.meter import Meter
from domain.prices import Prices
from domain.problem import Problem
from domain.rules import POWER_INTERVAL, VolumeRule
from domain.series import Steps
from domain.state import State
from estimation.state.prediction import setting_changes
from hydraulics.network import Network
from hydraulics.replay import Replay
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.peak_pricing import priced_by_ledger
from service.control.records.alarms import Records
from service.control.records.ledgers import Ledgers
from service.control.records.meter_ledger import pump_power, total
from service.control.records.span_costs import MeteredSpan
from service.control.records.volume_ledger import elements_of
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker

_LONGEST_SPAN = 12 * HOUR  # between two estimates
_LONGEST_UNWATCHED = 2  # periods; what the pumps did over a longer gap is a guess, and is not recorded


class Metering:
    """Instruments count where there are some, and otherwise a replay of what the pumps did."""

    def __init__(
        self,
        hmi: OperatorInterface,
        monitor: ScadaMonitor,
        model_worker: Executor[ModelWorker] | None,
        records: Records,
    ) -> None:
        self._hmi, self._monitor, self._model_worker, self._records = hmi, monitor, model_worker, records
        self._last: State | None = None
        self._restarted = False
        self.interval: tuple[State | None, State | None] = None, None  # the last two estimates
        self.was_watched = False  # whether enough is known of that interval to record it
        self._done: Sequence[Setpoint] = ()  # in it
        self._span: MeteredSpan | None = None
        self._power: dict[str, Steps] = {}  # kW by pump, over it
        self._other_kw: dict[str, Steps] = {}  # by meter, over it: the other load less solar generation
        self._choose_sensors(hmi.limits)

    def resume(self) -> None:
        hmi, kept = self._hmi, self._records.recall("state")
        links = hmi.network.link_index if hmi.network else hmi.actuators
        self._last = State(**kept) if kept and kept["settings"].keys() <= links.keys() else None
        self._restarted, self.interval = True, (None, None)
        hmi.ledgers = Ledgers.from_json(self._records.recall("ledgers", {}))

    async def update(self, state: State) -> None:
        """Bring the ledgers up to a new estimate."""
        hmi, limits, last, meters = self._hmi, self._hmi.limits, self._last, self._monitor.meters
        self._choose_sensors(limits)
        if last and 0 <= state.time - last.time < 1:
            return
        restarted, self._restarted = self._restarted, False
        self._last, self.interval, self._span = state, (last, state), None
        self._power, self._other_kw = {}, {}
        if not last:
            return
        meters.forget(last.time)
        short = state.time - last.time <= _LONGEST_UNWATCHED * hmi.site.control.period
        watched = meters.watched_since <= (state.time if short else last.time)
        self.was_watched = watched and 0 < state.time - last.time <= _LONGEST_SPAN
        if self.was_watched:
            log = self._monitor.actuators.log
            done = _from_duty(last, state) if restarted else log.done_between(last.time, state.time)
            # After a restart the log has no entry for a link until it switches, and the file's controls would run it.
            steady = (hmi.actuators.keys() & last.settings.keys()) - {point.link for point in done}
            self._done = [*(Setpoint(last.time, link, last.settings[link]) for link in steady), *done]
        if not (hmi.tariff.meters or limits.rules):
            return
        if state.time < last.time:
            hmi.ledgers.volumes.shift(state.time - last.time)
        if self.was_watched:
            with suppress(WorkFailed):  # the span stays unrecorded, and the meters' status shows that
                await self._record(last, state, self._done, limits)
        hmi.keep_ledgers()

    async def span(self) -> MeteredSpan:
        """The last interval, which must have been watched, at a site with a model. Raises `WorkFailed`."""
        (last, state), network = self.interval, self._hmi.network
        assert last and state and network and self._model_worker
        if self._span is None:
            links = self._hmi.limits.flow_links
            run = await self._model_worker.call(LONG_DEADLINE, ModelWorker.rerun, last, state, self._done, links)
            power, metered_kwh = run.pump_power.copy(), 0.0
            for k, (pump, modelled) in enumerate(pump_power(network, run).items()):
                read = self._monitor.meters.series(("power", pump))
                self._power[pump] = _filled(read, modelled, state.time)
                power[:, k] = self._power[pump].means(run.times)
                metered_kwh += float(Steps(read.times, np.nan_to_num(read.values)).means(run.times) @ run.durations)
            self._span = MeteredSpan(last, state, replace(run, pump_power=power), metered_kwh / HOUR)
        return self._span

    def with_measured_loads(self, prices: Prices) -> Prices:
        """For the last interval: what a meter's tags read takes the place of its `load` and `solar` files."""
        meters = (replace(meter, other_kw=self._other_kw.get(meter.name, meter.other_kw)) for meter in prices.meters)
        return replace(prices, meters=tuple(meters))

    def informed(self, problem: Problem) -> Problem:
        """The problem with what has already counted towards its bill and its rules."""
        limits, now, zone, ledger = problem.limits, problem.start, problem.timezone, self._hmi.ledgers.volumes
        if not (problem.prices.meters or limits.rules):
            return problem
        rules = tuple(
            replace(rule, paced=ledger.licence(rule, now, zone)[1]) if math.isfinite(rule.yearly) else rule
            for rule in limits.volumes
        )
        volumes = {rule.name: ledger.today(elements_of(rule), now, zone, _usual_day(rule)) for rule in rules}
        for tank in self._hmi.network.tanks if self._hmi.network else ():
            for turnover in (rule for rule in limits.turnovers if rule.tank == tank.id):
                usual = turnover.share * float(tank.volume(tank.max_level))
                volumes[turnover.name] = ledger.today([f"tank {tank.id}"], now, zone, usual)
        changes = {}
        for works in limits.production:
            times = {time for link in works.links for time in ledger.changes.get(link, ())}
            times |= {problem.state.switched_at[link] for link in works.links if link in problem.state.switched_at}
            changes[works.name] = tuple(sorted({float(round(time)) for time in times if time > now - DAY}))
        drawn = {cap.name: self._drawn_kwh(cap.pumps, now - now % POWER_INTERVAL, now) for cap in limits.power_caps}
        state = replace(
            problem.state,
            volumes_today=volumes,
            production_changes=changes,
            drawn_kwh={name: kwh for name, kwh in drawn.items() if kwh is not None},
        )
        prices = replace(problem.prices, meters=tuple(self._meter(meter, problem) for meter in problem.prices.meters))
        return replace(problem, state=state, prices=prices, limits=replace(limits, volumes=rules))

    def _meter(self, meter: Meter, problem: Problem) -> Meter:
        ledgers, start, end = self._hmi.ledgers, problem.start, problem.start + problem.horizon
        ledger, other = ledgers.meters[meter.name], self._other_load(meter, start, end)
        began = start - (start - meter.origin) % meter.terms.interval
        # Between the ledger's end and the plan's start, the meter is taken to go on as it was.
        since, known = (ledger.until, ledger.open_kwh) if began < ledger.until <= start else (began, 0.0)
        if (drawn := self._drawn_kwh(meter.terms.pumps, since, start)) is not None:
            drawn = known + max(drawn + (float(other.at(start)) if other else 0.0) * (start - since) / HOUR, 0.0)
        return replace(priced_by_ledger(meter, ledger, start, end), other_kw=other, drawn_kwh=drawn)

    def _other_load(self, meter: Meter, start: float, end: float) -> Steps | None:
        tagged = any(section.name == meter.name and section.tags for section in self._hmi.site.tariff.meters)
        profile = self._hmi.ledgers.loads.get(meter.name) if tagged else None
        return profile.forecast(meter.other_kw, start, end, self._hmi.site.timezone) if profile else meter.other_kw

    def _drawn_kwh(self, pumps: Sequence[str], start: float, end: float) -> float | None:
        if not self._power:
            return None
        power = total([self._power[pump] for pump in pumps if pump in self._power])
        return float(power.means([start, end])[0]) * (end - start) / HOUR if end > start else 0.0

    def _choose_sensors(self, limits: Limits) -> None:
        hmi, counted = self._hmi, {link for rule in limits.volumes for link in rule.links}
        self._monitor.meters.wanted = {
            (sensor.quantity, sensor.element)
            for sensor in hmi.site.sensors
            if sensor.quantity == "power" or (sensor.quantity == "flow" and sensor.element in counted)
        }

    async def _record(self, last: State, state: State, done: Sequence[Setpoint], limits: Limits) -> None:
        hmi, series, start, end = self._hmi, self._monitor.meters.series, last.time, state.time
        flows = {}
        if hmi.network and self._model_worker:
            flows = _flows(hmi.network, (await self.span()).run)
        else:  # nothing is known to run but by its meter
            self._power = {pump: _filled(series(("power", pump)), Steps.constant(0.0), end) for pump in hmi.actuators}
        for pump, kw in self._power.items():
            if kw.values.max() > 0:
                hmi.ledgers.pump_kw[pump] = float(np.median(kw.values[kw.values > kw.values.max() / 2]))
        for link in {link for rule in limits.volumes for link in rule.links}:
            modelled = flows.get(f"link {link}", Steps.constant(0.0))
            flows[f"link {link}"] = _filled(series(("flow", link)), modelled, end)
        hmi.ledgers.volumes.add(flows, start, end, hmi.site.timezone)
        changes = setting_changes(last.settings, done)
        hmi.ledgers.volumes.note_changes((Setpoint(each.time, each.link, each.after) for each in changes), end)
        for tariff in hmi.tariff.meters:
            meter = tariff.over(start, end, hmi.tariff.clock)
            pumps = total([self._power[pump] for pump in meter.terms.pumps if pump in self._power])
            files = [kw.steps(start, end, hmi.tariff.clock) if kw else None for kw in (tariff.load, tariff.solar)]
            other = self._other_load(meter, start, end) or Steps.constant(0.0)
            if measured := self._measured_other_load(meter.name, pumps, *files):
                hmi.ledgers.loads[meter.name].learn(measured, start, end, hmi.site.timezone)
                other = self._other_kw[meter.name] = _filled(measured, other, end)
            months = meter.terms.billing_months(start, end, hmi.site.timezone)
            hmi.ledgers.meters[meter.name].add(meter, months, total([pumps, other]), start, end)

    def _measured_other_load(self, meter: str, pumps: Steps, load: Steps | None, solar: Steps | None) -> Steps | None:
        """The other load less solar generation, in kW, by the meter's tags. `load` and `solar` are from its files."""
        tags = next((section.tags for section in self._hmi.site.tariff.meters if section.name == meter), None)
        if not tags:
            return None
        series, nothing = self._monitor.meters.series, Steps.constant(0.0)
        load = series(("load", meter)) if "load" in tags else load or nothing
        solar = series(("solar", meter)) if "solar" in tags else solar or nothing
        by_parts = total([load, _negative(solar)]) if tags.keys() - {"import"} else Steps.constant(math.nan)
        return _filled(total([series(("import", meter)), _negative(pumps)]), by_parts, math.inf)


def _flows(network: Network, run: Replay) -> dict[str, Steps]:
    """The m3/s of each element of the volume ledger."""
    flows = {f"link {pump.id}": run.pump_flows[:, k] for k, pump in enumerate(network.pumps)}
    flows |= {f"link {link}": np.nan_to_num(flow) for link, flow in run.link_flows.items()}
    for k, node in enumerate(network.source_nodes):
        flows[f"source {network.node_ids[node]}"] = np.maximum(run.source_flows[:, k], 0.0)
    flows |= {f"tank {tank.id}": np.maximum(-run.tank_inflows[:, k], 0.0) for k, tank in enumerate(network.tanks)}
    return {element: Steps(run.times[:-1], flow) for element, flow in flows.items()}


def _from_duty(last: State, state: State) -> list[Setpoint]:
    """What the links did across a restart, as far as the duty log remembers: each one's starts and last switch."""
    points = []
    for link, switched in state.switched_at.items():
        if link in last.settings and link in state.settings:
            points.append(Setpoint(last.time, link, last.settings[link]))
            if switched > last.time:
                points.append(Setpoint(switched, link, state.settings[link]))
                if not is_running(last.settings[link]) and not is_running(state.settings[link]):
                    points += [Setpoint(t, link, "open") for t in state.starts.get(link, ())[-1:] if t > last.time]
    return sorted(points, key=lambda point: point.time)


def _usual_day(rule: VolumeRule) -> float:
    """The m3 a day at which time that was not recorded counts, so that it neither helps nor hinders a plan."""
    bounds = [bound for bound in (rule.least, rule.most_per_day) if 0 < bound < math.inf]
    return sum(bounds) / len(bounds) if bounds else 0.0


def _filled(measured: Steps, estimate: Steps, end: float) -> Steps:
    """`measured`, with `estimate` where that is NaN."""
    times = np.union1d(measured.times[1:], estimate.times)
    times = times[: max(int(np.searchsorted(times, end)), 1)]
    values = measured.at(times)
    return Steps(times, np.where(np.isnan(values), estimate.at(times), values))


def _negative(steps: Steps) -> Steps:
    return Steps(steps.times, -steps.values)
