"""Which columns of a table hold the time."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.arrays import Floats
from fewsense.errors import InputError, notice
from fewsense.logs.cells.numbers import MISSING_WORDS, Numbers
from fewsense.logs.cells.table import Options, Table, as_mask, as_text, is_text
from fewsense.logs.timing import date_parts, stamps
from fewsense.logs.timing.times import DAY, unit_in_name
from fewsense.readings.payloads.field_roles import names_a_device, why_no_reading

_WIDEST = 30
_LIKE_A_TIME = re.compile(r"\d:\d\d|\d[-/.]\w+[-/.]\d|(19|20)\d\d\D{1,3}\d\d?\D{1,3}\d")


def find_time_columns(table: Table, numbers: Numbers, options: Options) -> list[int]:
    if options.time_column is not None:
        absent = options.time_column.lower() == "none" and options.time_column not in table.names
        return [] if absent else table.find("--time-column", options.time_column)
    if table.layout.time is not None:
        return table.layout.time
    free = [j for j, name in enumerate(table.names) if name not in options.expected]
    written = {j: stamp for j in free if (stamp := _usual_stamp(table, j))}
    dates = [j for j, stamp in written.items() if stamp.date]
    clocks = [j for j, stamp in written.items() if not stamp.date]
    named = [j for j in free if stamps.TIME_NAME.search(table.names[j])]
    if dates:
        # Of several, the one that changes most is the time of the reading.
        variety = {j: len(table.columns[j].unique()) for j in dates}
        date = next(j for j in dates if variety[j] >= 0.9 * max(variety.values()))
        hours = [j for j in free if j != date and table.names[j].lower() in ("time", "hour", "hr", "uhrzeit")]
        partners = clocks or hours * (variety[date] < len(table.lines))
        if not (partners or written[date].seconds) and _are_hours(table, date + 1, variety[date], numbers):
            notice(f"Took column {table.label(date + 1)} for the hour. If it is not, give --time-column.")
            partners = [date + 1]
        return [date] if written[date].seconds else [date, *partners[:1]]
    if parts := date_parts.named_parts(table, free, numbers):
        return sorted({*parts.values()})
    if clocks:
        return [*[j for j in named if j not in clocks and "dat" in table.names[j].lower()][:1], clocks[0]]
    if len(named) > 1 and [table.names[j].lower() for j in named[:2]] == ["date", "time"]:
        dates_as_numbers = numbers.plain(named[0])
        if dates_as_numbers is not None and 1.9e7 < np.nanmedian(dates_as_numbers) < 2.1e7:
            return named[:2]
    for j in named:
        if stamps.TIME_NAME.fullmatch(table.names[j]) and table.names[j].lower() not in (
            "ts",
            "temps",
            "tempo",
        ):
            return [j]
    for j in free[:3] + named:
        counts = numbers.plain(j)
        if counts is not None and _counts_time(table, j, counts):
            return [j]
    if named and options.time_format:
        return named[:1]
    return [j for j in free[:_WIDEST] if _are_moments(numbers.plain(j))][:1]


def refuse_unread_times(table: Table, numbers: Numbers) -> None:
    """Where no time column was found: the rows are no steps if a column of text looks like their times."""
    for j, cells in enumerate(table.columns[:_WIDEST]):
        if not is_text(cells) or len(cells) < 3 or numbers.plain(j) is not None:
            continue
        texts = cells.take(np.unique(np.linspace(0, len(cells) - 1, 50).astype(int))).to_pylist()
        named = stamps.TIME_NAME.search(table.names[j])
        alike = {text for text in texts if _LIKE_A_TIME.search(text) or (named and re.search(r"\d", text))}
        if len(alike) > len(texts) / 2:
            raise InputError(
                f"column {table.label(j)} seems to hold times, such as {min(alike)[:60]!r}, in an unknown "
                f"form. Give --time-column {j + 1} with a --time-format such as '%d.%m.%Y %H:%M', or "
                "--time-column none if each row is a step."
            )


def _are_moments(counts: Floats | None) -> bool:
    """Under any name: a spreadsheet's days on whole minutes, or unix seconds on a beat, in order."""
    known = np.zeros(0) if counts is None else counts[~np.isnan(counts)]
    if len(np.unique(known)) < 10 or (np.diff(known) < 0).any():
        return False
    if 30_000 < known[0] < known[-1] < 80_000 and (known % 1).any():
        minutes = known * 1440
        return bool(np.abs(minutes - np.rint(minutes)).max() < 0.02)
    return bool(1e9 < known[0] < known[-1] < 3e9 and is_even(known))


