from pathlib import Path
from typing import Annotated

import typer

import watermaster
from service.studies.options import StudyOptions, with_study_options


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
    result = watermaster.plan(**vars(options), seed=seed, rounds=rounds, workers=workers, out=out, verbose=True)
    raise typer.Exit(1 if result.violations else 0)
