from collections import Counter
from pathlib import Path
from typing import Annotated

import typer


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    offline: Annotated[bool, typer.Option("--offline", help="Do not connect to the OPC UA server.")] = False,
    watch: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How long to watch the tags report. Default: a few seconds.")
    ] = None,
) -> None:
    """Test a site's files, model, tags, units, write access and telemetry. Nothing is changed."""
    from rich.console import Console
    from rich.progress import Progress

    from domain.errors import InputError
    from service.setup.check import SiteCheck
    from service.studies.telemetry_flags import flag_seconds

    seconds = flag_seconds("--watch", watch)
    if seconds and offline:
        raise InputError("--watch needs the server, so leave out --offline")
    console = Console(stderr=True)
    if seconds:
        typer.echo(f"Watching the tags for {watch}. Ctrl-C ends the watch early, with what it has seen.", err=True)
    with Progress(console=console, transient=True, disable=not (seconds and console.is_terminal)) as progress:
        task = progress.add_task("Watching", total=1.0)
        check = SiteCheck(site, offline, seconds, lambda share: progress.update(task, completed=share))
    for note in check.notes:
        typer.echo(note)
    counts: Counter[str] = Counter()
    for weight, message in sorted(check.findings, key=lambda finding: finding[0]):
        typer.echo(f"{weight}: {message}")
        counts[weight] += 1
    found = ", ".join(f"{count} {weight}{'s' * (count > 1)}" for weight, count in counts.items())
    typer.echo(f"{site}: {found or 'no problems found'}{'; the tags were not checked' * offline}.")
    raise typer.Exit(check.exit_status)
