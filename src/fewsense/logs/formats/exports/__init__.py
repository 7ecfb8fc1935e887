"""Forms that a known tool writes, each told by its signature and explained in a file of its own.

A module here has `recognises(cells)`, which is shown the first rows of a log, and
`tables(rows, delimiter)`, which is given all of them if it knew one. It returns tables whose `layout` says
what the general reader would otherwise have to guess. Add a new module to `_EXPORTS`.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from types import ModuleType

from fewsense.logs.cells.table import Options, Table, clean_name
from fewsense.logs.formats.exports import (
    campbell,
    energyplus,
    epw,
    home_assistant,
    influxdb,
    labview,
    ndbc,
    recorded,
    surfrad,
    wincc,
    wincc_trend,
)
from fewsense.logs.formats.header import Row
from fewsense.logs.formats.rows import tabulate

_EXPORTS = (
    recorded,
    home_assistant,
    influxdb,
    wincc,
    wincc_trend,
    campbell,
    ndbc,
    surfrad,
    energyplus,
    epw,
    labview,
)
TOP_ROWS, _WIDEST = 12, 100


def find_export(top: Iterable[Row], options: Options) -> ModuleType | None:
    for line, cells in top:
        if cells and options.header_line in (None, line):
            names = list(map(clean_name, cells[:_WIDEST]))
            if export := next((export for export in _EXPORTS if export.recognises(names)), None):
                return export
    return None


def tables_of(rows: Iterator[Row], options: Options, delimiter: str) -> list[Table]:
    """The tables in the rows of a text file or a sheet: by a known form, or else by the general rules."""
    top = list(islice(rows, TOP_ROWS))
    export, rows = find_export(top, options), chain(top, rows)
    return list(export.tables(rows, delimiter)) if export else [tabulate(rows, options, delimiter)]


def explained(table: Table) -> Table:
    """A DataFrame or Parquet file, which may be a known export that was loaded and saved again."""
    for export in (recorded, home_assistant, influxdb, wincc, energyplus):
        if export.recognises(table.names):
            known: Table = export.explain(table)
            return known
    return table
