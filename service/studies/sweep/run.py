"""Running a sweep."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import chain, islice
from pathlib import Path

from rich.console import Console

from domain.errors import InputError
from service.studies.outcome import Outcome
from service.studies.output import prepare_folder, write_outcome
from service.studies.simulation.run import prepare, run_study
from service.studies.study import Study
from service.studies.sweep.cases import Case
from service.studies.sweep.executors import open_executor
from service.studies.sweep.table import Row, means_table, write_rows
from service.studies.terminal import Terminal

TABLE = "study.csv"


def run_sweep(
    cases: Sequence[Case], folder: Path | None, workers: int | None, scheduler: str | None, terminal: Terminal
) -> tuple[list[Row], list[str]]:
    """Run every case. Returns a row for each, and notes on how the inputs were read.

    With a folder, each run's files go into a folder of its own and the table grows as runs end, so stopping loses none
    of them. Inputs are read here and travel with each run, so a cluster needs no shared disk.
    """
    # The first seed has every method and tariff, so bad input shows before anything runs.
    first = [prepare(case.scenario) for case in cases if case.seed == cases[0].seed]
    if folder:
        _prepare_folders(folder, cases, {file for study in first for file in study.files})
    notes = list(dict.fromkeys(note for study in first for note in study.notes))
    for note in notes:
        terminal.say(note)
    terminal.say(f"Runs: {len(cases)}, with seeds {cases[0].seed} to {cases[-1].seed}.")
    studies = chain(first, (prepare(case.scenario) for case in cases[len(first) :]))
    rows: dict[int, Row] = {}
    with (
        open_executor(len(cases), workers, scheduler, terminal.say) as (executor, slots),
        terminal.progress() as progress,
    ):
        ended = _as_completed(executor, slots, zip(range(len(cases)), cases, studies, strict=True))
        for number, result in progress.track(ended, len(cases), description="Simulating"):
            case, variant = cases[number], number % len(first)
            place = variant * len(cases) + number  # each method and tariff has its seeds together
            if isinstance(result, Outcome):
                if folder:
                    write_outcome(result, folder / case.folder)
                rows[place] = Row.of(case, result)
            else:
                rows[place] = Row(first[variant].installation.site.control.method, case.tariff, case.seed, error=result)
            table = [rows[key] for key in sorted(rows)]
            if folder:
                write_rows(table, folder / TABLE)
    _conclude(table, folder, terminal)
    return table, notes


def _prepare_folders(folder: Path, cases: Sequence[Case], inputs: set[Path]) -> None:
    prepare_folder(folder)
    if (folder / TABLE).exists() and any((folder / TABLE).samefile(file) for file in inputs):
        raise InputError(f"--out {folder} would overwrite {folder / TABLE}, which is an input: choose another folder")
    for case in cases:
        if (folder / case.folder).exists():
            prepare_folder(folder / case.folder, inputs)


def _conclude(rows: Sequence[Row], folder: Path | None, terminal: Terminal) -> None:
    failures = list(dict.fromkeys(f"{row.method} did not finish: {row.error}" for row in rows if row.error))
    if all(row.error for row in rows):
        raise InputError("\n".join(failures))
    if excused := [row for row in rows if row.waived]:
        terminal.say(f"Waived in {len(excused)} of {len(rows)} runs. In {excused[0].folder}: {excused[0].waived}.")
    if warned := next((row for row in rows if row.warnings), None):
        terminal.say(f"Warning for {warned.folder}: {warned.warnings}")
    if terminal.verbose:
        Console(width=None if sys.stdout.isatty() else 200).print(means_table(rows))
    broken = [f"{row.folder} does not meet the limits: {row.first_violation}" for row in rows if row.violations]
    for line in (*failures, *broken):
        terminal.say(line, error=True)
    if folder:
        terminal.say(f"Written to {folder}: see {TABLE}, and a folder for each run.")


def _as_completed(
    executor: Executor, slots: int, runs: Iterable[tuple[int, Case, Study]]
) -> Iterator[tuple[int, Outcome | str]]:
    """Each run's number, with its outcome or why there is none. Only a few wait at a time, to spare memory."""
    waiting = iter(runs)
    running: dict[Future[Outcome], int] = {}
    while True:
        for number, case, study in islice(waiting, 2 * slots - len(running)):
            try:
                future = executor.submit(run_study, study, case.scenario)
            except BrokenExecutor as error:
                future = Future()
                future.set_exception(error)
            running[future] = number
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), _result(future)


def _result(future: Future[Outcome]) -> Outcome | str:
    try:
        return future.result()
    except InputError as error:
        return str(error)
    except Exception as error:  # one run's failure, or a lost worker, must not cost the other runs
        return f"{type(error).__name__}: {error}"
