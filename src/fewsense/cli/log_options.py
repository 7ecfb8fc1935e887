"""The flags that say how to read a log, shared by `fit`, `replay` and `simulate --log`.

@with_log_options
def command(log: Path, *, log_flags: LogFlags) -> None:
    read_log(log, **log_flags)
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

LogFlags = dict[str, Any]
"""The flags that were given, as keywords for `read_log`."""

_PANEL = "Reading the log (only where it is not plain)"
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "time_column": (str, "C", "Name or position of the time column; 'date,time' joins two; or none."),
    "sensor_column": (str, "C", "In long form, the column that names the sensor; or none."),
    "value_column": (str, "C", "In long form, the column of readings; commas take several."),
    "day_first": (bool, None, "Whether 01/02/2024 is in February or in January."),
    "time_format": (str, "F", "s, ms, us, ns, min, h, d, year, excel, step, or a pattern like %d.%m.%Y."),
    "timezone": (str, "ZONE", "The zone of times that state none, such as Europe/Paris."),
    "decimal": (str, "MARK", "The decimal mark: a point or a comma."),
    "delimiter": (str, "D", "What separates cells: one character, tab or space."),
    "encoding": (str, "NAME", "The code page of a file that is not Unicode, such as cp1250."),
    "header_line": (int, "N", "The line that holds the names; 0 if there is none."),
    "missing": (list[str], "MARKER", "A word or number that means no reading. May be repeated."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
    "skip_empty_rows": (bool, None, "In a log without times, a row of empty cells is not a step."),
    "on_change": (bool, None, "Whether sensors report only on change, so that each value holds."),
    "good": (list[str], "MARK", "What a quality column holds for a good reading. May be repeated."),
    "keep": (str, "A,B", "Sensors that were taken for counters, dates or diagnostics."),
    "angle": (list[str], "PATTERN", "Sensors that wrap round, such as '*dir'; or none. May be repeated."),
    "since": (str, "TIME", "Leave out what is earlier, such as 2031-03-14 or '2031-03-14 06:00'."),
    "until": (str, "TIME", "Leave out this time and what is later."),
    "files": (str, "HOW", "Whether several files are stations side by side, or periods of one log."),
}
_PAIRS = {"day_first": "--day-first/--month-first", "on_change": "--on-change/--periodic"}


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the log flags in place of the command's `log_flags` parameter."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: value for name in _FLAGS if (value := arguments.pop(name, None)) is not None}
        command(**arguments, log_flags=given)

    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "log_flags"]
    for name, (kind, metavar, text) in _FLAGS.items():
        spelling = _PAIRS.get(name, f"--{name.replace('_', '-')}")
        option = typer.Option(
            spelling, metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False
        )
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
            )
        )
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