def _are_hours(table: Table, column: int, dates: int, numbers: Numbers) -> bool:
    """Whether the column after a date goes evenly round the clock, as hours or as hhmm."""
    values = numbers.plain(column) if column < len(table.names) and dates < len(table.lines) / 2 else None
    if (
        values is None
        or why_no_reading(table.names[column]) == "an id"
        or names_a_device(table.names[column])
    ):
        return False
    levels = np.unique(values[as_mask(pc.match_substring_regex(as_text(table.columns[column - 1]), r"\d"))])
    if len(levels) < 4 or not 0 <= levels[0] < levels[-1] <= 2400 or (levels % 1).any():
        return False
    gaps = np.diff(date_parts.clock_seconds(levels))
    return bool(not np.ptp(gaps) and gaps[0] * len(levels) == DAY)


def _counts_time(table: Table, column: int, counts: Floats) -> bool:
    name, known = table.names[column], counts[~np.isnan(counts)]
    if name.lower() == "year" and known.size and 1500 < known.min() < known.max() < 2200:
        return True
    if not _ticks(known):
        return False
    if stamps.TIME_NAME.search(name):
        return True
    hinted = re.fullmatch(r"[tT]([ _(\[]\D*)?", name) or (name.isalpha() and unit_in_name(name))
    unix = column == 0 and any(9e8 < np.median(known) / 1000**power < 3e9 for power in range(4))
    bare = column == 0 and bool(table.delimiter) and not name and not is_counter(counts)
    if unix and np.mean(np.diff(known) >= 0) > 0.9 and (hinted or not name):
        return True  # sensors that keep their own time leave uneven gaps
    return bool(((hinted or unix) and is_even(known, 0.8)) or (bare and is_even(known)))


def _usual_stamp(table: Table, column: int) -> stamps.Stamp | None:
    """A stamp of the column, one with a clock if there is any; None if it does not hold written times."""
    cells = table.columns[column]
    if not (is_text(cells) or pa.types.is_timestamp(cells.type)):
        return None
    # Uneven strides, so that a daily cycle cannot show only midnights.
    rows = np.unique((np.arange(15) * 0.618034 % 1 * len(cells)).astype(int))
    texts = [str(cell) for cell in cells.take(rows).to_pylist() if str(cell).lower() not in MISSING_WORDS]
    found = [stamp for text in texts if stamps.looks_like_time(text) and (stamp := stamps.split_stamp(text))]
    return max(found, key=lambda stamp: stamp.seconds) if len(found) > len(texts) / 2 else None


def _ticks(counts: Floats) -> bool:
    """Whether numbers could be a clock's, unlike a temperature called T or the hour of the day."""
    repeats = np.unique(counts, return_counts=True)[1]
    if len(repeats) < 3:
        return False
    changes = np.sign(np.diff(counts))
    one_way = abs(changes.sum()) > 0.98 * np.count_nonzero(changes)
    # A sensor dwells on its usual readings; a clock shows each time about as often as any other.
    level = np.quantile(repeats, 0.95) <= 1.25 * np.median(repeats)
    return bool(one_way or (len(repeats) > 60 and level and is_even(counts, 0.9)))


def is_even(counts: Floats, share: float = 1.0) -> bool:
    gaps = np.diff(np.unique(counts[~np.isnan(counts)]))
    slack = 1e-3 if share == 1 else 0.5
    return gaps.size > 1 and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < slack) >= share)


def is_counter(values: Floats) -> bool:
    """Whether a column only numbers the rows."""
    ordered = np.sort(values)
    return len(values) > 5 and ordered[0] in (0, 1) and bool((np.diff(ordered) == 1).all())
