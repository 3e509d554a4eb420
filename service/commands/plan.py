import time
from pathlib import Path
from typing import Annotated

import typer

from service.studies.options import StudyOptions, with_study_options

_MOST_WORKERS = 4


@with_study_options
def command(
    options: StudyOptions,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the plan and its report.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For the search's random choices.")] = 0,
    rounds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Search for this many rounds: the same seed then gives the same plan."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=64, help="Processes to search with. Default: the cores, up to 4."),
    ] = None,
) -> None:
    """Plan the cheapest safe day, and prove it in EPANET."""
    began = time.monotonic()
    from controllers.worker_process import usable_cores
    from domain.problem import Effort
    from service.studies.output import verdict
    from service.studies.planning import plan_to_folder

    effort = Effort(rounds=rounds, seed=seed, workers=workers or min(usable_cores(), _MOST_WORKERS))
    outcome = plan_to_folder(options, effort, out, began, typer.echo)
    typer.echo("\n".join(verdict(outcome)), err=bool(outcome.run.violations))
    typer.echo(f"Written to {out}: see report.html.")
    raise typer.Exit(1 if outcome.run.violations else 0)
