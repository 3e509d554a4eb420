"""What a study prints while it runs."""

from dataclasses import dataclass
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import Progress, ProgressColumn

from service.studies.outcome import Outcome
from service.studies.verdict import verdict


@dataclass(frozen=True)
class Terminal:
    """It prints nothing unless it is verbose."""

    verbose: bool

    def say(self, line: str, error: bool = False) -> None:
        if self.verbose:
            typer.echo(line, err=error)

    def progress(self, *columns: ProgressColumn) -> Progress:
        """A progress display on standard error, which shows only on a terminal."""
        console = Console(stderr=True, quiet=not self.verbose)
        return Progress(*columns, console=console, transient=True, disable=not (self.verbose and console.is_terminal))

    def conclude(self, outcome: Outcome, folder: Path | None) -> None:
        self.say("\n".join(verdict(outcome)), error=bool(outcome.run.violations))
        if folder:
            self.say(f"Written to {folder}: see report.html.")
