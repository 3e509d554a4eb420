"""A sweep's results: a row for each run, and their means by method and tariff."""

import csv
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from statistics import fmean
from typing import Self

from rich import box
from rich.table import Table
from rich.text import Text

from domain.clock import HOUR
from domain.errors import InputError
from domain.text import spreadsheet_text
from service.studies.outcome import Outcome
from service.studies.sweep.cases import Case


@dataclass(frozen=True)
class Row:
    """A run that did not finish has an `error`, and no figures."""

    method: str
    tariff: str
    seed: int
    cost: float | None = None
    baseline_cost: float | None = None
    saving_percent: float | None = None
    violations: int | None = None
    lowest_tank_percent: float | None = None  # of its range
    fallback_hours: float | None = None
    solve_seconds: float | None = None
    folder: str = ""
    first_violation: str = ""
    error: str = ""
    waived: str = ""  # in words
    warnings: str = ""

    @classmethod
    def of(cls, case: Case, outcome: Outcome) -> Self:
        run, planned = outcome.run, outcome.extra["hours_on_rung"].get("plan", 0.0)
        fills = (
            100 * (run.trace.tank_levels[tank.id].min() - tank.min_level) / (tank.max_level - tank.min_level)
            for tank in outcome.network.tanks
            if tank.max_level > tank.min_level
        )
        return cls(
            method=run.method,
            tariff=case.tariff,
            seed=case.seed,
            cost=run.bill.cost,
            baseline_cost=outcome.today.bill.cost if outcome.today else None,
            saving_percent=outcome.saving_percent,
            violations=len(run.violations),
            lowest_tank_percent=min(fills, default=None),
            fallback_hours=max(round((run.end - run.start) / HOUR - planned, 2), 0.0),
            solve_seconds=outcome.solve_seconds,
            folder=case.folder,
            first_violation=run.violations[0].message if run.violations else "",
            waived="; ".join(waiver.message for waiver in outcome.waived),
            warnings=" ".join(outcome.warnings),
        )


def write_rows(rows: Sequence[Row], path: Path) -> None:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(field.name for field in fields(Row))
            writer.writerows(map(_cell, astuple(row)) for row in rows)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def means_table(rows: Sequence[Row]) -> Table:
    table = Table("Method", "Tariff", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in ("Runs", "Cost", "Today", "Saved %", "Worst %", "Lowest tank %", "Broke a limit", "Waived one"):
        table.add_column(title, justify="right")
    for method, tariff in dict.fromkeys((row.method, row.tariff) for row in rows):
        group = [row for row in rows if (row.method, row.tariff) == (method, tariff)]
        done = [row for row in group if not row.error]
        costs, todays, savings, fills = (
            [value for row in done if (value := getattr(row, name)) is not None]
            for name in ("cost", "baseline_cost", "saving_percent", "lowest_tank_percent")
        )
        failed = " (limits not met)" if any(row.violations for row in done) else ""
        table.add_row(
            method,
            Text(tariff or "own"),
            str(len(done)) if len(done) == len(group) else f"{len(done)} of {len(group)}",
            *(f"{fmean(values):,.2f}" if values else "-" for values in (costs, todays)),
            f"{fmean(savings):.1f}{failed}" if savings else "-",
            *(f"{min(values):.1f}" if values else "-" for values in (savings, fills)),
            str(sum(bool(row.violations) for row in done)),
            str(sum(bool(row.waived) for row in done)),
        )
    return table


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.10g}"
    return spreadsheet_text(value) if isinstance(value, str) else value
