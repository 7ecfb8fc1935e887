"""Campbell Scientific's TOA5: a line about the logger, then names, units, and how each was sampled."""

import re
from collections.abc import Iterator
from dataclasses import replace

from fewsense.logs.cells.table import Layout, Table
from fewsense.logs.formats.exports.blocks import blocks, is_filled, with_units_from
from fewsense.logs.formats.header import Row

_LOGGERS_OWN = re.compile(r"p_?temp|panel_?t|lith", re.IGNORECASE)


def recognises(cells: list[str]) -> bool:
    return cells[0] == "TOA5"


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    headers: list[list[str]] = []

    def without_titles() -> Iterator[Row]:
        for line, cells in rows:
            if cells[:1] == ["TOA5"]:
                line, cells = next((row for row in rows if is_filled(row[1])), (0, []))
                headers.append([cell.strip() for cell in cells])
            yield line, cells

    for block in blocks(without_titles(), delimiter, headers.__contains__):
        table = with_units_from(block, 0, body=2)
        left_out = {j: "a diagnostic" for j, name in enumerate(table.names) if _LOGGERS_OWN.match(name)}
        left_out |= {j: "a counter" for j, unit in enumerate(table.units) if unit == "RN"}
        time = [0] if table.units[:1] == ["TS"] else None
        yield replace(table, layout=Layout(time, [], left_out=left_out))
