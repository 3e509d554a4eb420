"""`watermaster token`"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from domain.errors import InputError
from domain.roles import Role

if TYPE_CHECKING:
    from adapters.database.tokens import Tokens

command = typer.Typer(help="Make, list and revoke the API's tokens.", no_args_is_help=True, rich_markup_mode=None)

SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="Whose it is. The audit trail shows this name.")]
Database = Annotated[str | None, typer.Option(metavar="URL", help="As given to `serve`.")]


@command.command()
def create(
    site: SiteFile,
    name: Name,
    role: Annotated[
        Role, typer.Option(help="A viewer reads, an aggregator also posts demand response, an operator commands.")
    ] = "viewer",
    days: Annotated[int | None, typer.Option(min=1, max=36500, help="How long it lasts. [default: for ever]")] = None,
    database: Database = None,
) -> None:
    """Make a token and print it, this once. A running service accepts it at once."""
    from domain.clock import DAY

    with _tokens(site, database) as tokens:
        print(tokens.create(name, role, _who(), days and days * DAY))
    print(f'Made the {role} token "{name}". Keep it now: only its hash is stored.', file=sys.stderr)


@command.command("list")
def list_tokens(site: SiteFile, database: Database = None) -> None:
    """Show each token's name, role and dates."""
    from domain.clock import iso

    with _tokens(site, database) as tokens:
        for token in tokens.refresh():
            expires = f"expires {iso(token.expires)}" if token.expires else "never expires"
            print(token.name, token.role, f"made {iso(token.created)}", expires, sep="\t")


@command.command()
def revoke(site: SiteFile, name: Name, database: Database = None) -> None:
    """End a token. A running service refuses it at once."""
    with _tokens(site, database) as tokens:
        tokens.revoke(name, _who())
    print(f'Revoked the token "{name}".', file=sys.stderr)


@contextmanager
def _tokens(site: Path, database: str | None) -> Iterator["Tokens"]:
    from sqlalchemy.exc import SQLAlchemyError

    from adapters.database.connection import connect, database_url, describe, explain, migrate
    from adapters.database.tokens import Tokens
    from adapters.site_file import load_site

    engine = connect(database_url(load_site(site).database, site, database))
    try:
        migrate(engine)
        yield Tokens(engine)
    except SQLAlchemyError as error:
        raise InputError(f"cannot reach the database {describe(engine.url)}: {explain(error)}") from None
    finally:
        engine.dispose()


def _who() -> str:
    import getpass

    try:
        return f"{getpass.getuser()} (command line)"
    except (KeyError, OSError):  # a container's user may have no name
        return "command line"
