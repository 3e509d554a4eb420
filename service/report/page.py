"""Puts the report together."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from math import inf, nan
from zoneinfo import ZoneInfo

from jinja2 import Environment, PackageLoader, StrictUndefined

from domain.plan import Plan
from service.report.assumptions import assumptions
from service.report.binding import binding_limits
from service.report.demand_charges import charge_rows
from service.report.drawing import TimeAxis
from service.report.figures import decimals_for, duration, figure, named, sentence
from service.report.saving import mean_price, pumped_m3, saving_components
from service.report.timeline import chart_groups, running_intervals
from service.studies.outcome import Outcome
from service.studies.storage import total_storage
from service.studies.trade_offs import trade_offs
from service.studies.verdict import age_in_words, caveat


@dataclass(frozen=True)
class Comparison:
    name: str
    unit: str
    run: str
    today: str | None


def render_report(outcome: Outcome) -> str:
    """One HTML document that loads nothing and runs nothing."""
    templates = Environment(
        loader=PackageLoader("service.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(figure=figure, duration=duration, sentence=sentence)
    run, today = outcome.run, outcome.today
    axis = TimeAxis(run.start, run.end, outcome.timezone)
    decimals = min(decimals_for(max(abs(run.bill.cost), abs(today.bill.cost) if today else 0)), 2)
    return templates.get_template("report.html").render(
        outcome=outcome,
        run=run,
        today=today,
        run_name="The plan" if outcome.command == "plan" else "Watermaster",
        start=datetime.fromtimestamp(run.start, ZoneInfo(outcome.timezone)),
        decimals=decimals,
        caveat=caveat(len(run.violations), len(outcome.waived), bool(outcome.baseline_warnings)),
        shares=[share for share in saving_components(outcome) if round(share.amount, decimals)],
        trade_offs=trade_offs(outcome),
        charges=charge_rows(outcome),
        tank_rows=_tank_rows(outcome),
        comparisons=_comparisons(outcome),
        consumers=outcome.extra.get("consumers") or run.details.get("consumers") or [],
        ticks=axis.ticks(),
        groups=chart_groups(outcome, axis),
        bindings=binding_limits(outcome),
        assumptions=assumptions(outcome),
        version=version("watermaster"),
    )


def _tank_rows(outcome: Outcome) -> list[tuple[str, list[str]]]:
    """All tanks together, and then each: its mean storage and its water age, with today's before each."""
    runs = [outcome.today_storage, outcome.storage] if outcome.today else [outcome.storage]
    rows = [(named("Tank", tank), [run[tank] for run in runs]) for tank in outcome.storage]
    if len(rows) > 1:
        rows.insert(0, ("All tanks", [total for total in map(total_storage, runs) if total]))
    return [
        (
            name,
            [f"{figure(nan if use.mean_percent is None else use.mean_percent, 0)}%" for use in uses]
            + [age_in_words(use.water_age_hours) for use in uses],
        )
        for name, uses in rows
    ]


def _comparisons(outcome: Outcome) -> list[Comparison]:
    """The figures of both runs, leaving out those that are zero in both."""

    def starts(plan: Plan) -> float:
        intervals = (interval for pump in plan.trace.pump_flows for interval in running_intervals(plan.trace, pump))
        return sum(start > plan.trace.times[0] for start, _ in intervals)

    def lowest_pressure(plan: Plan) -> float:
        return 0.0 if plan.trace.lowest_pressure is None else float(plan.trace.lowest_pressure.min())

    rows: list[tuple[str, str, int | None, Callable[[Plan], float]]] = [
        ("Energy", "kWh", None, lambda plan: plan.bill.energy_kwh),
        ("Mean price paid", "per kWh", 3, lambda plan: mean_price(plan.bill)),
        ("Water pumped", "m³", None, lambda plan: pumped_m3(plan.trace)),
        ("Energy for each m³ pumped", "kWh", 3, lambda plan: plan.bill.energy_kwh / (pumped_m3(plan.trace) or inf)),
        ("Peak power", "kW", None, lambda plan: plan.bill.peak_kw),
        ("Water lost", "m³", None, lambda plan: plan.bill.leakage_m3),
        ("Change in stored water", "m³", 0, lambda plan: plan.bill.stored_m3),
        ("Pump starts", "", 0, starts),
        ("Lowest pressure at a customer", "m", 1, lowest_pressure),
    ]
    comparisons = []
    for name, unit, decimals, measure in rows:
        run, today = measure(outcome.run), measure(outcome.today) if outcome.today else None
        if run or today:
            places = decimals_for(max(abs(run), abs(today or 0))) if decimals is None else decimals
            before = None if today is None else figure(today, places)
            comparisons.append(Comparison(name, unit, figure(run, places), before))
    return comparisons
