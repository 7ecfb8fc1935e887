"""What WinCC's trend control exports: for each tag a column of times, and then one of values."""

from collections.abc import Iterator
from dataclasses import replace

from fewsense.logs.cells.table import Layout, Table
from fewsense.logs.formats.exports.blocks import blocks
from fewsense.logs.formats.header import Row


def recognises(cells: list[str]) -> bool:
    return len(cells) > 1 and cells[0].endswith(" Time") and cells[1] == f"{cells[0][:-5]} ValueY"


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    for table in blocks(rows, delimiter, recognises):
        for time in range(0, len(table.names) - 1, 2):
            names = ["Time", table.names[time + 1].removesuffix(" ValueY")]
            yield replace(table.only([time, time + 1]), names=names, layout=Layout([0], []))
