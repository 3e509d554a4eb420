"""A back-test from its files to its results."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, as_completed
from pathlib import Path

from domain.clock import iso
from domain.errors import InputError
from domain.text import counted
from service.control.records.baseline_file import EARLIER_OPERATION
from service.control.records.fitted_baseline import EarlierOperation, fit_baseline
from service.studies.backtest.part import BacktestPart, run_part
from service.studies.backtest.preparation import BacktestRequest, PreparedBacktest, files_read, prepare_backtest
from service.studies.backtest.result import BacktestOutcome, backtest_outcome
from service.studies.calibration.run import open_history
from service.studies.outcome import Outcome
from service.studies.output import prepare_folder, write_outcome
from service.studies.sweep.executors import open_executor
from service.studies.terminal import Terminal

BASELINE_FILE = "baseline.json"
_BASELINE_COVERAGE = 0.95  # of a day, for it to count towards the baseline


def run_backtest(
    request: BacktestRequest, folder: Path | None, workers: int | None, scheduler: str | None, terminal: Terminal
) -> BacktestOutcome:
    """It writes the files if there is a folder. Raises `InputError`."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers counts local processes, so it cannot go with --scheduler")
    terminal.say(f"Reading {request.history.name}.")
    history = open_history(request.site, request.history, request.date_format)
    if folder:
        inputs = (*files_read(request, history), history.installation.site.savings.baseline)
        prepare_folder(folder, filter(None, inputs))
        if (own := folder / BASELINE_FILE).exists() and any(f and f.exists() and own.samefile(f) for f in inputs):
            raise InputError(f"--out {folder} would overwrite {own}, which the site uses: choose another folder")
    terminal.say(f"Calibrating {history.network.name}, and replaying the record.")
    with terminal.progress() as progress:
        task = progress.add_task("Calibrating", total=1.0)
        prepared = prepare_backtest(request, history, lambda share: progress.update(task, completed=share))
    for note in prepared.study.notes:
        terminal.say(note)
    if folder:
        _write_baseline(prepared, folder / BASELINE_FILE, terminal)
    since = iso(prepared.study.problem.start, prepared.study.problem.timezone)
    days, parts = counted(len(prepared.days), "day"), counted(len(prepared.parts), "part")
    terminal.say(f"Running the closed loop over {days} from {since}, in {parts}.")
    outcome = backtest_outcome(prepared, _run_parts(prepared.parts, workers, scheduler, terminal))
    if folder:
        write_outcome(outcome, folder)
    terminal.conclude(outcome, folder)
    return outcome


def _write_baseline(prepared: PreparedBacktest, path: Path, terminal: Terminal) -> None:
    """The recorded operation, for the service to measure its saving against."""
    network, problem, earlier = prepared.study.network, prepared.study.problem, EarlierOperation()
    for run in (day.measured for day in prepared.days if day.coverage >= _BASELINE_COVERAGE):
        stored = network.stored(run.tank_levels[-1]) - network.stored(run.tank_levels[0])
        earlier.add(network, run, stored, problem.prices, problem.timezone)
    try:
        if fitted := fit_baseline(earlier, "history"):
            path.write_bytes(EARLIER_OPERATION.dump_json(earlier, indent=1))
            terminal.say(
                f"{path.name} holds {len(fitted.days)} days of your own operation, for `[savings] baseline`. "
                f"It predicts a day's energy within {fitted.cv_rmse:.1%}."
            )
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _run_parts(
    parts: Sequence[BacktestPart], workers: int | None, scheduler: str | None, terminal: Terminal
) -> list[Outcome]:
    with terminal.progress() as progress:
        task = progress.add_task("Simulating", total=len(parts))
        if scheduler is None and (workers == 1 or len(parts) == 1):
            return [
                run_part(part, lambda share, done=done: progress.update(task, completed=done + share))  # type: ignore[misc]
                for done, part in enumerate(parts)
            ]
        with open_executor(len(parts), workers, scheduler, terminal.say) as (executor, _):
            try:
                futures = [executor.submit(run_part, part) for part in parts]
                for done, future in enumerate(as_completed(futures), 1):
                    future.result()
                    progress.advance(task)
                    if progress.disable:
                        terminal.say(f"{done} of {len(parts)} parts done.", error=True)
            except BrokenExecutor:
                raise InputError("a worker process was lost, perhaps for lack of memory: try fewer --workers") from None
            return [future.result() for future in futures]
