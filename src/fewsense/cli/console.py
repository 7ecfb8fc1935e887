"""What every command shares: messages on standard error, progress, and the --json summary."""

import atexit
import gc
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from fewsense.errors import FewsenseError, InputError
from fewsense.progress import Progress, silent

# More than the imports of a command leave behind.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]


class _BareSwitches:
    """Some releases of typer show a switch as taking `<bool>`, which it does not."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class Command(_BareSwitches, TyperCommand):
    pass


class Group(_BareSwitches, TyperGroup):
    pass


def missing_package(error: ImportError) -> FewsenseError:
    """What to say when the gateway's install meets a command that needs the whole."""
    package = (error.name or "a package").partition(".")[0]
    return FewsenseError(
        f"This needs {package}, which is not installed. The gateway's install has only what run, check and "
        "record need. For every command, run `pip install .` in fewsense's checkout."
    )


def panel_option(panel: str | None, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    tell(f"Note: {message}")


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(_strict(summary), allow_nan=False), flush=True)


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def prepare_short_job() -> None:
    """Call before numpy is imported. BLAS threads would only spin on matrices this small.

    Nor is there much garbage among the modules, which take a tenth of a small job to search again and again.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def check_outputs(*outputs: Path | None, inputs: tuple[Path, ...] = ()) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace another file in use."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Give the name of a file to write.")
        if not path.resolve().parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already uses that file. Write to another.")
        taken.add(path.resolve())


@contextmanager
def progress() -> Iterator[Progress]:
    """Yield report(what, fraction done or None), which draws a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Bar(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda what, fraction: bar.update(
            task, description=what, completed=fraction or 0, total=None if fraction is None else 1
        )
