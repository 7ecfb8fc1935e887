"""The `fewsense` command. Each command's file imports what it needs only when it runs."""

import io
import sys
import warnings
from typing import Annotated

import typer

from fewsense.cli.broker import broker
from fewsense.cli.check import check
from fewsense.cli.console import Command, Group, missing_package, show_warning, tell
from fewsense.cli.demo import demo
from fewsense.cli.fit import fit
from fewsense.cli.record import record
from fewsense.cli.replay import replay
from fewsense.cli.run import run
from fewsense.cli.select import select
from fewsense.cli.shadow import shadow
from fewsense.cli.simulate import simulate
from fewsense.cli.start import start
from fewsense.errors import FewsenseError, InputError, Notice
from fewsense.version import __version__

app = typer.Typer(cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (start, demo, record, fit, select, check, replay, run, shadow, simulate, broker):
    app.command(cls=Command)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fewsense {__version__}")
        raise typer.Exit


@app.callback()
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
    try:
        app(prog_name="fewsense")
    except FewsenseError as error:
        tell(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:  # the lean install has only what a gateway needs
        tell(str(missing_package(error)))
        sys.exit(1)
