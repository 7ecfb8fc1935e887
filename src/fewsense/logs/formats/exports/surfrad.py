"""NOAA's SURFRAD and SOLRAD days: the station, its position and a version, then rows with no names.

A row holds the date in six parts, the decimal hour and the sun's zenith angle, then each reading with its
flag, where 0 is good. Files that were cut down to fewer columns are read too, with sensors named by position.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from fewsense.logs.cells.table import Layout, Table
from fewsense.logs.formats.header import Row
from fewsense.logs.formats.rows import Collector

_DATE = ["year", "doy", "month", "day", "hour", "minute"]
_SURFRAD = (
    "dw_solar uw_solar direct_n diffuse dw_ir dw_casetemp dw_dometemp uw_ir uw_casetemp uw_dometemp uvb par "
    "netsolar netir totalnet temp rh windspd winddir pressure"
)


def recognises(cells: list[str]) -> bool:
    return bool(re.fullmatch(r"(-?\d+\.\d+\|){2}-?\d+\|(m|-?\d+)\|version\|\d+", "|".join(cells)))


def tables(rows: Iterator[Row], delimiter: str) -> Iterator[Table]:
    body = (row for row in rows if len(row[1]) > len(_DATE) and re.fullmatch(r"\d{4}", row[1][0]))
    if (first := next(body, None)) is None:
        return
    names = _names(first[1])
    collector = Collector(names, delimiter)
    for line, cells in chain([first], body):
        collector.add(line, cells)
    left_out = {j: "worked out from the time" for j, name in enumerate(names) if name in ("dt", "zen")}
    yield replace(collector.table(), layout=Layout(list(range(len(_DATE))), [], left_out=left_out))


def _names(cells: list[str]) -> list[str]:
    names = [*_DATE, *["dt", "zen"] * ("." in "".join(cells[7:8]))]
    known = _SURFRAD.split() if len(cells) == 48 else []
    count = 0
    for cell in cells[len(names) :]:
        if cell.isdecimal() and count and not names[-1].endswith("_flag"):
            names.append(f"{names[-1]}_flag")
        else:
            names.append(known[count] if count < len(known) else f"s{count}")
            count += 1
    return names
