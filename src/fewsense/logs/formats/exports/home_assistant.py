"""Home Assistant's history download: a row for each change of an entity, with text and numbers mixed.

Climate, humidifier and water heater entities add columns of attributes, which other rows leave off.
"""

from collections.abc import Iterator
from dataclasses import replace

from fewsense.logs.cells.table import Layout, Table
from fewsense.logs.formats.exports.blocks import blocks, positions
from fewsense.logs.formats.header import Row

_TIMES = ("lastupdated", "lastupdatedts", "lastchanged", "lastchangedts")
_ATTRIBUTES = (
    "current_temperature", "temperature", "target_temp_low", "target_temp_high",
    "current_humidity", "humidity",
)  # fmt: skip


def recognises(cells: list[str]) -> bool:
    at = positions(cells)
    return "entityid" in at and "state" in at and any(name in at for name in _TIMES)


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    return map(explain, blocks(rows, delimiter, recognises))


def explain(table: Table) -> Table:
    at = positions(table.names)
    time = next(at[name] for name in _TIMES if name in at)
    attributes = {at[key]: name for name in _ATTRIBUTES if (key := name.replace("_", "")) in at}
    return replace(
        table, layout=Layout([time], [at["entityid"]], {at["state"]: ""} | attributes, on_change=True)
    )
