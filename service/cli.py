"""The `watermaster` command."""

import io
import os
import pkgutil
import sys
from importlib import import_module

import typer

from domain.errors import InputError
from service import commands

BAD_INPUT = 2


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(help="Runs a drinking-water network at least cost.")(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{module.name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=module.name)
        else:
            app.command(module.name)(command)
    return app


def main() -> None:
    # The matrices are small and the work is spread over processes, so BLAS threads only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(
            stream, io.TextIOWrapper
        ):  # Windows writes to files and pipes in a code page, which lacks letters
            stream.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="watermaster")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
