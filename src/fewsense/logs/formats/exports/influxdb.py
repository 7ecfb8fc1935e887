"""InfluxDB's CSV: version 2's, with or without annotations and pivot, and version 1's.

A sensor is named measurement/tag/…/field, with the tags in the order of their keys, as in line protocol.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Layout, Options, Table, as_text, distinct
from fewsense.logs.formats.exports.blocks import blocks
from fewsense.logs.formats.header import Row

_FRAMING = ("", "result", "table", "_start", "_stop")


def recognises(cells: list[str]) -> bool:
    if "_time" in cells:
        return "table" in cells or "_measurement" in cells or {"_field", "_value"} <= set(cells)
    # Any long log may begin "name,time", and one with a column of values needs no help.
    fields = (
        cells[:2] == ["name", "time"]
        and len(cells) > 3
        and not {"value", "unit"} & set(map(str.lower, cells))
    )
    return fields or cells[:3] == ["name", "tags", "time"]


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    grouped: set[str] = set()
    results: set[str] = set()

    def without_annotations() -> Iterator[Row]:
        notes: dict[str, list[str]] = {}
        result = ""
        for line, cells in rows:
            if cells and cells[0] in ("#group", "#datatype", "#default"):
                notes[cells[0]] = cells
                continue
            if notes:
                flags = zip(cells, notes.get("#group", ()), strict=False)
                grouped.update(name for name, flag in flags if flag.lower() == "true")
                result, notes = "".join(notes.get("#default", [])[1:2]), {}
            elif len(cells) > 2 and not cells[0] and cells[1] != "result" and any(cells):
                cells[1] = cells[1] or result
                results.add(cells[1])
            yield line, cells

    found = list(blocks(without_annotations(), delimiter, recognises))
    return (explain(table, frozenset(grouped), by_result=len(results) > 1) for table in found)


def explain(table: Table, grouped: frozenset[str] = frozenset(), *, by_result: bool = False) -> Table:
    at = {name: column for column, name in enumerate(table.names)}
    time, measurement = ("_time", "_measurement") if "_time" in at else ("time", "name")
    rest = sorted(set(at) - {*_FRAMING, time, measurement, "_field", "_value"})
    if "_value" in at:
        tags, values = rest, {at["_value"]: ""}
    else:
        tags = [
            name for name in rest if name in grouped or (not grouped and _is_tag(table, at[name], at[time]))
        ]
        values = {at[name]: name for name in table.names if name in rest and name not in tags}
    if "tags" in tags:  # room=a,floor=2
        bare = pc.replace_substring_regex(as_text(table.columns[at["tags"]]), r"(^|,)[^=,]+=", r"\1")
        table = table.with_column(at["tags"], pc.replace_substring(bare, ",", "/"))
    keys = [at[name] for name in (measurement, *tags, "_field", *["result"] * by_result) if name in at]
    return replace(table, layout=Layout([at[time]], keys, values, joint="/"))


def _is_tag(table: Table, column: int, time: int) -> bool:
    """Without annotations: text, or a few whole numbers that each come up at about every time."""
    numbers = Numbers(table, Options()).plain(column)
    if numbers is None:
        return True
    texts, codes = distinct(table.columns[column])
    moments = distinct(table.columns[time])[1]
    pairs, times = len(np.unique(moments * len(texts) + codes)), moments.max(initial=0) + 1
    return bool(len(texts) > 1 and (numbers % 1 == 0).all() and pairs > 0.8 * len(texts) * times)
