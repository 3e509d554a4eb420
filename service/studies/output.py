"""The files of `--out DIR`."""

import csv
import io
import json
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from domain.actuator import CLOSED, Actuator, Setpoint
from domain.arrays import Floats
from domain.clock import HOUR, iso
from domain.errors import InputError
from domain.plan import Plan
from domain.text import spreadsheet_text
from domain.units import unit_name, unit_size
from hydraulics.export import plan_inp
from hydraulics.export_check import export_mismatch
from hydraulics.network import LinkKind, Network
from service.report.page import render_report
from service.report.saving import saving_components
from service.studies.outcome import Outcome
from service.studies.rule_results import rules_json
from service.studies.storage import StorageUse, total_storage

_FILES = ("schedule.csv", "setpoints.csv", "summary.json", "prices.csv", "report.html", "plan.inp")


def prepare_folder(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Before a long run: make sure that its results can be written, and will replace none of its inputs."""
    for path in filter(Path.exists, inputs):
        if any((folder / name).exists() and (folder / name).samefile(path) for name in _FILES):
            raise InputError(f"--out {folder} would overwrite {path}, which is an input: choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None


def write_outcome(outcome: Outcome, folder: Path) -> Outcome:
    """Returns the outcome as it was written: with a further note, if plan.inp does not run as the plan does."""
    prepare_folder(folder, outcome.files)
    if outcome.command == "plan":
        outcome = _write_plan_inp(outcome, folder / "plan.inp")
    _write(folder / "schedule.csv", _csv(["seconds", "link", "setting"], _schedule_rows(outcome)))
    _write(
        folder / "setpoints.csv", _csv(["seconds", "time", "link", "kind", "setting", "unit"], _setpoint_rows(outcome))
    )
    _write(folder / "summary.json", summary_json(outcome))
    _write(folder / "prices.csv", _price_csv(outcome))
    _write(folder / "report.html", render_report(outcome))
    return outcome


def _write_plan_inp(outcome: Outcome, path: Path) -> Outcome:
    network, run = outcome.network, outcome.run
    speeds = outcome.replay.drive_speeds if outcome.replay else ()
    tariffs = {pump.id: outcome.prices.of(pump.id) for pump in network.pumps}
    text = plan_inp(network, outcome.actuators, run, speeds, tariffs, outcome.prices.peak)
    if mismatch := export_mismatch(network, text, run):
        note = f"In plain EPANET, plan.inp does not run as the plan does: {mismatch}."
        outcome = replace(outcome, run=replace(run, notes=(*run.notes, note)))
    _write(path, network.encode(text))
    return outcome


def summary_json(outcome: Outcome) -> str:
    return json.dumps(summary(outcome), indent=1, ensure_ascii=False, default=_plain) + "\n"


def summary(outcome: Outcome) -> dict[str, Any]:
    run, today, zone = outcome.run, outcome.today, outcome.timezone
    return {
        "waived": [asdict(waiver) for waiver in outcome.waived],
        "warnings": outcome.warnings,
        "cost": run.bill.cost,
        "baseline_cost": today.bill.cost if today else None,
        "saving_percent": outcome.saving_percent,
        "violations": [
            {**asdict(each), "time": iso(each.time, zone), "seconds": round(each.time - run.start)}
            for each in run.violations
        ],
        "solve_seconds": round(outcome.solve_seconds, 3),
        "name": outcome.name,
        "method": run.method,
        "start": iso(run.start, zone),
        "hours": (run.end - run.start) / HOUR,
        "end_rule": outcome.end_option,
        "no_baseline": outcome.no_baseline,
        "no_saving": outcome.no_saving,
        "actuators": [{"link": each.link, "kind": each.kind} for each in outcome.actuators],
        "bill": asdict(run.bill),
        "baseline_bill": asdict(today.bill) if today else None,
        "currency": outcome.prices.currency or None,
        "rules": rules_json(outcome.rules, zone),
        "saving_split": {part.key: part.amount for part in saving_components(outcome)} or None,
        "storage": _storage(outcome.storage),
        "baseline_storage": _storage(outcome.today_storage),
        "tanks": _tanks(run),
        "notes": [*outcome.notes, *run.notes],
        "details": dict(run.details),
        **outcome.extra,
    }


def needs_local_loop(network: Network, actuator: Actuator) -> bool:
    """Whether its setpoints are something that EPANET has no setting for: a pump's flow or head, or an opening."""
    is_pump = network.kind_of(actuator.link) == LinkKind.PUMP
    return actuator.kind == "opening" or (is_pump and actuator.kind in ("flow", "head"))


def timed_settings(outcome: Outcome) -> Iterator[tuple[int, Actuator, str]]:
    """Each setpoint's second, its actuator, and its setting in the default unit of that kind."""
    run = outcome.run
    actuators = {actuator.link: actuator for actuator in outcome.actuators}
    timed: dict[tuple[int, str], Setpoint] = {
        (max(round(point.time - run.start), 0), point.link): point for point in run.setpoints if point.time < run.end
    }
    for (second, link), point in timed.items():
        actuator, setting, kind = actuators.get(link, Actuator(link)), point.setting, outcome.network.kind_of(link)
        if setting == 0 and kind == LinkKind.PUMP:
            setting = CLOSED
        size = unit_size("flow" if kind == LinkKind.FCV else actuator.kind)
        yield second, actuator, setting if isinstance(setting, str) else f"{setting / size:.10g}"


def _schedule_rows(outcome: Outcome) -> Iterator[Sequence[object]]:
    for second, actuator, setting in timed_settings(outcome):
        if not needs_local_loop(outcome.network, actuator):
            yield second, actuator.link, setting  # programs read this file, so ids stay exact


def _setpoint_rows(outcome: Outcome) -> Iterator[Sequence[object]]:
    for second, actuator, setting in timed_settings(outcome):
        time = iso(outcome.run.start + second, outcome.timezone)
        unit = "" if setting.isalpha() else unit_name(actuator.kind, None)
        yield second, time, spreadsheet_text(actuator.link), actuator.kind, setting, unit


def price_table(outcome: Outcome) -> tuple[Floats, Floats]:
    """The prices of a run: a row for each hour, or each quarter where they change so often, and for any other change.

    Returns
    -------
    times : (rows,)
        Seconds since 1970, UTC.
    prices : (rows, 1 + pumps with a tariff of their own)
        Per kWh, with the common tariff first.
    """
    run, prices = outcome.run, outcome.prices
    columns = [prices.energy, *prices.by_pump.values()]
    changes = np.concatenate([column.changes(run.start, run.end) for column in columns])
    quarterly = np.count_nonzero((changes - run.start) % HOUR) > (run.end - run.start) / HOUR
    times = np.union1d(changes, np.arange(run.start, run.end, HOUR / 4 if quarterly else HOUR))
    return times, np.column_stack([column.at(times) for column in columns])


def _price_csv(outcome: Outcome) -> str:
    times, values = price_table(outcome)
    rows = (
        [iso(time, outcome.timezone), *(f"{price:.10g}" for price in row)]
        for time, row in zip(times, values, strict=True)
    )
    return _csv(["time", "price", *map(spreadsheet_text, outcome.prices.by_pump)], rows)


def _tanks(run: Plan) -> dict[str, dict[str, float]]:
    return {
        tank: {
            "start_m": np.round(levels[0], 4),
            "end_m": np.round(levels[-1], 4),
            "min_m": np.round(levels.min(), 4),
            "max_m": np.round(levels.max(), 4),
        }
        for tank, levels in run.trace.tank_levels.items()
    }


def _storage(by_tank: dict[str, StorageUse]) -> dict[str, Any] | None:
    def figures(use: StorageUse) -> dict[str, float | None]:
        named = {"mean_percent": use.mean_percent, "water_age_hours": use.water_age_hours}
        return {name: None if x is None or x == math.inf else round(x, 2) for name, x in named.items()}

    total = total_storage(by_tank)
    return {**figures(total), "tanks": {tank: figures(use) for tank, use in by_tank.items()}} if total else None


def _plain(value: Any) -> Any:
    return value.tolist()  # NumPy's numbers and arrays


def _csv(header: list[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def _write(path: Path, content: str | bytes) -> None:
    """Whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}") from None
