"""Prometheus metrics."""

import math
from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from adapters.database.store import Store
from domain.site.control import Mode
from service.api.alarms.board import AlarmBoard
from service.api.alarms.webhook import Webhook
from service.api.views.stations import is_latched
from service.control.operators.interface import OperatorInterface
from service.control.records.status import Rung


class Metrics(Collector):
    def __init__(self, hmi: OperatorInterface, store: Store, alarms: AlarmBoard, webhook: Webhook) -> None:
        self._hmi, self._store, self._alarms, self._webhook = hmi, store, alarms, webhook
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.events = Counter("watermaster_events", "Events recorded.", ["kind", "severity"], registry=self.registry)
        self.scans = Counter("watermaster_scans", "Reads of all tags.", registry=self.registry)
        self.requests = Histogram(
            "watermaster_request_seconds",
            "Time until a response begins.",
            ["route", "status"],
            buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 10),
            registry=self.registry,
        )

    def collect(self) -> Iterator[Metric]:
        hmi, live, spool = self._hmi, self._hmi.live, self._store.spool
        today = live.estimation.today if live.estimation else None
        for name, meaning, value in (
            ("in_control", "Whether any heartbeat is counting.", live.in_control),
            ("leader", "Whether this instance leads.", live.leader),
            ("connected", "Whether the plant answers.", live.connected),
            ("data_age_seconds", "Real time since the plant last answered.", hmi.data_age),
            ("faulty_sensors", "Readings that are rejected.", sum(1 for each in live.readings if each.fault)),
            ("open_alarms", "Alarms that are open.", len(self._alarms.open)),
            ("solve_seconds", "Real time that the last plan took.", live.solve_seconds),
            ("plan_violations", "Limits that the plan breaks.", len(live.plan.plan.violations) if live.plan else None),
            ("cost_today", "What was spent since local midnight.", today.cost if today else None),
            ("baseline_cost_today", "The same under the baseline.", today.baseline_cost if today else None),
            ("database_up", "Whether the database can be used.", self._store.spool_writer.fault is None),
            ("spooled_records", "Records that wait for the database.", len(spool)),
        ):
            yield GaugeMetricFamily(f"watermaster_{name}", meaning, math.nan if value is None else float(value))
        yield CounterMetricFamily("watermaster_cycles", "Control cycles run.", live.cycles)
        yield CounterMetricFamily("watermaster_dropped_records", "Records lost to a full spool.", spool.dropped)
        yield CounterMetricFamily("watermaster_webhook_failures", "Posts that failed.", self._webhook.failures)
        yield _by("mode", "1 for the mode in force.", "mode", {m: m == hmi.orders.mode for m in get_args(Mode)})
        yield _by("rung", "1 for the step of the fallback chain.", "rung", {r: r == live.rung for r in get_args(Rung)})
        yield _by(
            "tank_level_meters",
            "Estimated level.",
            "tank",
            live.estimation.state.tank_levels if live.estimation else {},
        )
        commanded = {station.name: station.in_control for station in live.stations}
        latched = {station.name: is_latched(hmi, station) for station in live.stations}
        delays = {link: delay.expected for link, delay in live.delays.items()}
        yield _by("station_in_control", "Whether the service commands the station.", "station", commanded)
        yield _by("station_latched", "Whether the station waits for an operator's reset.", "station", latched)
        yield _by("command_delay_seconds", "The expected time that a command takes to arrive.", "link", delays)


def _by(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"watermaster_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
