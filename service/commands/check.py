from collections import Counter
from pathlib import Path
from typing import Annotated

import typer


def command(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    offline: Annotated[bool, typer.Option("--offline", help="Do not connect to the OPC UA server.")] = False,
) -> None:
    """Test a site's files, model, tags, units and write access. Nothing is changed."""
    from service.setup.check import SiteCheck

    check = SiteCheck(site, offline)
    for note in check.notes:
        typer.echo(note)
    counts: Counter[str] = Counter()
    for weight, message in sorted(check.findings, key=lambda finding: finding[0]):
        typer.echo(f"{weight}: {message}")
        counts[weight] += 1
    found = ", ".join(f"{count} {weight}{'s' * (count > 1)}" for weight, count in counts.items())
    typer.echo(f"{site}: {found or 'no problems found'}{'; the tags were not checked' * offline}.")
    raise typer.Exit(check.exit_status)
