"""The National Data Buoy Center's text files. Recent ones write MM for a gap, and the archives write nines.

How many nines depends on the column: 99 is a wind direction, and 999.0 a pressure.
"""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow.compute as pc

from fewsense.logs.cells.table import Layout, Table
from fewsense.logs.formats.exports.blocks import blocks, with_units_from
from fewsense.logs.formats.header import Row

_CODES = {
    **dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"), 99.0),
    **dict.fromkeys(("WDIR", "WD", "MWD", "GDR", "ATMP", "WTMP", "DEWP"), 999.0),
    **dict.fromkeys(("PRES", "BAR", "GTIME"), 9999.0),
}


def recognises(cells: list[str]) -> bool:
    return cells[0].lstrip("#") in ("YY", "YYYY") and cells[1:4] == ["MM", "DD", "hh"]


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    for table in blocks(rows, delimiter, recognises):
        if len(table.lines) and table.columns[0][0].as_py().startswith("#"):
            table = with_units_from(table, 0, body=1)
        time = [0, 1, 2, 3, 4][: 4 + (table.names[4:5] == ["mm"])]
        yield replace(
            table,
            names=[table.names[0].lstrip("#"), *table.names[1:]],
            columns=[pc.if_else(pc.equal(cells, "MM"), "", cells) for cells in table.columns],
            layout=Layout(time, [], codes={j: _CODES[n] for j, n in enumerate(table.names) if n in _CODES}),
        )
