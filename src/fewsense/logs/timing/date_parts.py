"""A time spread over several columns: year, month, day and hour, or year, day of the year and hhmm."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from fewsense.arrays import Floats
from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Cells, Table, as_text, distinct
from fewsense.logs.timing import stamps

_DAY = 86_400.0
_NAMES = {
    "year": "year|yr|yy|yyyy|jahr",
    "quarter": "quarter",
    "month": "month|mon|mo|mm|monat",
    "day": "day|dd|dy|dom",
    "doy": "doy|jday|yday|julian ?(day)?|day ?of ?(the )?year",
    "hour": "hours?|hr|hh|stunde",
    "minute": "minutes?|min|mn|mi|mm",
    "second": "seconds?|sec|ss",
    "hhmm": "hhmm|hour ?minute|hr ?min|time|[aceghmp][sd]t|lst|utc|gmt",
}
_ANY_PART = re.compile(
    r"year|quarter|month|week|day|hour|minute|season|doy|dow|hr|mnth|yr|week ?day|day ?of ?(week|year|month)",
    re.IGNORECASE,
)
_RANGES = {
    "year": (1900, 2100), "month": (1, 12), "day": (1, 31), "doy": (1, 366), "hour": (0, 24),
    "minute": (0, 59), "second": (0, 60), "hhmm": (0, 2400), "yyyymmdd": (19000101, 21001231),
}  # fmt: skip
# The orders in which loggers write them with no header.
_ORDERS = (
    ("year", "doy", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour", "minute", "second"),
    ("year", "doy", "hour", "minute", "second"),
    ("year", "doy", "hhmm", "second"),
    ("yyyymmdd", "hhmm"),
)


def is_part(name: str) -> bool:
    return bool(_ANY_PART.fullmatch(name.replace("_", " ")))


def named_parts(table: Table, columns: Sequence[int], numbers: Numbers) -> dict[str, int]:
    """The column of each part, if together they make a date; otherwise nothing."""
    parts: dict[str, int] = {}
    for j in columns:
        name = table.names[j].lower().replace("_", " ").lstrip("#")
        fitting = (part for part, names in _NAMES.items() if part not in parts and re.fullmatch(names, name))
        part = "yyyymmdd" if name == "yyyymmdd" else next(fitting, None)
        if part and _may_be(part, numbers.plain(j)):
            parts[part] = j
    if "yyyymmdd" in parts:  # a whole date, so DD is a direction
        parts = {
            part: j for part, j in parts.items() if part not in ("year", "quarter", "month", "day", "doy")
        }
    if "hour" in parts:
        parts.pop("hhmm", None)
    elif "hhmm" not in parts:  # with no hour, "min" is a minimum
        parts = {part: j for part, j in parts.items() if part not in ("minute", "second")}
    dated = "yyyymmdd" in parts or ("year" in parts and {"quarter", "month", "day", "doy"} & set(parts))
    return parts if dated or {"month", "day", "hour"} <= set(parts) else {}


def _may_be(part: str, values: Floats | None) -> bool:
    """Whether its numbers fit the name. Years may be short, and hours may be hhmm."""
    if values is None or part not in ("month", "day", "minute", "second"):
        return True
    return bool(np.mean(values > _RANGES[part][1]) < 0.05)


def with_parts_named(table: Table, numbers: Numbers) -> Table:
    """A table with no header, with names for the columns near its start that together count the time."""
    if any(table.names) or not table.delimiter or len(table.lines) < 3:
        return table
    for first in range(min(3, len(table.names))):
        for order in _ORDERS:
            parts: dict[str, Floats] = {}
            for j, part in enumerate(order[: len(table.names) - first - 1], first):
                values, (low, high) = numbers.plain(j), _RANGES[part]
                if values is None or not ((values >= low) & (values <= high) & (values % 1 == 0)).all():
                    break
                parts[part] = values
                if len(parts) > 1 and not ("month" in parts and "doy" in parts and "day" not in parts):
                    gaps = np.diff(_seconds(parts))
                    if max(np.mean(gaps > 0), np.mean(gaps < 0)) > 0.97:
                        names = [*[""] * first, *parts]
                        return replace(table, names=names + [""] * (len(table.names) - len(names)))
    return table


def joined(table: Table, parts: dict[str, int], numbers: Numbers) -> Cells | Floats:
    """Months and quarters as text, since they are steps of their own; all else as seconds from 1970."""
    if set(parts) in ({"year", "month"}, {"year", "quarter"}):
        year, other = (as_text(table.columns[parts[part]]) for part in sorted(parts, reverse=True))
        if "quarter" in parts:
            return pc.binary_join_element_wise(year, other, "Q")
        return pc.binary_join_element_wise(year, pc.utf8_lpad(other, 2, "0"), "-")
    values = {}
    for part, column in parts.items():
        if (read := numbers.plain(column)) is not None:
            values[part] = read
        else:
            values["hour" if part == "hhmm" else part] = _from_words(part, table.columns[column])
    return _seconds(values)


def clock_seconds(clock: Floats) -> Floats:
    """Since midnight, from hours, hhmm or hhmmss: whichever the largest number needs."""
    largest = np.fmax.reduce(clock)
    if largest > 2400:
        return np.asarray(clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100)
    return np.asarray(clock // 100 * 3600 + clock % 100 * 60 if largest > 24 else clock * 3600)


def _from_words(part: str, cells: Cells) -> Floats:
    """A month's name as its number, or a clock such as 06:30 in hours."""

    def read(text: str) -> float:
        if part == "month":
            return date.month if (date := stamps.read_date(f"{text} 2000", "dmy")) else np.nan
        return stamp.seconds / 3600 if (stamp := stamps.split_stamp(text)) and not stamp.date else np.nan

    texts, rows = distinct(cells)
    return np.array(list(map(read, texts)), dtype=float)[rows]


def _seconds(parts: dict[str, Floats]) -> Floats:
    if "yyyymmdd" in parts:
        date = parts["yyyymmdd"]
        parts = {"year": date // 10_000, "month": date // 100 % 100, "day": date % 100} | parts
    if "year" not in parts:
        leap = ((parts["month"] == 2) & (parts["day"] == 29)).any()
        parts = parts | {"year": 2017.0 - leap + np.cumsum(np.diff(parts["month"], prepend=0) == -11)}
    year = parts["year"]
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    by_month = "month" in parts and ("day" in parts or "doy" not in parts)
    month = parts["month"] if by_month else 1.0
    day = parts.get("day", 1.0) if by_month or "doy" not in parts else parts["doy"]
    months = (year - 1970) * 12 + month - 1
    valid = (year < 10_000) & (year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day < 367)
    days = (
        np.where(valid, months, 0).astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    )
    within = clock_seconds(parts.get("hhmm", parts.get("hour", np.zeros(1))))
    within = within + parts.get("minute", 0) * 60 + parts.get("second", 0)
    return np.where(valid, np.round((days + day - 1) * _DAY + within, 6), np.nan)
