"""Keeping the accounts: each cycle's real spend, beside the best baseline that there is."""

from contextlib import suppress
from dataclasses import replace

from domain.clock import DAY
from domain.prices import Prices
from domain.state import State
from service.control.monitoring.scada_monitor import ScadaMonitor
from service.control.operators.interface import OperatorInterface
from service.control.planning.metering import Metering
from service.control.records.accounts import Accounts, day_start, local_date, month_of
from service.control.records.alarms import Records
from service.control.records.baseline_file import EARLIER_OPERATION
from service.control.records.fitted_baseline import EarlierOperation, FittedBaseline, fit_baseline
from service.control.records.span_costs import MeteredSpan, SpanCosts, metered_tally
from service.control.records.status import CostSummary
from service.control.records.tally import Tally
from service.control.safety.shortfall_time import ShortfallTime
from service.control.workers.executor import LONG_DEADLINE, Executor, WorkFailed
from service.control.workers.model_worker import ModelWorker


class Bookkeeper:
    """Time of which too little is known is left out of the spend and of the baseline alike."""

    def __init__(
        self,
        hmi: OperatorInterface,
        monitor: ScadaMonitor,
        metering: Metering,
        shortfall_time: ShortfallTime,
        model_worker: Executor[ModelWorker] | None,
        records: Records,
        from_history: FittedBaseline | None,
    ) -> None:
        self._hmi, self._monitor, self._metering = hmi, monitor, metering
        self._shortfall_time = shortfall_time
        self._model_worker, self._records, self._from_history = model_worker, records, from_history
        self._shadow = EarlierOperation()
        self._in_shadow = hmi.orders.mode == "shadow"  # since the last cycle
        self._booked_until: float | None = None
        self._choose_baseline()

    def resume(self) -> None:
        hmi, recall = self._hmi, self._records.recall
        kept, state = recall("accounts"), recall("state")
        months = [recall(f"accounts-{month}", {}) for month in (kept or {}).get("months", ())]
        accounts = hmi.accounts = Accounts.from_json(kept, months, hmi.site.timezone) if kept else Accounts()
        links = hmi.network.link_index if hmi.network else {}
        if not accounts.twin.state.get("settings", {}).keys() <= links.keys():  # the network has been edited
            accounts.twin = accounts.twin.rejoined()
        self._keep_months({month_of(day) for day in accounts.days} - set((kept or {}).get("months", ())))
        self._shadow = EARLIER_OPERATION.validate_python(recall("shadow-operation", {}))
        self._in_shadow, self._booked_until = hmi.orders.mode == "shadow", state and state["time"]
        self._choose_baseline()

    async def update(self) -> None:
        """Bring the accounts up to the last estimate."""
        hmi, accounts, (last, state) = self._hmi, self._hmi.accounts, self._metering.interval
        if state is None or hmi.live.estimation is None or state.time == self._booked_until:
            return
        zone, shadow = hmi.site.timezone, self._in_shadow
        if not (last and last.time == self._booked_until):
            accounts.twin = accounts.twin.rejoined()
        self._in_shadow, self._booked_until = hmi.orders.mode == "shadow", state.time
        accounts.since = min(accounts.since or state.time, state.time)
        tally, short = None, self._shortfall_time.take_seconds()
        with suppress(WorkFailed):
            tally = await self._tally(last, state, shadow) if last and self._metering.was_watched else None
            if self._model_worker and not accounts.baseline:
                prices = hmi.tariff.prices(state.time, state.time + DAY)
                storage = await self._model_worker.call(LONG_DEADLINE, ModelWorker.storage_price, state.time, prices)
                accounts.baseline = "model" if storage else None
            if self._model_worker and accounts.model_warnings is None:
                accounts.model_warnings = await self._model_worker.call(LONG_DEADLINE, ModelWorker.baseline_warnings)
        if last and tally:
            short = 0.0 if shadow else min(short, tally.seconds)  # in shadow mode, no saving rests on it
            tally = replace(tally, shadow_seconds=tally.seconds * shadow, under_limit_seconds=short)
            accounts.book(tally, last.time, state.time, zone)
            self._keep_months({month_of(local_date(each.time, zone)) for each in (last, state)})
        else:
            accounts.twin = accounts.twin.rejoined()
        self._publish(state.time)

    async def _tally(self, last: State, state: State, shadow: bool) -> Tally:
        hmi, accounts, worker = self._hmi, self._hmi.accounts, self._model_worker
        if not (worker and hmi.network):
            tally = metered_tally(
                last.time, state.time, self._monitor.samples, hmi.tariff.prices(last.time, state.time)
            )
            return replace(tally, baseline_cost=tally.cost)
        span = await self._metering.span()
        prices = self._metering.with_measured_loads(hmi.tariff.prices(last.time, state.time + DAY))
        costs = await worker.call(LONG_DEADLINE, ModelWorker.span_costs, span, accounts.ledgers, prices)
        accounts.ledgers = costs.ledgers
        if shadow and not self._from_history:
            self._shadow.add(hmi.network, span.run, costs.stored_m3, prices, hmi.site.timezone)
            self._records.remember("shadow-operation", EARLIER_OPERATION.dump_python(self._shadow, mode="json"))
            self._choose_baseline()
        usual, stored_value, twin = costs.tally.cost, 0.0, accounts.twin.rejoined()
        if shadow:  # the utility's own operation is its own baseline
            twin = replace(twin, ledgers=costs.ledgers)
        elif accounts.fitted:
            usual, stored_value = self._as_fitted(accounts.fitted, span, costs, prices)
        elif ran := await worker.call(
            LONG_DEADLINE, ModelWorker.run_twin, accounts.twin, span, costs.stored_m3, prices
        ):
            twin, usual = ran
            stored_value, accounts.baseline = twin.stored_value - accounts.twin.stored_value, "model"
        accounts.twin = twin.rejoined() if costs.jumped else twin
        baselines = (accounts.baseline,) if accounts.baseline else ()
        return replace(costs.tally, baseline_cost=usual, stored_value=stored_value, baselines=baselines)

    def _as_fitted(
        self, fitted: FittedBaseline, span: MeteredSpan, costs: SpanCosts, prices: Prices
    ) -> tuple[float, float]:
        """The baseline's cost, and the value of the water gained. Costs that it has no fit for count as they were."""
        tally, zone, start, end = costs.tally, self._hmi.site.timezone, span.last.time, span.state.time
        day = local_date((start + end) / 2, zone)
        midnight = day_start(day, zone)
        price = fitted.mean_price(self._hmi.tariff.prices(midnight, midnight + 2 * DAY), day, zone)
        kwh = fitted.kwh_per_day * tally.seconds / DAY + fitted.kwh_per_m3 * tally.demand_m3
        other = tally.cost - costs.energy_cost - tally.demand_charges
        usual = kwh * price + fitted.demand_charges(prices, costs.ledgers, start, end) + other
        return usual, costs.stored_m3 * fitted.kwh_per_m3 * price

    def _choose_baseline(self) -> None:
        accounts = self._hmi.accounts
        accounts.fitted = self._from_history or fit_baseline(self._shadow, "shadow")
        accounts.baseline = accounts.fitted.kind if accounts.fitted else accounts.baseline
        accounts.shadow_days = len(self._shadow.whole_days)

    def _keep_months(self, months: set[str]) -> None:
        for month in months:
            self._records.remember(f"accounts-{month}", self._hmi.accounts.month_json(month))

    def _publish(self, time: float) -> None:
        hmi, records, accounts = self._hmi, self._records, self._hmi.accounts
        assert hmi.live.estimation and accounts.since is not None
        day = local_date(time, hmi.site.timezone)
        began = max(day_start(day, hmi.site.timezone), accounts.since)
        opened = Tally(baselines=(accounts.baseline,) if accounts.baseline else ())
        tallies = (began, opened.plus(accounts.days.get(day, Tally()))), (accounts.since, opened.plus(accounts.total))
        today, total = (CostSummary.of(since, tally, accounts.warnings_on(tally)) for since, tally in tallies)
        records.remember("accounts", accounts.to_json())
        records.record_values(time, "price", {"": float(hmi.tariff.prices(time, time + 1).energy.at(time))})
        records.record_values(time, "cost", {"": total.cost})
        if total.baseline_cost is not None:
            records.record_values(time, "baseline-cost", {"": total.baseline_cost})
        hmi.publish("scan", estimation=replace(hmi.live.estimation, today=today, total=total))
