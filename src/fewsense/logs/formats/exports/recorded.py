"""What `fewsense record` writes. A sensor's last stated unit, device and habit are those that count."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Known, Layout, Options, Table, as_mask, as_text, clean_name, distinct
from fewsense.logs.formats.exports.blocks import blocks
from fewsense.logs.formats.header import Row
from fewsense.readings.amendments import STEPPED, WITHDRAWN, amend, amendment_in
from fewsense.readings.payloads.field_roles import squeezed

_NAMES = ["time", "sensor", "value", "unit", "device", "on_change"]


def recognises(cells: list[str]) -> bool:
    return list(map(squeezed, cells[: len(_NAMES)])) == list(map(squeezed, _NAMES))


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    # A line that was cut short may end in half a number.
    whole = (row for row in rows if len(row[1]) >= len(_NAMES) or not delimiter)
    return map(explain, blocks(whole, delimiter, recognises))


def explain(table: Table) -> Table:
    table = _amended(table)
    sensors, owners = distinct(table.columns[1])
    said = []
    for cells in table.columns[3 : len(_NAMES)]:
        texts, codes = distinct(cells)
        rows = np.flatnonzero(np.array([bool(text) for text in texts], dtype=bool)[codes])
        last = dict(zip(owners[rows].tolist(), codes[rows].tolist(), strict=True))
        said.append([clean_name(texts[last[at]]) if at in last else "" for at in range(len(sensors))])
    known = {
        clean_name(name): Known(unit, device, habit.startswith("1") if habit else None)
        for name, unit, device, habit in zip(sensors, *said, strict=True)
    }
    return replace(table.only([0, 1, 2]), layout=Layout([0], [1], {2: ""}, time_format="s", known=known))


def _amended(table: Table) -> Table:
    marked = as_mask(pc.is_in(as_text(table.columns[2]), pa.array([WITHDRAWN, STEPPED])))
    if not marked.any():
        return table
    cells = [as_text(column) for column in table.columns]
    found = (
        amendment_in(row, [own[row].as_py() for own in cells]) for row in np.flatnonzero(marked).tolist()
    )
    seconds, (sensors, owners) = Numbers(table, Options()).parsed(0).values, distinct(cells[1])
    unread = np.isnan(seconds)
    amend(seconds, owners, {name: at for at, name in enumerate(sensors)}, list(filter(None, found)))
    return table.with_column(0, pa.array(seconds, from_pandas=True)).take(unread | ~np.isnan(seconds))
