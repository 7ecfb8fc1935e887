"""The `fewsense` command. Each command's file imports what it needs only when it runs."""

import io
import os
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer

from fewsense.cli.console import Command, Group, missing_package, prepare_short_job, show_warning, tell
from fewsense.errors import FewsenseError, InputError, Notice
from fewsense.version import __version__

_COMMANDS = (
    "start", "demo", "record", "fit", "select", "check", "replay", "run", "shadow", "simulate", "broker",
)  # fmt: skip
_SHORT_JOBS = ("fit", "select")


def _app(commands: Iterable[str]) -> typer.Typer:
    app = typer.Typer(cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    for name in commands:
        app.command(cls=Command)(getattr(import_module(f"{__name__}.{name}"), name))
    app.callback()(_root)
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command. `main` loads only the one that is asked for."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    app = globals()[name] = _app(_COMMANDS)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fewsense {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Pick the few sensors worth listening to, and estimate the rest live over MQTT."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name or an ε must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = show_warning
    warnings.simplefilter("default", Notice)
    # Otherwise pydantic reads the metadata of every installed package, in search of them.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "true")
    asked = [name for name in sys.argv[1:2] if name in _COMMANDS]
    if asked and asked[0] in _SHORT_JOBS:
        prepare_short_job()
    try:
        _app(asked or _COMMANDS)(prog_name="fewsense")
    except FewsenseError as error:
        tell(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:  # the lean install has only what a gateway needs
        tell(str(missing_package(error)))
        sys.exit(1)
