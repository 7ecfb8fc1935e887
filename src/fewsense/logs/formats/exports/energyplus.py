"""EnergyPlus's eplusout.csv. Times have no year, a day ends at 24:00:00, and design days may come first."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.errors import notice
from fewsense.logs.cells.table import Layout, Table, as_mask, as_text
from fewsense.logs.formats.exports.blocks import blocks
from fewsense.logs.formats.header import Row
from fewsense.text import count_text

_TIME = r"^(?P<month>\d\d?)/(?P<day>\d\d?)(?P<clock>\s+\d\d?:\d\d(?::\d\d)?|)$"
_VARIABLE = re.compile(
    r".*\[.*\] ?\((Each Call|TimeStep|Hourly|Daily|Monthly|RunPeriod|Annual)\)(:.*)?", re.IGNORECASE
)
_BEFORE_MONTH = np.cumsum([0, 0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_PLAIN_YEAR, _LEAP_YEAR = 2017, 2016


def recognises(cells: list[str]) -> bool:
    return cells[0].lower() == "date/time" and any(map(_VARIABLE.fullmatch, cells))


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    return map(explain, blocks(rows, delimiter, recognises))


def explain(table: Table) -> Table:
    dated = as_mask(pc.match_substring_regex(as_text(table.columns[0]), _TIME))
    if not dated.any():  # a year was added since
        return table
    table = table.take(dated)
    parts = pc.extract_regex(table.columns[0], _TIME)
    month, day = (pc.cast(parts.field(name), pa.int64()).to_numpy() for name in ("month", "day"))
    days = _BEFORE_MONTH[np.minimum(month, 12)] + day
    jumps = np.diff(days, prepend=days[0]) % 366 > 2

    # A design day is a day alone. The run period begins with the first stretch that is longer.
    starts = np.flatnonzero(np.r_[True, jumps[1:]])
    longer = days[np.r_[starts[1:], len(days)] - 1] != days[starts]
    first = int(starts[longer.argmax()])
    if first:
        notice(f"Left out {count_text(first, 'row')} of design days, before {table.place(first)}.")
    years = np.cumsum(np.diff(days, prepend=days[0]) < 0)
    leap_days = np.flatnonzero((month == 2) & (day == 29))
    years += _LEAP_YEAR - years[leap_days[-1]] if leap_days.size else _PLAIN_YEAR - years[first]
    times = pc.binary_join_element_wise(pc.cast(pa.array(years), pa.string()), table.columns[0], "/")
    return replace(table.with_column(0, times).take(slice(first, None)), layout=Layout([0], []))
