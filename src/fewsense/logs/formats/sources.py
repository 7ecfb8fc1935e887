"""From files, a DataFrame or an array to tables. A file's kind is told by its content, not by its name."""

import datetime
import io
import os
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.arrays import Floats
from fewsense.errors import InputError, Notice, blaming, did_you_mean, notice
from fewsense.logs.cells.table import MOST_BYTES, Cells, NoReadings, Options, Table, check_size, clean_name
from fewsense.logs.formats.databases import is_database, read_database
from fewsense.logs.formats.delimited import read_delimited
from fewsense.logs.formats.exports import explained, tables_of
from fewsense.logs.formats.files import TOO_LARGE, Files
from fewsense.logs.formats.header import Kind, Row, kind_of
from fewsense.logs.formats.recorded_stream import recorded_stream
from fewsense.logs.formats.streams import table_of
from fewsense.text import listing

_KINDS = "Save the log as CSV, gzipped CSV, .xlsx or .parquet."
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one locked by a password",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"\x93NUMPY": "a NumPy file",
    b"7z\xbc\xaf": "packed with 7-Zip",
    b"TDSm": "a TDMS file",
    b'"TOB': "a binary file from a Campbell logger",
    b"SQLite format": "an SQLite database, which is read only unpacked and named by itself",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"%PDF": "a PDF",
}


def sole(source: Any) -> Any:
    """A list of one path as that path, so that messages can name it."""
    return source[0] if _are_paths(source) and len(source) == 1 else source


def _are_paths(source: Any) -> bool:
    return (
        isinstance(source, list | tuple)
        and bool(source)
        and all(isinstance(s, str | os.PathLike) for s in source)
    )


def read_tables(source: Any, options: Options) -> list[Table]:
    paths = [source] if isinstance(source, str | os.PathLike) else source
    return _from_files(paths, options) if _are_paths(paths) else [read_table(source, options)]


def read_table(source: Any, options: Options) -> Table:
    """The table of a DataFrame or an array, or the first in a file."""
    if isinstance(source, str | os.PathLike):
        return _from_files([source], options)[0]
    if hasattr(source, "reset_index"):
        return explained(_from_frame(source))
    if hasattr(source, "__arrow_c_stream__"):
        return _from_arrow(pa.table(source))
    try:
        values: Floats = np.ma.filled(np.ma.asarray(source, dtype=float), np.nan)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            "a log is a file's path, a list of paths, a DataFrame, "
            "or an array of numbers with one row per step."
        )
    values = values.reshape(len(values), -1)
    check_size(*values.shape)
    columns = [pa.array(column, from_pandas=True) for column in values.T]
    return Table([""] * len(columns), columns, np.arange(1, len(values) + 1))


def _from_files(paths: list[Any], options: Options) -> list[Table]:
    databases = [Path(path) for path in paths if is_database(Path(path))]
    paths = [Path(path) for path in paths if Path(path) not in databases]
    tables: list[Table] = []
    for path in databases:
        with blaming(path):
            tables.append(replace(read_database(path, options), files=[str(path)]))
    if paths and options.files != "stations" and (stream := recorded_stream(paths)):
        return [*tables, replace(table_of(stream, options), files=[str(paths[0])])]
    unread: dict[str, InputError] = {}
    suffixes: Counter[str] = Counter()
    for file in Files(MOST_BYTES).read(paths):
        try:
            with blaming(file.name):
                tables += [replace(table, files=[file.name]) for table in _from_bytes(file.raw, options)]
            suffixes[PurePath(file.name).suffix] += 1
        except InputError as error:
            if file.asked_for:
                raise
            unread[file.name] = error
    # Other things lie in folders too, but a file like those that were read is a log that is broken.
    for name, refusal in unread.items():
        if not tables or (suffixes[PurePath(name).suffix] and not isinstance(refusal.__cause__, NoReadings)):
            raise refusal
    if unread:
        notice(f"Left out {listing([PurePath(name).name for name in unread], 3)}, with no readings.")
    if not tables:
        raise InputError("there are no logs in it.")
    return tables


