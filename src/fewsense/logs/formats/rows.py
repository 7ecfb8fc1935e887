"""From rows of text to a Table, whose columns are compact arrays and not lists of strings."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import Cells, Options, Table, check_size
from fewsense.logs.formats.header import Header, Kind, Row, kind_of, read_header
from fewsense.text import count_text

_SAMPLE_ROWS, _MOST_EMPTY = 400, 500_000
_PIECE_CELLS = 2**17
_SUMMARY = re.compile(r"(grand )?(total|sum|summe|mean|average|avg|min|max|minimum|maximum):?", re.IGNORECASE)


class Collector:
    """Takes rows one at a time. A short one ends in blanks, and a long one is cut."""

    def __init__(self, names: list[str], delimiter: str) -> None:
        check_size(1, len(names))
        self._names, self._delimiter, self._width = names, delimiter, len(names)
        self._pieces: list[Cells] = []
        self._flat: list[str] = []
        self._lines = array("q")

    def add(self, line: int, cells: list[str]) -> None:
        if len(self._flat) > _PIECE_CELLS:
            self._pack()
        self._flat += cells if len(cells) == self._width else (cells + [""] * self._width)[: self._width]
        self._lines.append(line)

    def table(self) -> Table:
        self._pack()
        rows = [len(piece) // self._width for piece in self._pieces]
        columns = [
            pa.concat_arrays([piece.slice(j * n, n) for piece, n in zip(self._pieces, rows, strict=True)])
            for j in range(self._width)
        ]
        self._pieces = []
        return Table(self._names, columns, np.array(self._lines, dtype=np.intp), self._delimiter)

    def _pack(self) -> None:
        order = np.arange(len(self._flat)).reshape(-1, self._width).T.ravel()
        self._pieces.append(pc.utf8_trim_whitespace(pa.array(self._flat, pa.string())).take(order))
        self._flat = []
        check_size(len(self._lines), self._width)


def tabulate(rows: Iterator[Row], options: Options, delimiter: str) -> Table:
    sample, filled = [], 0
    for row in rows:  # a log of fixed size may begin with any number of empty rows
        sample.append(row)
        filled += any(row[1])
        if filled > _SAMPLE_ROWS + (options.header_line or 0) or len(sample) > _MOST_EMPTY:
            break
    header = read_header(sample, options, delimiter)
    collector = Collector(header.names, delimiter)
    body = (row for row in chain(sample, rows) if row[0] > header.last_line and row[1] != header.cells)
    for line, cells in _evened(body, header, delimiter):
        collector.add(line, cells)
    table = replace(collector.table(), units=header.units)
    # A row of totals has no time, which is how a log with times loses it. This is for those without.
    first, count = table.columns[0], len(table.lines)
    while (
        count > 1
        and _SUMMARY.fullmatch(word := first[count - 1].as_py())
        and kind_of(first[0].as_py()) == Kind.NUMBER
    ):
        count -= 1
        notice(f"Left out line {table.lines[count]}, which starts {word!r}.")
    return table.take(slice(count))


def _evened(rows: Iterator[Row], header: Header, delimiter: str) -> Iterator[Row]:
    """The rows that can be told to fit the columns."""
    width = len(header.names)
    remarks, short = [], []
    for (line, cells), following in _with_next(rows):
        if len(cells) == width:
            yield line, cells
            continue
        if width > 1 and not any(map(str.strip, cells)):
            continue
        cut_short = bool(delimiter) and 0 < len(cells) < header.usual_width
        too_long = any(map(str.strip, cells[width:]))
        if (cut_short or too_long) and kind_of(cells[0]) == Kind.TEXT:
            remarks.append(line)
            continue
        if too_long or (cut_short and delimiter == " " and following):
            raise InputError(
                f"line {line} has {count_text(len(cells), 'cell')}, but the log has {width} columns. "
                "Mend that line: write NaN for a missing reading, and quote a cell that holds the delimiter."
            )
        if cut_short:
            short.append(line)
            cells = cells if following else cells[:-1]  # a logger that stops mid-line stops mid-number
        if cells or width == 1:
            yield line, cells
    if remarks:
        notice(
            f"Left out {count_text(len(remarks), 'line')} of text among the rows, such as line {remarks[0]}."
        )
    if short:
        notice(
            f"Found too few cells on {count_text(len(short), 'line')}, such as line {short[0]}, "
            "and took the last columns there as gaps."
        )


def _with_next(rows: Iterator[Row]) -> Iterator[tuple[Row, Row | None]]:
    row = next(rows, None)
    while row is not None:
        following = next(rows, None)
        yield row, following
        row = following
