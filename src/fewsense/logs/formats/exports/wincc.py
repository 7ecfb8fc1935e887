"""A WinCC data log. `Time_ms` is a spreadsheet's day number times a million, whatever the locale.

Rows such as $RT_OFF$ and $RT_COUNT$ are the panel's own, and a log that is not yet full holds empty rows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Layout, Options, Table, as_mask, as_text
from fewsense.logs.formats.exports.blocks import blocks, positions
from fewsense.logs.formats.header import Row
from fewsense.logs.timing.times import DAY, SPREADSHEET_ZERO, written

_NAMES = ("varname", "timestring", "varvalue", "validity", "timems")


def recognises(cells: list[str]) -> bool:
    return positions(cells).keys() >= set(_NAMES)


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    return map(explain, blocks(rows, delimiter, recognises))


def explain(table: Table) -> Table:
    table = table.only([positions(table.names)[name] for name in _NAMES])
    table = table.take(~as_mask(pc.match_substring_regex(as_text(table.columns[0]), r"^(\$RT_\w+\$)?$")))
    days = Numbers(table.only([4]), Options()).plain(0)
    # A spreadsheet may have rounded it to 4.79E+10, which leaves only the written time.
    if days is not None and len(np.unique(days)) >= len(table.columns[1].unique()) and (days > 1e10).all():
        table = table.with_column(1, written(np.round(days / 1e6 * DAY + SPREADSHEET_ZERO, 2)))
    return replace(table.only([0, 1, 2, 3]), layout=Layout([1], [0], {2: ""}))
