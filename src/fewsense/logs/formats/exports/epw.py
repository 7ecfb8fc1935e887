"""An EnergyPlus weather file: eight lines about the place, then rows with no names.

A typical year is pieced together from the months of different years, and is read as one.
"""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from fewsense.logs.cells.table import Layout, Table
from fewsense.logs.formats.header import Row
from fewsense.logs.formats.rows import Collector

_DATE = ["year", "month", "day", "hour"]
# By position: the name, the unit, and the number that means missing.
_FIELDS = {
    6: ("dry bulb", "°C", 99.9),
    7: ("dew point", "°C", 99.9),
    8: ("relative humidity", "%", 999),
    9: ("pressure", "Pa", 999_999),
    12: ("horizontal infrared", "Wh/m²", 9999),
    13: ("global horizontal", "Wh/m²", 9999),
    14: ("direct normal", "Wh/m²", 9999),
    15: ("diffuse horizontal", "Wh/m²", 9999),
    20: ("wind direction", "°", 999),
    21: ("wind speed", "m/s", 999),
    22: ("total sky cover", "tenths", 99),
    23: ("opaque sky cover", "tenths", 99),
    24: ("visibility", "km", 9999),
    30: ("snow depth", "cm", 999),
    33: ("precipitation", "mm", 999),
}


def recognises(cells: list[str]) -> bool:
    return cells[0] == "LOCATION" and len(cells) == 10


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    collector = Collector([*_DATE, *[""] * 31], delimiter)
    for line, cells in rows:
        if len(cells) > len(_DATE) and cells[0].isdecimal():
            collector.add(line, cells)
    table = collector.table().only([0, 1, 2, 3, *_FIELDS])
    if len(table.columns[0].unique()) > 2:
        leap = pc.any(pc.and_(pc.equal(table.columns[1], "2"), pc.equal(table.columns[2], "29"))).as_py()
        table = table.with_column(0, pa.repeat("2016" if leap else "2017", len(table.lines)))
    names, units, codes = zip(*_FIELDS.values(), strict=True)
    layout = Layout([0, 1, 2, 3], [], codes=dict(enumerate(codes, len(_DATE))))
    yield replace(table, names=[*_DATE, *names], units=[""] * len(_DATE) + list(units), layout=layout)
