"""The top of a log: tell the titles, the header and the units from the readings."""

import re
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from fewsense.errors import InputError, notice
from fewsense.logs.cells.numbers import MISSING_WORDS, looks_like_number
from fewsense.logs.cells.table import NoReadings, Options, clean_name
from fewsense.logs.timing.stamps import TIME_NAME, looks_like_time
from fewsense.readings.payloads.quantities import is_known
from fewsense.text import count_text

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_SAMPLE_COLUMNS = 60
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³µμ].*|units?|deg ?[cfk]?|[kmh]?(pa|w|wh|v|hz|g|m|bar)|ma|pp[mb]|psi|rpm|lu?x|dba?|"
    r"celsius|avg|smp|utc|[ymdhs:\-. ]{6,}|-",
    re.IGNORECASE,
)


class Kind(Enum):
    BLANK = 0
    NUMBER = 1
    TIME = 2
    TEXT = 3


class Header(NamedTuple):
    names: list[str]
    cells: list[str] | None
    """The row of names as it is written."""
    last_line: int
    usual_width: int
    units: list[str]


def kind_of(cell: str) -> Kind:
    cell = cell.strip()
    if cell.lower() in MISSING_WORDS:
        return Kind.BLANK
    if looks_like_time(cell):
        return Kind.TIME
    return Kind.NUMBER if looks_like_number(cell) else Kind.TEXT


def read_header(sample: list[Row], options: Options, delimiter: str) -> Header:
    filled = [(line, cells) for line, cells in sample if any(map(str.strip, cells))]
    if not filled:
        raise NoReadings("there is nothing in it. A log needs a row of readings for each time.")
    header, first = _find_header(filled, options)
    body = [cells for line, cells in filled if line >= first]
    if not body:
        raise NoReadings("there are no rows of readings below the header.")
    skipped = [line for line, _ in filled if line < first and (header is None or line != header[0])]
    written = header[1] if header else None
    if header and (other := _other_half(header, [row for row in filled if row[0] in skipped])):
        skipped.remove(other[0])
        header = (
            max(header[0], other[0]),
            _one_above_the_other(*(cells for _, cells in sorted([header, other]))),
        )
    if skipped and options.header_line is None:
        notice(
            f"Skipped {count_text(len(skipped), 'line')} of titles or units, from line {skipped[0]}. The "
            f"names are {f'on line {header[0]}' if header else 'not given'}; if not, give --header-line."
        )
    # A sheet leaves out the empty cells that end a row.
    width = _commonest(map(len, body)) if delimiter else max(map(len, body))
    if header is None:
        return Header([""] * width, None, max([0, *skipped]), width, [])
    names = _names(header, body, width, delimiter)
    beside = [cells for line, cells in filled if line in skipped and abs(line - header[0]) <= 2]
    units = next((cells for cells in beside[::-1] if len(cells) == len(names) and _are_units(cells[1:])), [])
    return Header(names, written, max([header[0], *skipped]), width, units)


def _other_half(header: Row, skipped: list[Row]) -> Row | None:
    """The row next to the names that completes them, if some are alike without it."""
    line, cells = header
    names = list(filter(None, map(str.strip, cells)))
    for other in skipped if len(set(names)) < len(names) else ():
        if abs(other[0] - line) == 1 and len(other[1]) == len(cells) and not _are_units(other[1][1:]):
            whole = list(filter(None, _one_above_the_other(*(row for _, row in sorted([header, other])))))
            if len(set(whole)) == len(whole):
                return other
    return None


def _one_above_the_other(upper: list[str], lower: list[str]) -> list[str]:
    """An upper name also stands over the blanks to its right, as a merged cell does."""
    names, above = [], ""
    for own, below in zip(map(str.strip, upper), map(str.strip, lower), strict=True):
        above = own or above
        names.append(f"{above} {below}".strip() if below else own)
    return names


def _are_units(cells: list[str]) -> bool:
    known = [cell for cell in map(str.strip, cells) if _UNIT.fullmatch(cell) or is_known(cell)]
    return 2 * sum(cell.lower() not in ("avg", "smp") for cell in known) >= len(cells) > 0


def _commonest(items: Iterator[int]) -> int:
    return Counter(items).most_common(1)[0][0]


