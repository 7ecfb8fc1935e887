"""A LabVIEW measurement file, .lvm: a header, then segments that each have a header of their own.

Sample k of a segment was taken at its Date and Time, plus X0 + k · Delta_X or what its X_Value column says.
There may be no such column, one, or one before each channel.
"""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Layout, Options, Table
from fewsense.logs.formats.header import Row
from fewsense.logs.formats.rows import Collector
from fewsense.logs.timing.times import EPOCH


@dataclass
class _Segment:
    tags: dict[str, list[str]] = field(default_factory=dict)
    """Each tag's cells, under the columns that they describe."""
    rows: Collector | None = None

    def tag(self, name: str, column: int) -> str:
        """A channel's entry stands in its own column, or in that of its X_Value."""
        cells = self.tags.get(name, [])[1:]
        return next(filter(None, map(str.strip, cells[:column][::-1])), "").replace(",", ".")


def recognises(cells: list[str]) -> bool:
    return cells[0] == "LabVIEW Measurement"


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    segments, special = [_Segment()], False
    for line, cells in rows:
        first, segment = "".join(cells[:1]).strip(), segments[-1]
        if special or first == "***Start_Special***":
            special = first != "***End_Special***"
        elif first == "X_Value":
            segment.rows = Collector([cell.strip() for cell in cells], delimiter)
        elif first[:1].isalpha() and first not in ("NaN", "Inf"):
            if segment.rows:
                segments.append(_Segment())
            segments[-1].tags[first] = cells
        elif segment.rows and any(cells):
            segment.rows.add(line, cells)
    began = None
    for segment in segments:
        if segment.rows:
            began = _start(segment, 1) if began is None else began
            yield from _channels(segment, segment.rows.table(), began)


def _channels(segment: _Segment, table: Table, began: float) -> Iterator[Table]:
    """A table for each X_Value column, with times in seconds since the first segment began."""
    clocks = [j for j, name in enumerate(table.names) if name == "X_Value"]
    for clock, stop in zip(clocks, [*clocks[1:], len(table.names)], strict=True):
        columns = [j for j in range(clock + 1, stop) if not table.names[j].startswith("Comment")]
        own = table.only([clock, *columns])
        seconds = _elapsed(segment, own, clock + 1)
        # X values run on from segment to segment in some files, and start again in others.
        late = _start(segment, clock + 1) - began
        if len(seconds) and np.fmin.reduce(seconds) < late / 2:
            seconds = seconds + late
        yield replace(
            own.with_column(0, pa.array(seconds, from_pandas=True)),
            units=["", *(_unit(segment, j, clock) for j in columns)],
            layout=Layout([0], [], time_format="s"),
        )


def _unit(segment: _Segment, column: int, clock: int) -> str:
    cells = segment.tags.get("Y_Unit_Label", [])
    return "".join(cells[column : column + 1]).strip() or (
        "".join(cells[clock : clock + 1]).strip() if clock else ""
    )


def _elapsed(segment: _Segment, table: Table, column: int) -> Floats:
    written = Numbers(table, Options()).plain(0)
    if written is not None and not np.isnan(written).all():
        return written
    try:
        first, step = float(segment.tag("X0", column) or 0), float(segment.tag("Delta_X", column))
    except ValueError:
        raise InputError(
            "the LabVIEW file has no X values and no Delta_X. Save it with an X column."
        ) from None
    return first + step * np.arange(len(table.lines), dtype=float)


def _start(segment: _Segment, column: int) -> float:
    try:
        day = datetime.datetime.strptime(segment.tag("Date", column), "%Y/%m/%d")
        hours, minutes, seconds = map(float, segment.tag("Time", column).split(":"))
    except ValueError:
        return 0.0
    return (day - EPOCH).total_seconds() + 3600 * hours + 60 * minutes + seconds
