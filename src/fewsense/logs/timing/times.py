"""From a time column to seconds. Every choice is made once, from the whole column."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Cells, Options, Table, as_mask, as_text, distinct
from fewsense.logs.timing import date_parts, stamps

DAY = 86_400.0
MONTH = 30.436875 * DAY
EPOCH = datetime.datetime(1970, 1, 1)
SPREADSHEET_ZERO = -25_569 * DAY
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": DAY}
# Units in which zero is not 1970: seconds in one, and the time of zero.
_ERAS = {"excel": (DAY, SPREADSHEET_ZERO), "year": (12 * MONTH, -1970 * 12 * MONTH)}
_UNIT_NAMES = {
    "ms": "ms|msec|millis|milliseconds?",
    "us": "us|µs|micros|microseconds?",
    "ns": "ns|nanos|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "days?",
    "year": "years?|yr",
    "s": "s|secs?|seconds?",
    "step": "steps?|k|index|idx|samples?|tick|frame",
}
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_WITH_CLOCK = (
    r"^(?P<date>.+[ T])(?P<h>[01]\d|2[0-3]):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?P<point>\.\d+|))"
    r"(?P<zone>Z|[-+]\d\d:?\d\d|)$"
)


@dataclass(frozen=True)
class Times:
    name: str
    cells: Cells
    """As the log wrote them."""
    seconds: Floats
    """For each row, what its clock showed, in seconds from 1970; NaN if unreadable."""
    offsets: Floats = field(default_factory=lambda: np.zeros(0))
    """For each row, how far that clock was ahead of UTC; NaN if the row does not say. Empty for counts."""
    style: str = ""
    """A pattern for strftime; empty if the column counts `unit` seconds from `origin`."""
    unit: float = 1.0
    origin: float = 0.0
    zone_style: str = ""
    """How a stamp ends: in nothing, in "Z" or, for an offset, in "+"."""

    def write(self, seconds: float, offset: float) -> str:
        """A UTC time in the manner of this column, for a step that has no row of its own."""
        if not self.style:
            count = (seconds - self.origin) / self.unit
            return str(round(count)) if abs(count) >= 1e15 else f"{count:.15g}"
        moment = EPOCH + datetime.timedelta(seconds=round(seconds + offset, 6))
        text = moment.strftime(self.style.replace("%Y", f"{moment.year:04}"))
        if self.zone_style != "+":
            return text + self.zone_style
        return (
            f"{text}{'-' if offset < 0 else '+'}{abs(offset) // 3600:02.0f}:{abs(offset) % 3600 // 60:02.0f}"
        )


def joined_times(parts: Sequence[Times]) -> Times | None:
    """The times of several tables, one after the other."""
    if len(parts) < 2:
        return parts[0] if parts else None
    offsets = [part.offsets if part.offsets.size else np.zeros(len(part.seconds)) for part in parts]
    return replace(
        parts[0],
        cells=pa.concat_arrays([part.cells for part in parts]),
        seconds=np.concatenate([part.seconds for part in parts]),
        offsets=np.concatenate(offsets),
    )


def written(seconds: Floats, zoned: Mask | None = None) -> Cells:
    """Seconds from 1970 as ISO text, which is empty for NaN and ends in Z where `zoned`."""
    known = np.abs(seconds) < 2e11
    micros = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
    unit, size = next(
        (unit, size) for unit, size in (("s", 10**6), ("ms", 1000), ("us", 1)) if not (micros % size).any()
    )
    text = pc.cast(pa.array(micros // size, pa.timestamp(unit), mask=~known), pa.string())
    if zoned is not None:
        text = pc.binary_join_element_wise(text, pc.if_else(zoned, "Z", ""), "")
    return pc.fill_null(text, "")


def unit_in_name(name: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", name.lower())
    return next((unit for unit, names in _UNIT_NAMES.items() for w in words if re.fullmatch(names, w)), None)


def read_times(table: Table, columns: list[int], numbers: Numbers, options: Options) -> Times:
    name = " ".join(table.names[column] for column in columns).strip() or "time"
    cells = table.columns[columns[0]]
    if len(columns) > 1:
        cells = _joined(table, columns, numbers)
    elif pa.types.is_timestamp(cells.type):
        cells = _timestamp_text(cells)
    pattern = options.time_format
    if pattern and "%" in pattern:
        return _by_pattern(name, as_text(cells), pattern)
    if pattern and pattern not in (*_UNITS, *_ERAS, "step"):
        raise InputError(
            f"--time-format is {pattern!r}, but must be a pattern such as '%d.%m.%Y %H:%M', "
            f"or one of {', '.join([*_UNITS, *_ERAS])} and step."
        )
    counts = numbers.plain(columns[0]) if len(columns) == 1 else None
    if counts is not None and not np.isnan(counts).all():
        return _from_counts(name, as_text(cells), counts, options)
    return _from_text(name, as_text(cells), options.day_first)


def _timestamp_text(cells: Cells) -> Cells:
    values = cells.to_numpy(zero_copy_only=False)
    whole = values.astype("datetime64[s]")
    exact = ((whole == values) | np.isnat(values)).all()
    text = np.datetime_as_string(whole if exact else values, timezone="UTC" if cells.type.tz else "naive")
    return pa.array(text.tolist(), pa.string())


def _joined(table: Table, columns: list[int], numbers: Numbers) -> Cells:
    """A date and a clock, or a year, a month and so on, as one text."""
    parts = date_parts.named_parts(table, columns, numbers)
    if len(parts) == len(columns):
        joined = date_parts.joined(table, parts, numbers)
        return written(joined) if isinstance(joined, np.ndarray) else joined
    cells = [as_text(table.columns[column]) for column in columns]
    # A spreadsheet's date carries a midnight of its own.
    cells[0] = pc.replace_substring_regex(cells[0], r"[ T]00:00:00(\.0+)?$", "")
    clock = numbers.plain(columns[1]) if len(columns) == 2 else None
    if clock is not None:
        dated = as_mask(pc.match_substring_regex(cells[0], r"\d"))  # unlike a row of totals
        seconds = date_parts.clock_seconds(np.where(dated, clock, np.nan))
        text = pc.utf8_slice_codeunits(written(seconds), len("1970-01-01 "))
        cells[1] = pc.if_else(seconds == DAY, "24:00:00", text)
    return pc.binary_join_element_wise(*cells, " ")


def _by_pattern(name: str, cells: Cells, pattern: str) -> Times:
    texts, rows = distinct(cells)
    read = np.full((len(texts), 2), np.nan)
    for at, text in enumerate(texts):
        try:
            moment = datetime.datetime.strptime(text, pattern)
        except (ValueError, re.error):
            continue
        offset = moment.utcoffset()
        read[at, 0] = (moment.replace(tzinfo=None) - EPOCH).total_seconds()
        read[at, 1] = np.nan if offset is None else offset.total_seconds()
    style = pattern.replace("%z", "")
    return Times(name, cells, read[rows, 0], read[rows, 1], style, zone_style="+" * ("%z" in pattern))


def _from_counts(name: str, cells: Cells, counts: Floats, options: Options) -> Times:
    known = counts[~np.isnan(counts)]
    size = float(np.median(np.abs(known)))
    unit = options.time_format
    digits = len(str(int(size)))
    if unit is None and digits in _COMPACT and 17 <= size / 10 ** (digits - 2) < 21 and not (known % 1).any():
        plain = as_text(
            pa.array(counts, from_pandas=True).cast(pa.int64(), safe=False)
        )  # however it was typed
        probe = known[:: 1 + len(known) // 500]
        # strptime would read 20241 as January, so count the digits too.
        if _are_compact_dates([f"{count:.0f}" for count in probe], _COMPACT[digits]):
            return _by_pattern(name, plain, _COMPACT[digits])
    if unit is None:
        unit = _guess_unit(name, known, size)
    if unit in _ERAS:
        scale, origin = _ERAS[unit]
    else:
        scale, origin = (options.dt or 1.0) if unit == "step" else _UNITS[unit], 0.0
    seconds = counts * scale + origin
    times = Times(name, cells, seconds, unit=scale, origin=origin)
    if unit == "excel":  # serial days are on the local clock, and rounded
        return replace(times, seconds=np.round(seconds), offsets=np.full(len(counts), np.nan))
    return times


def _are_compact_dates(texts: list[str], pattern: str) -> bool:
    def fits(text: str) -> bool:
        try:
            return datetime.datetime.strptime(text, pattern).strftime(pattern) == text
        except ValueError:
            return False

    return sum(map(fits, texts)) > 0.97 * len(texts)


def _guess_unit(name: str, counts: Floats, size: float) -> str:
    if unit := unit_in_name(name):
        return unit
    if size > 1e8:
        return "s" if size < 1e11 else "ms" if size < 1e14 else "us" if size < 1e17 else "ns"
    step = float(np.median(np.diff(np.unique(counts)))) if np.ptp(counts) else 1.0
    dated = bool(re.search("date|datum|fecha", name.lower()))
    low, high = np.quantile(counts, [0.01, 0.99])
    if low > 1500 and high < 2200 and (dated or (low > 1700 and abs(step * 12 - 1) < 0.05)):
        return "year"
    # Days cut into minutes give fractions such as 0.041667, which a count of seconds would not.
    in_days = abs(step * 1e3 - round(step * 1e3)) > 1e-3 and abs(step * DAY - round(step * DAY)) < 0.1
    in_hours = step < 1 and abs(step * 24 - round(step * 24)) < 1e-6 and low > 30_000
    if low > 15_000 and high < 80_000 and (dated or in_days or in_hours):
        notice(f"Took column {name!r} for a spreadsheet's serial days. If it is not, give --time-format s.")
        return "excel"
    notice(
        f"Took column {name!r} to count seconds, so that rows are {step:.4g} s apart. "
        "If not, give --time-format us, ms, ns, min, h, d, excel or step."
    )
    return "s"


def _clocks_apart(cells: Cells) -> tuple[Cells, Floats]:
    """The stamps set to midnight, which leaves few to be read one by one; and what their clocks said."""
    found = pc.extract_regex(cells, _WITH_CLOCK)
    fits = pc.is_valid(found)
    date, point, zone = (pc.struct_field(found, part) for part in ("date", "point", "zone"))
    midnight = pc.binary_join_element_wise(
        date, pc.if_else(pc.equal(point, ""), "00:00:00", "00:00:00.0"), zone, ""
    )
    h, m, s = (
        pc.cast(pc.struct_field(found, part), pa.float64()).to_numpy(zero_copy_only=False) for part in "hms"
    )
    return pc.if_else(fits, midnight, cells), np.where(as_mask(fits), h * 3600 + m * 60 + s, 0.0)


def _from_text(name: str, cells: Cells, day_first: bool | None) -> Times:
    midnights, since_midnight = _clocks_apart(cells)
    texts, rows = distinct(midnights)
    clock, offsets = np.full(len(texts), np.nan), np.full(len(texts), np.nan)
    which = np.zeros(len(texts), dtype=np.intp)
    dates: dict[str, int] = {}
    styles: Counter[tuple[str, str]] = Counter()
    for at, stamp in enumerate(map(stamps.split_stamp, texts)):
        if stamp is not None:
            which[at], clock[at] = dates.setdefault(stamp.date, len(dates)), stamp.seconds
            offsets[at] = stamps.zone_offset(stamp.zone)
            styles[stamp.style, stamp.zone] += 1
    if not dates:
        return Times(name, cells, clock[rows])
    (style, zone), _ = styles.most_common(1)[0]
    zone_style = "" if stamps.zone_offset(zone) is None else "Z" if zone == "Z" else "+"

    which, clock = which[rows], clock[rows] + since_midnight
    usual = list(dates)[int(np.bincount(which[~np.isnan(clock)]).argmax())]
    if usual:
        order, seconds = _choose_order(name, list(dates), which, clock, day_first)
        style = stamps.date_style(usual, order) + style
    else:
        seconds = _past_midnight(np.where(which == dates[""], clock, np.nan))
    return Times(name, cells, seconds, offsets[rows], style, zone_style=zone_style)


def _past_midnight(clock: Floats) -> Floats:
    known = ~np.isnan(clock)
    clock[known] += DAY * np.cumsum(np.diff(clock[known], prepend=0) < -DAY / 4)
    return clock


def _choose_order(
    name: str, dates: list[str], which: Indices, clock: Floats, day_first: bool | None
) -> tuple[str, Floats]:
    readings: dict[str, Floats] = {}
    for order in stamps.ORDERS if day_first is None else ["dmy" if day_first else "mdy"]:
        read = [stamps.read_date(text, order) for text in dates]
        days = np.array([np.nan if date is None else (date - EPOCH.date()).days for date in read])
        seconds = days[which] * DAY + clock
        if not any(np.array_equal(seconds, other, equal_nan=True) for other in readings.values()):
            readings[order] = seconds
    most = max(np.isfinite(seconds).sum() for seconds in readings.values())
    possible = [order for order, seconds in readings.items() if np.isfinite(seconds).sum() == most]
    if len(possible) > 1:
        # Read the wrong way round, consecutive days lie a month apart.
        fill = {order: _fill(readings[order]) for order in possible}
        possible = [order for order in possible if fill[order] > max(fill.values()) / 2]
        example = next(
            (text for text in dates if stamps.read_date(text, "dmy") != stamps.read_date(text, "mdy")),
            dates[0],
        )
        if len(possible) > 1 and len(dates) > 1 and not ("dmy" in possible and example.count(".") == 2):
            raise InputError(
                f"the dates in column {name!r}, such as {example!r}, can be read day first or month first. "
                "Give --day-first or --month-first."
            )
        first = {"d": "day", "m": "month", "y": "year"}[possible[0][0]]
        notice(f"Read dates such as {example!r} {first} first. If not, give --day-first or --month-first.")
    return possible[0], readings[possible[0]]


def _fill(seconds: Floats) -> float:
    """The share of its span that the log covers, at its usual spacing."""
    gaps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    return float(np.median(gaps) / gaps.mean()) if gaps.size else 1.0
