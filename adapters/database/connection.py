"""Finding, reaching and migrating the database."""

import sqlite3
from functools import partial
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, func, make_url, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, ProgrammingError, SQLAlchemyError

from adapters.database.strict_json import json_text
from domain.errors import InputError
from domain.site.database import DatabaseSection

_FORMS = "write sqlite:///FILE or postgresql://USER@HOST/NAME"
_MIGRATION_LOCK = 0x5741544552
# Without these, a call to a host that has vanished hangs for a quarter of an hour.
_POSTGRES_TIMEOUTS = {"connect_timeout": "3", "tcp_user_timeout": "10000", "keepalives_idle": "5"}
_REFUSALS = ("authentication failed", "does not exist", "no password supplied", "pg_hba.conf")


def database_url(section: DatabaseSection, site_file: Path, given: str | None = None) -> URL:
    """The URL from the command line, else the site file's, else a SQLite file beside the site file."""
    text = given or section.url
    if text is None:
        return URL.create("sqlite", database=str(site_file.with_suffix(".db").resolve()))
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(f"the database URL cannot be read: {_FORMS}") from None  # it may hold a password
    if url.get_backend_name() in ("postgresql", "postgres"):
        if "@" in (url.host or ""):  # the rest of the password would show in every message
            raise InputError("the database URL has a second @: put the password in PGPASSWORD, or write its @ as %40")
        query = {**_POSTGRES_TIMEOUTS, "client_encoding": "utf8", **url.query}
        return url.set(drivername="postgresql+psycopg", query=query)
    if url.get_backend_name() != "sqlite":
        raise InputError(f'"{url.get_backend_name()}" databases are not supported: {_FORMS}')
    if not url.database or url.database == ":memory:":
        raise InputError(f"the database must outlive the service, so it needs a file: {_FORMS}")
    folder = Path() if given else site_file.parent
    return URL.create("sqlite", database=str((folder / url.database).resolve()))


def sqlite_file(url: URL) -> Path | None:
    return Path(url.database or "") if url.get_backend_name() == "sqlite" else None


def describe(url: URL) -> str:
    """The database's name for messages, with no secret in it."""
    return str(sqlite_file(url) or url.set(drivername="postgresql", query={}))


def explain(error: Exception) -> str:
    """The driver's own words, without the statement and its values."""
    return str(getattr(error, "orig", error)).strip().partition("\n")[0]


def connect(url: URL) -> Engine:
    create = partial(create_engine, url, hide_parameters=True, json_serializer=json_text)
    if not sqlite_file(url):
        return create(pool_pre_ping=True, pool_timeout=5)
    engine = create(connect_args={"timeout": 10})

    @event.listens_for(engine, "connect")
    def share_with_readers(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")

    return engine


def migrate(engine: Engine) -> None:
    """Bring the schema up to date, in one transaction.

    A fault that waiting will not cure raises `InputError`. A server that is away raises SQLAlchemy's own error.
    """
    config = Config()
    config.set_main_option("script_location", "migrations:")
    try:
        with engine.begin() as connection:
            if sqlite_file(engine.url):
                connection.exec_driver_sql("BEGIN IMMEDIATE")  # the driver begins no transaction for a CREATE
            else:
                connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except CommandError as error:
        raise InputError(f"{describe(engine.url)} was written by a newer Watermaster: {error}") from None
    except SQLAlchemyError as error:
        cause = explain(error)
        if sqlite_file(engine.url) or isinstance(error, ProgrammingError) or any(words in cause for words in _REFUSALS):
            raise InputError(f"cannot use the database {describe(engine.url)}: {cause}") from None
        raise


def insert_into(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that has ON CONFLICT, which both databases spell alike."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)
