"""A simulation from the command line, with a progress bar."""

from collections.abc import Callable
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from service.studies.outcome import Outcome
from service.studies.output import prepare_folder, write_outcome
from service.studies.simulation.run import prepare, run_study
from service.studies.simulation.scenario import Scenario


def simulate_to_folder(scenario: Scenario, folder: Path, say: Callable[[str], None]) -> Outcome:
    study = prepare(scenario)
    prepare_folder(folder, study.files)
    for note in study.notes:
        say(note)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Simulating", total=1.0)
        outcome = run_study(study, scenario, lambda share: progress.update(task, completed=share))
    write_outcome(outcome, folder)
    return outcome