def _from_bytes(raw: bytes, options: Options) -> list[Table]:
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\0" in raw[:4096]):
        return [_from_parquet(raw)]
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, options)
    for mark, kind in _OTHER_FILES.items():
        if raw.startswith(mark) and b"\0" in raw[:4096]:
            raise InputError(f"this is {kind}. {_KINDS}")
    return read_delimited(raw, options)


@contextmanager
def _unless_damaged(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Notice):
        raise
    except Exception as error:  # on a damaged file these readers raise nearly anything
        raise InputError(f"the file is damaged, or is not {kind} ({error}). {_KINDS}") from error


def _from_parquet(raw: bytes) -> Table:
    import pyarrow.parquet

    with _unless_damaged("Parquet"):
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        return _from_arrow(file.read(use_threads=False))


def _from_arrow(table: Any) -> Table:
    check_size(table.num_rows, table.num_columns)
    names = ["" if name.startswith("__index_level_") else clean_name(name) for name in table.column_names]
    columns = [_simple(column.combine_chunks()) for column in table.columns]
    return explained(Table(names, columns, np.arange(1, table.num_rows + 1)))


def _from_frame(frame: Any) -> Table:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    check_size(*frame.shape)
    named = list(frame.items())
    if frame.columns.dtype.kind == "i" and list(frame.columns) == list(range(len(named))):
        named = [("", column) for _, column in named]
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind not in "iu":
            named.insert(0, (name or ("time" if index.dtype.kind in "fmM" else ""), index))
    names = [".".join(map(clean_name, name if isinstance(name, tuple) else [name])) for name, _ in named]
    columns = []
    for _, column in named:
        try:
            cells = pa.array(column, from_pandas=True)
            if isinstance(cells.type, pa.ExtensionType):  # periods, whose text says what they are
                raise pa.ArrowInvalid
        except pa.ArrowException:
            cells = pa.array(list(map(str, column)))
        columns.append(_simple(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells))
    return Table(names, columns, np.arange(1, len(frame) + 1))


def _simple(cells: Cells) -> Cells:
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return _simple(cells.dictionary_decode())
    if pa.types.is_timestamp(kind):
        return cells
    if pa.types.is_duration(kind):
        return pa.array(cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"), from_pandas=True)
    if pa.types.is_float64(kind):
        return cells
    try:
        # By way of text, a float32 becomes the number that its CSV would hold, and a long id stays exact.
        text = pc.cast(cells, pa.string())
    except pa.ArrowException:
        text = pa.array([str(cell) for cell in cells.to_pylist()], pa.string())
    return pc.utf8_trim_whitespace(pc.fill_null(text, ""))


def _from_workbook(raw: bytes, options: Options) -> list[Table]:
    import openpyxl

    with _unless_damaged("an .xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError(TOO_LARGE)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        return tables_of(_sheet_rows(_choose_sheet(book, options.sheet)), options, "")


def _choose_sheet(book: Any, wanted: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            hint = did_you_mean(wanted, sheets)
            raise InputError(f"there is no sheet {wanted!r}.{hint} The sheets are {listing(list(sheets))}.")
        return sheets[wanted]
    if len(sheets) == 1:
        return book.worksheets[0]
    sizes = {
        title: sum(
            kind_of(cell) == Kind.NUMBER
            for _, cells in islice(_sheet_rows(sheet), 200)
            for cell in cells[:50]
        )
        for title, sheet in sheets.items()
    }
    first = next(title for title, size in sizes.items() if 2 * size >= max(sizes.values()))
    if sum(size > 0 for size in sizes.values()) > 1:
        notice(f"Read only the sheet {first!r}. Give --sheet for another.")
    return sheets[first]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # many writers state them wrongly
    for number, cells in enumerate(sheet.iter_rows(), 1):
        yield number, [_cell_text(cell) for cell in cells]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, int) and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an id shown with leading zeros
    return "" if value is None else str(value)
