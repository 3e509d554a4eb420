from pathlib import Path
from typing import Annotated

import typer

from domain.errors import InputError


def command(
    network: Annotated[Path | None, typer.Argument(metavar="[NETWORK.inp]", help="The EPANET model.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The site file to write.")] = Path("site.toml"),
    no_network: Annotated[
        bool, typer.Option("--no-network", help="Write a site for plug-and-play, with no model.")
    ] = False,
    network_encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The model's, such as cp1250, cp1251 or gbk, if its ids show wrongly."),
    ] = None,
    timezone: Annotated[str | None, typer.Option(metavar="TZ", help="The site's. Default: this machine's.")] = None,
    tariff: Annotated[Path | None, typer.Option(metavar="FILE", help="A price file to use.")] = None,
    endpoint: Annotated[
        str | None, typer.Option(metavar="URL", help="The OPC UA server. Default: opc.tcp://127.0.0.1:4840.")
    ] = None,
    tags: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Real tags to match: CSV, xlsx or Ignition's JSON.")
    ] = None,
    namespace: Annotated[str, typer.Option(metavar="INDEX|URI", help="Of the bare names in --tags.")] = "2",
    browse: Annotated[
        str | None,
        typer.Option(
            metavar="URL|SITE", help="Match the tags of this server, or of the one that a site file logs in to."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented site file for a network."""
    from service.setup.init import Sources, write_site

    if (network is None) != no_network:
        raise InputError("name a network file, or give --no-network for a site that has no model")
    for line in write_site(
        Sources(network, timezone, tariff, endpoint, tags, namespace, browse, network_encoding), out, force
    ):
        typer.echo(line)
    practice = (
        f"`watermaster plant {out}` to practise on, and then " if network and not (tags or browse or endpoint) else ""
    )
    typer.echo(f"Next: {practice}`watermaster check {out}` and `watermaster serve {out}`.")
