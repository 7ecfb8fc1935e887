"""Split rows into tables at each header that an export recognises. No guessing is needed, so none is done."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from fewsense.logs.cells.table import Table, clean_name
from fewsense.logs.formats.header import Row
from fewsense.logs.formats.rows import Collector
from fewsense.readings.payloads.field_roles import squeezed


def blocks(rows: Iterator[Row], delimiter: str, is_header: Callable[[list[str]], bool]) -> Iterator[Table]:
    """Short rows end in blanks. What stands above the first header is passed over."""
    collector, first_cells = None, None
    for line, cells in rows:
        # A later header begins as the first did, so most rows need no closer look.
        if first_cells in (None, cells[:2]) and cells and is_header(names := list(map(clean_name, cells))):
            if collector:
                yield collector.table()
            collector, first_cells = Collector(names, delimiter), cells[:2]
        elif collector and is_filled(cells):
            collector.add(line, cells)
    if collector:
        yield collector.table()


def is_filled(cells: list[str]) -> bool:
    return any(cells) and (len(cells) > 1 or not cells[0].isspace())


def positions(names: list[str]) -> dict[str, int]:
    """Each column by the letters and digits of its name in lower case, since people restyle names."""
    return {squeezed(name): column for column, name in enumerate(names)}


def with_units_from(table: Table, row: int, *, body: int) -> Table:
    """The table from row `body` on, with the cells of an earlier row as its units."""
    units = [cells[row].as_py() for cells in table.columns] if len(table.lines) > row else []
    return replace(table.take(slice(body, None)), units=units)
