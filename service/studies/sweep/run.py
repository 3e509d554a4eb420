"""Running a sweep, from the command line."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import chain, islice
from pathlib import Path

from rich.console import Console
from rich.progress import track

from domain.errors import InputError
from service.studies.outcome import Outcome
from service.studies.output import prepare_folder, write_outcome
from service.studies.simulation.run import prepare, run_study
from service.studies.study import Study
from service.studies.sweep.cases import Case
from service.studies.sweep.executors import open_executor
from service.studies.sweep.table import Row, means_table, write_rows

TABLE = "study.csv"


def sweep_to_folder(
    cases: Sequence[Case], folder: Path, workers: int | None, scheduler: str | None, say: Callable[[str], None]
) -> int:
    """Each run's files go into a folder of its own, and the table grows as runs end, so stopping loses none of them.

    Inputs are read here and travel with each run, so a cluster needs no shared disk. Returns the exit status.
    """
    # The first seed has every method and tariff, so bad input shows before anything runs.
    first = [prepare(case.scenario) for case in cases if case.seed == cases[0].seed]
    inputs = {file for study in first for file in study.files}
    prepare_folder(folder)
    if (folder / TABLE).exists() and any((folder / TABLE).samefile(file) for file in inputs):
        raise InputError(f"--out {folder} would overwrite {folder / TABLE}, which is an input: choose another folder")
    for case in cases:
        if (folder / case.folder).exists():
            prepare_folder(folder / case.folder, inputs)
    for note in dict.fromkeys(note for study in first for note in study.notes):
        say(note)
    say(f"Runs: {len(cases)}, with seeds {cases[0].seed} to {cases[-1].seed}.")
    studies = chain(first, (prepare(case.scenario) for case in cases[len(first) :]))
    rows: dict[int, Row] = {}
    errors = Console(stderr=True)
    with open_executor(len(cases), workers, scheduler, say) as (executor, slots):
        ended = _as_they_end(executor, slots, zip(range(len(cases)), cases, studies, strict=True))
        quiet = not errors.is_terminal
        for number, result in track(ended, "Simulating", len(cases), console=errors, transient=True, disable=quiet):
            case, variant = cases[number], number % len(first)
            place = variant * len(cases) + number  # each method and tariff has its seeds together
            if isinstance(result, Outcome):
                write_outcome(result, folder / case.folder)
                rows[place] = Row.of(case, result)
            else:
                rows[place] = Row(first[variant].installation.site.control.method, case.tariff, case.seed, error=result)
            write_rows(table := [rows[key] for key in sorted(rows)], folder / TABLE)
    return _conclude(table, folder, say)


def _conclude(rows: Sequence[Row], folder: Path, say: Callable[[str], None]) -> int:
    failures = list(dict.fromkeys(f"{row.method} did not finish: {row.error}" for row in rows if row.error))
    if all(row.error for row in rows):
        raise InputError("\n".join(failures))
    Console(width=None if sys.stdout.isatty() else 200).print(means_table(rows))
    broken = [f"{row.folder} does not meet the limits: {row.first_violation}" for row in rows if row.violations]
    for line in (*failures, *broken):
        print(line, file=sys.stderr)
    say(f"Written to {folder}: see {TABLE}, and a folder for each run.")
    return 1 if failures or broken else 0


def _as_they_end(
    executor: Executor, slots: int, runs: Iterable[tuple[int, Case, Study]]
) -> Iterator[tuple[int, Outcome | str]]:
    """Each run's number, with its outcome or why there is none. Only a few wait at a time, to spare memory."""
    waiting = iter(runs)
    going: dict[Future[Outcome], int] = {}
    while True:
        for number, case, study in islice(waiting, 2 * slots - len(going)):
            try:
                future = executor.submit(run_study, study, case.scenario)
            except BrokenExecutor as error:
                future = Future()
                future.set_exception(error)
            going[future] = number
        if not going:
            return
        for future in wait(going, return_when=FIRST_COMPLETED).done:
            yield going.pop(future), _result(future)


def _result(future: Future[Outcome]) -> Outcome | str:
    try:
        return future.result()
    except InputError as error:
        return str(error)
    except Exception as error:  # one run's failure, or a lost worker, must not cost the other runs
        return f"{type(error).__name__}: {error}"
