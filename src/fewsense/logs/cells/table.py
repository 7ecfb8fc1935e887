"""What the stages of the reader hand each other: the user's options, and a table of cells."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.arrays import Indices, Mask
from fewsense.errors import InputError, did_you_mean
from fewsense.text import listing

MOST_BYTES = 2**30
MOST_CELLS = 100_000_000
MOST_STEPS = 10_000_000
MOST_COLUMNS = 100_000
SPLIT_IT = "Keep a shorter stretch of time, or fewer sensors."

Moment = str | float | date

Cells = Any
"""One column, as a pyarrow array of text, which may be coded, float64 or timestamps."""


class NoReadings(InputError):
    """A file is empty, or only text. Among many files that is no reason to stop."""


@dataclass(frozen=True)
class Options:
    """The keywords of `read_log`, which are the flags of the commands."""

    dt: float | None = None
    time_column: str | None = None
    sensor_column: str | None = None
    value_column: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    missing: Sequence[str | float] | None = None
    sheet: str | None = None
    skip_empty_rows: bool = False
    on_change: bool | None = None
    good: Sequence[str | float] = ()
    keep: str | Sequence[str] = ()
    files: str | None = None
    angle: Sequence[str] = ()
    since: Moment | None = None
    until: Moment | None = None
    most_readings: int | None = None
    """A recorded log or a database with more than this is read in stretches."""
    expected: Collection[str] = ()
    """Names known to be sensors, which helps to find the header and the form."""

    def __post_init__(self) -> None:
        if self.dt is not None and not 0 < self.dt < np.inf:
            raise InputError(f"--dt is {self.dt:g}, but must be a number of seconds above zero.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}, but must be '.' or ','.")
        if self.header_line is not None and self.header_line < 0:
            raise InputError("--header-line must be the number of a line, or 0 for no header.")
        if self.files not in (None, "stations", "periods"):
            raise InputError(f"--files is {self.files!r}, but must be stations or periods.")


class Known(NamedTuple):
    """What a log states of one sensor."""

    unit: str = ""
    device: str = ""
    on_change: bool | None = None
    left_out: str = ""


@dataclass(frozen=True)
class Layout:
    """What a known form says of its columns. None is left to the general rules, and flags come first."""

    time: list[int] | None = None
    keys: list[int] | None = None
    """The columns that together name a row's sensor; empty in wide form."""
    values: dict[int, str] | None = None
    """In long form, the columns of readings, each with what it adds to the name."""
    joint: str = "."
    time_format: str | None = None
    on_change: bool | None = None
    codes: dict[int, float] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)
    known: dict[str, Known] = field(default_factory=dict)
    stretches: tuple[float, ...] = ()
    """If only these were read of the log: the start and the end of each, in turn."""


@dataclass(frozen=True)
class Table:
    names: list[str]
    """One for each column; empty where the file gives none."""
    columns: list[Cells]
    lines: Indices
    """Where each row stands in the file, counted from 1."""
    delimiter: str = ""
    units: list[str] = field(default_factory=list)
    """One for each column, if a row of the header gives them."""
    layout: Layout = field(default_factory=Layout)
    files: list[str] = field(default_factory=list)
    file_of_row: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """Once tables are stacked, which of `files` each row is from."""

    def take(self, rows: Mask | slice) -> "Table":
        columns = [cells[rows] if isinstance(rows, slice) else cells.filter(rows) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def only(self, columns: Sequence[int]) -> "Table":
        return replace(
            self, names=[self.names[j] for j in columns], columns=[self.columns[j] for j in columns]
        )

    def with_column(self, column: int, cells: Cells) -> "Table":
        return replace(self, columns=[*self.columns[:column], cells, *self.columns[column + 1 :]])

    def shape_text(self) -> str:
        """Equal for tables that can be stacked."""
        return repr(
            (self.names, [str(cells.type) for cells in self.columns], self.delimiter, self.units, self.layout)
        )

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column + 1)

    def place(self, row: int) -> str:
        file = f" of {PurePath(self.files[self.file_of_row[row]]).name}" if len(self.files) > 1 else ""
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}{file}"

    def cell(self, row: int, column: int) -> str:
        return repr(str(self.columns[column][int(row)].as_py())[:60])

    def find(self, flag: str, wanted: str) -> list[int]:
        """The columns that a flag names: by name or by position from 1, several joined by commas."""
        wanted = clean_name(wanted)
        found = []
        for part in [wanted] if wanted in self.names else map(str.strip, wanted.split(",")):
            alike = [i for i, name in enumerate(self.names) if name.casefold() == part.casefold()]
            if part in self.names or len(alike) == 1:
                found.append(self.names.index(part) if part in self.names else alike[0])
            elif part.isdecimal() and 1 <= int(part) <= len(self.names):
                found.append(int(part) - 1)
            else:
                known = f"The columns are {listing(self.names)}."
                if not any(self.names):
                    known = f"The log has no header, so give a position from 1 to {len(self.names)}."
                hint = did_you_mean(part, self.names)
                raise InputError(f"{flag} names {part!r}, but there is no such column.{hint} {known}")
        return found


def stacked(tables: Sequence[Table]) -> Table:
    """Tables with the same columns, one below the other."""
    files = {
        file: at for at, file in enumerate(dict.fromkeys(file for table in tables for file in table.files))
    }
    origins = []
    for table in tables:
        own = np.array([files[file] for file in table.files] or [0], dtype=np.intp)
        origins.append(own[table.file_of_row] if len(own) > 1 else np.broadcast_to(own, len(table.lines)))
    check_size(sum(map(len, origins)), len(tables[0].columns))
    columns = zip(*(table.columns for table in tables), strict=True)
    return replace(
        tables[0],
        columns=[pa.concat_arrays(pieces) if len(pieces) > 1 else pieces[0] for pieces in columns],
        lines=np.concatenate([table.lines for table in tables]),
        files=list(files),
        file_of_row=np.concatenate(origins),
    )


def clean_name(name: object) -> str:
    text = unicodedata.normalize("NFC", str(name)).replace("\u00a0", " ").strip("\0\ufeff\u200b").strip()
    # Two ways of keeping a spreadsheet's hands off a name: ="007", and '=name as `replay` writes it.
    return re.sub(r"""^="(.*)"$|^'(?=[-=+@])""", r"\1", text)


def names_in(given: str | Sequence[str]) -> list[str]:
    """The names in a flag: a text with commas between them, or a list of them as they stand."""
    names = given.split(",") if isinstance(given, str) else given
    return list(dict.fromkeys(filter(None, map(clean_name, names))))


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_string(cells.type))


def as_text(cells: Cells) -> Cells:
    return cells if is_text(cells) else pc.fill_null(pc.cast(cells, pa.string()), "")


def as_mask(flags: Cells) -> Mask:
    return np.asarray(flags.to_numpy(zero_copy_only=False), dtype=bool)


def distinct(cells: Cells) -> tuple[list[str], Indices]:
    """The different texts in a column, and which of them each row holds."""
    coded = cells if pa.types.is_dictionary(cells.type) else pc.dictionary_encode(as_text(cells))
    return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.intp)


def check_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"the log has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Each sensor must be a column and each time a row."
        )
    if rows * columns > MOST_CELLS:
        raise InputError(f"the log has more than {MOST_CELLS:,} cells, which is the limit. {SPLIT_IT}")