def _find_header(rows: list[Row], options: Options) -> tuple[Row | None, int]:
    """The row of names, if any, and the line of the first readings."""
    if options.header_line:
        rows = [row for row in rows if row[0] >= options.header_line]
        if not rows or rows[0][0] != options.header_line:
            raise InputError(f"--header-line is {options.header_line}, but that line is empty.")
    kinds = [[kind_of(cell) for cell in cells[:_SAMPLE_COLUMNS]] for _, cells in rows]
    later = kinds[len(kinds) // 2 :]
    usual = _usual_kinds(later)
    width = _commonest(len(cells) for _, cells in rows)
    clocked = bool(usual) and usual[0] == Kind.NUMBER and all(row[0] != Kind.BLANK for row in later)

    def holds_readings(at: int) -> bool:
        pairs = list(zip(kinds[at], usual, strict=False))
        first = rows[at][1][0].strip()
        if len(rows) == 1 and Kind.TEXT in kinds[0]:
            return False
        if Kind.TIME in usual and (Kind.TIME, Kind.TIME) not in pairs:
            return False
        if kinds[at][0] == Kind.TEXT and (first.startswith("#") or (clocked and at == 0)):
            return False
        if (clocked and TIME_NAME.search(first)) or (len(pairs) == 1 and len(usual) > 1):
            return False
        if Kind.TIME in usual and usual[0] == Kind.TIME:
            return True
        if at < 3 and len(rows[at][1]) < width and Kind.TEXT in kinds[at] and Kind.TEXT not in usual:
            return False  # a title that holds numbers
        numbers = pairs.count((Kind.NUMBER, Kind.NUMBER)) + pairs.count((Kind.TIME, Kind.TIME))
        words = pairs.count((Kind.TEXT, Kind.NUMBER)) + pairs.count((Kind.TEXT, Kind.BLANK))
        if at == 0 and (Kind.TEXT, Kind.NUMBER) in pairs:
            return False
        return numbers > words or set(kinds[at]) == {Kind.BLANK}

    # A title such as "Exported 1/2/2024" can pass for readings, so look past the last line that cannot.
    start = next((at for at in range(len(rows)) if holds_readings(at)), len(rows))
    for at in range(start + 1, min(start + 4, len(rows))):
        named = kinds[at].count(Kind.TEXT) > usual.count(Kind.TEXT) and len(kinds[at]) >= len(usual)
        if named and not holds_readings(at) and not _best_header(rows[:start], usual, options):
            start = next((later for later in range(at, len(rows)) if holds_readings(later)), len(rows))
            break
    if start == len(rows) and len(rows) > 2:
        raise NoReadings(
            f"found no rows of numbers; line {rows[-1][0]} starts {' '.join(rows[-1][1])[:50]!r}. "
            "If the cells were split wrongly, give --delimiter."
        )

    if options.header_line is not None:
        header = rows[0] if options.header_line else None
        start = max(start, 1) if header else start
    else:
        header = _best_header(rows[:start], usual, options)
        if header is None and Kind.TIME not in usual and _numbers_are_names(rows[start:], options):
            header, start = rows[start], start + 1
    return header, rows[start][0] if start < len(rows) else rows[-1][0] + 1


def _usual_kinds(rows: list[list[Kind]]) -> list[Kind]:
    usual = []
    for column in range(_commonest(map(len, rows))):
        seen = Counter(row[column] for row in rows if len(row) > column and row[column] != Kind.BLANK)
        usual.append(seen.most_common(1)[0][0] if seen else Kind.BLANK)
    return usual


def _best_header(rows: list[Row], usual: list[Kind], options: Options) -> Row | None:
    wanted = {*options.expected, options.time_column, options.sensor_column, options.value_column}
    in_use = sum(kind != Kind.BLANK for kind in usual)
    ranked = []
    for line, cells in rows:
        names = [name for name in map(clean_name, cells) if name]
        if 2 * len(names) <= in_use - (not cells[0].strip()) or (len(names) == 1 and in_use > 1 and cells[0]):
            continue
        merit = (
            len(cells) >= len(usual) - 1,
            len(wanted.intersection(names)) > len(names) / 2,
            sum(bool(_UNIT.fullmatch(name)) for name in names) < len(names) / 2,
            any(TIME_NAME.search(name) and len(name) < 25 for name in names[:3]),
            len(set(names)) == len(names),
            -abs(len(names[:_SAMPLE_COLUMNS]) - len(usual)),
            not cells[0].startswith("#"),
            not any(map(looks_like_time, names[:3])),
        )
        ranked.append((merit, -line, cells))
    if not ranked:
        return None
    _, line, cells = max(ranked)
    return -line, cells


def _numbers_are_names(rows: list[Row], options: Options) -> bool:
    """Whether a first row of nothing but numbers is a header, as with serial numbers."""
    if len(rows) < 2:
        return False
    line, cells = rows[0]
    columns = [column for column, cell in enumerate(cells) if cell.strip()]
    names = [clean_name(cells[column]) for column in columns]
    if len(set(names)) < len(names) or not set(columns) >= set(range(1, len(cells) - 1)):
        return False
    if len(set(options.expected).intersection(names)) > len(names) / 2 + (len(names) > 3):
        return True

    below = [[row[c].strip() for _, row in rows[1:] if len(row) > c] for c in columns[:_SAMPLE_COLUMNS]]
    strays = sum(_is_stray(name, cells) for name, cells in zip(names, below, strict=False)) / len(below)
    if all(name.isdecimal() for name in names):
        padded = any(name != str(int(name)) for name in names)
        whole = np.mean(
            [cell.lstrip("-").isdecimal() for column in below for cell in column if cell] or [True]
        )
        counting = len(names) > 2 and (np.diff(list(map(int, names))) == 1).all()
        chance = whole ** len(names)
        if strays > 0.7 or (padded and whole < 0.9) or chance < 1e-4 or (counting and len(names) > 4):
            notice(f"Took the numbers on line {line} for sensor names. If not, give --header-line 0.")
            return True
        unsure = counting or chance < 0.01
    else:
        unsure = strays == 1 and len(names) > 2
    if unsure:
        raise InputError(
            f"line {line} starts {', '.join(names[:3])}, which may be readings or sensor names. "
            f"Give --header-line {line} if they are names, or --header-line 0 if not."
        )
    return False


def _is_stray(first: str, below: list[str]) -> bool:
    try:
        values = [float(cell.replace(",", ".")) for cell in below if kind_of(cell) == Kind.NUMBER]
        reach = 2 * (max(values) - min(values))
        return not min(values) - reach <= float(first.replace(",", ".")) <= max(values) + reach
    except ValueError:
        return False


def _names(header: Row, body: list[list[str]], width: int, delimiter: str) -> list[str]:
    line, cells = header
    names = list(map(clean_name, cells))
    if names[0] in ("#", "%") and len(names) > width:
        del names[0]
    elif names[0].startswith("#") and not any(name.startswith("#") for name in names[1:]):
        names[0] = names[0].lstrip("# ")  # numpy.savetxt writes the header as a comment
    if delimiter == " " and len(names) == width + 1:
        for column, cell in enumerate(body[0][: len(names) - 1]):
            if " " in cell and TIME_NAME.search(names[column + 1]):  # a date and a clock came as one cell
                names[column : column + 2] = [" ".join(names[column : column + 2])]
                break
    used = max(
        max(i for i, cell in enumerate(cells) if cell.strip()) + 1 for cells in body if len(cells) <= width
    )
    if delimiter and len(names) == used - 1 > 1 and not TIME_NAME.search(names[0]):
        labels = [cells[0].strip() for cells in body[:5]]
        if labels == list("12345")[: len(labels)] or looks_like_time(labels[0]):
            names.insert(0, "")  # R leaves out the name of the row labels
    if delimiter == " " and len(names) < used:
        raise InputError(
            f"line {line} has {count_text(len(names), 'name')}, but the rows below have {used} cells, so "
            "some columns have no name, and nothing says which. Write a name over each, or give "
            "--header-line 0 to take the columns by position."
        )
    if delimiter and (len(names) < used or (delimiter == " " and len(names) != width)):
        raise InputError(
            f"line {line} has {count_text(len(names), 'name')}, but the rows below have {used} cells. Name "
            "each column, with quotes around a name or number that holds the delimiter, "
            "or give --delimiter or --header-line."
        )
    return names + [""] * (width - len(names))
