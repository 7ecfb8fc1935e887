"""From cells to readings: decimal marks, digit groups, units, and the many ways to write "missing"."""

import re
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import Cells, Options, Table, as_mask, as_text, distinct, is_text
from fewsense.text import count_text

_MISSING = (
    "|na|n/a|n.a.|n.a|nan|-nan|nat|<na>|null|(null)|\\n|none|nil|missing|nodata|no data|nd|n.d.|unknown|"
    "unavailable|undefined|-|--|---|–|—|?|.|..|...|*|#n/a|#na|#nv|#value!|#div/0!|#num!|#ref!|#null!"
)
MISSING_WORDS = frozenset(_MISSING.split("|"))
_LARGEST = 1e100  # its square must still be a number

_GAP = "[ '’\u00a0\u202f\u2009]"
_UNIT = (
    r"(?:%(?:RH|H)?|‰|[°º] ?[CFK]?|[℃℉]|[$€£]|[nkMGmhµμ]?(?:Pa|Wh?|V|A|Hz|g|m|bar)(?:/[a-z][²³23]?)?|"
    r"pp[mb]|psi|rpm|[CFK]|\s(?:[nkMGTmcµμ]?(?:VA[Rr]?|var|Ah|J|[Ll]|s|Ω|N|S|i?B|b|m[²³23]?|Wh)"
    r"(?:/[a-z]{1,3}[²³23]?)?|[KMGT]i?B|lu?x|dB[mA]?|mph|kn|(?:in|mm)Hg|[kM]|[MB]il))"
)
_UNIT_AFTER = rf"\d[ \x{{a0}}\x{{202f}}]?(?P<unit>{_UNIT})\)?$"
_SWITCHES = {"on": 1.0, "true": 1.0, "open": 1.0, "off": 0.0, "false": 0.0, "closed": 0.0}
_MOST_REMEMBERED = 30
_LOOSE_NUMBER = re.compile(
    rf"[-+−–(]?[$€£]? ?[-−]?(\d+({_GAP}\d{{3}})*([.,]\d+)*[.,]?|[.,]\d+)"
    rf"([eEdD][-+]?\d+)?\s?{_UNIT}?[-)]?|[-+]?inf",
)
_TIDYING = (
    ("[−–]", "-"),
    (rf"(\d)[ \x{{a0}}\x{{202f}}]?{_UNIT}(\)?)$", r"\1\2"),
    (r"^([-(]?)[$€£] ?", r"\1"),
    (rf"{_GAP}(\d{{3}})", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (r"^\+", ""),
    (r"(\d)[dD]([-+]\d+)$", r"\1e\2"),
)
_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_WITH_A_MARK, _FEWEST_TO_TELL = r"^-?\d+,\w$", 10
_OTHER = {".": ",", ",": "."}


def looks_like_number(cell: str) -> bool:
    return len(cell) < 60 and _LOOSE_NUMBER.fullmatch(cell) is not None


def _matching(cells: Cells, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(cells, pattern))


def _tidy(cells: Cells) -> Cells:
    if _matching(cells, r"[^-\d.,]|\d-$").any():
        cells = pc.utf8_normalize(cells, "NFKC")  # full-width digits, and the many kinds of space
        for pattern, replacement in _TIDYING:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _either_way(cells: Cells, mark: str) -> Mask:
    """Cells such as 1,234, in which the mark may set off decimals or thousands."""
    return _matching(cells, rf"^-?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")


def _proofs(cells: Cells, mark: str) -> int:
    """How many cells make sense only if this is the decimal mark."""
    groups = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})"
    fitting = _matching(cells, rf"^-?((\d*|{groups}+)[{mark}]\d+([eE][-+]?\d+)?|{groups}{{2,}})$")
    return int((fitting & ~_either_way(cells, mark)).sum())


class Parsed(NamedTuple):
    values: Floats
    words: Mask
    """The cells that hold something, but no usable number."""
    bare: bool
    """Every number stood alone, with no unit."""


class Numbers:
    """Reads the columns of one table, and keeps count of the cells that it could not take as they stood."""

    def __init__(self, table: Table, options: Options) -> None:
        self._table, self._options = table, options
        markers = [str(marker).strip().lower() for marker in options.missing or ()]
        self._words = pa.array([*MISSING_WORDS, *markers])
        self._markers = [float(m) for m in (m.replace(",", ".") for m in markers) if re.match(_PLAIN, m)]
        self._unread: list[tuple[int, int, int]] = []
        self._marked: set[int] = set()
        self._parsed: dict[int, Parsed] = {}

    def plain(self, column: int) -> Floats | None:
        """The column's numbers, NaN where it has none; None if it is a column of text."""
        timed = pa.types.is_timestamp(self._table.columns[column].type)
        return None if timed or self.mostly_words(column) else self.parsed(column).values

    def readings(self, column: int, *, switch: bool = False) -> Floats | None:
        """As `plain`, and `report` will tell of cells that were not numbers. A `switch` may be on or off."""
        values = self.plain(column)
        if values is not None:
            self.note_unread(column, self.parsed(column).words)
        elif (
            switch and not np.isnan(states := self.switched(column, np.arange(len(self._table.lines)))).all()
        ):
            return states
        return values

    def note_unread(self, column: int, unread: Mask) -> None:
        if unread.any():
            self._unread.append((int(unread.argmax()), column, int(unread.sum())))

    def mostly_words(self, column: int, rows: Indices | slice = slice(None)) -> bool:
        values, words, _ = self.parsed(column)
        values, which = values[rows], np.arange(len(words))[rows] if isinstance(rows, slice) else rows
        which, values = which[words[rows]], values[~np.isnan(values)]
        if len(which) <= len(values):
            return False
        # A few words over and over, among varied numbers, are a sensor's own error codes.
        return len(np.unique(values)) < 10 or len(pc.unique(self._table.columns[column].take(which))) > 3

    def switched(self, column: int, rows: Indices) -> Floats:
        """1 for on and 0 for off, in these rows."""
        texts, which = distinct(self._table.columns[column].take(rows))
        return np.array([_SWITCHES.get(text.lower(), np.nan) for text in texts])[which]

    def units(self, column: int) -> tuple[list[str], Indices] | None:
        """The units written after the numbers, and which of them each row has; None if there are none."""
        if self.parsed(column).bare:
            return None
        found = pc.extract_regex(self._table.columns[column], _UNIT_AFTER)
        labels, which = distinct(as_text(pc.fill_null(pc.struct_field(found, "unit"), "")))
        return (
            (labels, which)
            if any(labels[at] for at in np.unique(which[~self.parsed(column).words]))
            else None
        )

    def unavailable(self, column: int) -> Mask:
        """The cells which say that the sensor is out of service, and do not just lack a reading."""
        cells = self._table.columns[column]
        if not is_text(cells):
            return np.zeros(len(cells), dtype=bool)
        return as_mask(pc.is_in(cells, pa.array(["unavailable", "unknown"])))

    def drop_markers(self, values: Floats) -> None:
        """Blank the numbers that the user gave as --missing."""
        values[np.isin(values, self._markers)] = np.nan

    def report(self) -> None:
        if self._marked:
            column = min(self._marked)
            notice(
                f"Took what follows the comma in cells such as {self._table.cell(0, column)}, column "
                f"{self._table.label(column)}, for a code, which was not read. "
                "If it is a decimal, give --decimal ,"
            )
        if self._unread:
            row, column, _ = min(self._unread)
            total = sum(count for *_, count in self._unread)
            notice(
                f"Took {count_text(total, 'cell')} without a usable number "
                f"as gaps, such as {self._table.cell(row, column)} on {self._table.place(row)}, "
                f"column {self._table.label(column)}."
            )

    def parsed(self, column: int) -> Parsed:
        if column not in self._parsed:
            if len(self._table.columns) > _MOST_REMEMBERED:
                self._parsed.clear()
            self._parsed[column] = self._parse(column)
        return self._parsed[column]

    def _parse(self, column: int) -> Parsed:
        cells = self._table.columns[column]
        words, bare = np.zeros(len(cells), dtype=bool), True
        if pa.types.is_timestamp(cells.type):
            return Parsed(np.full(len(cells), np.nan), ~words, bare)
        if is_text(cells):
            blank = pc.is_in(pc.utf8_lower(cells), self._words)
            try:
                if self._mark != ".":
                    raise pa.ArrowInvalid
                cells = pc.cast(pc.if_else(blank, None, cells), pa.float64())
            except pa.ArrowInvalid:
                words = ~as_mask(blank)
                hopeful = words & _matching(cells, r"^[^\pL:]*\pN[^:]*$")
                if not hopeful.any():
                    return Parsed(np.full(len(cells), np.nan), words, bare)
                cells = pc.if_else(hopeful, cells, "")
                text, bare = self._with_points(_tidy(cells), column), not _matching(cells, _UNIT_AFTER).any()
                good = _matching(text, _PLAIN)
                words &= ~good
                cells = pc.cast(pc.if_else(good, text, None), pa.float64())
        values = np.array(cells.to_numpy(zero_copy_only=False), dtype=float)
        words |= np.abs(values) > _LARGEST
        values[words] = np.nan
        return Parsed(values, words, bare)

    def _with_points(self, cells: Cells, column: int) -> Cells:
        mark = self._options.decimal
        if mark is None and self._ends_in_a_mark(cells):
            self._marked.add(column)
            return pc.replace_substring_regex(cells, ",.$", "")
        if mark is None:
            proven = [mark for mark in _OTHER if _proofs(cells, mark)]
            if len(proven) == 2:  # typed by hand, both ways
                mark = max(_OTHER, key=lambda mark: _proofs(cells, mark))
                if _either_way(cells, _OTHER[mark]).any():
                    raise self._doubt(int(_either_way(cells, _OTHER[mark]).argmax()), column)
                other = rf"^(-?\d*)[{_OTHER[mark]}](\d+)$"
                cells = pc.replace_substring_regex(cells, other, rf"\1{mark}\2")
            else:
                mark = proven[0] if proven else self._mark
        group = _OTHER[mark]
        grouped = _matching(cells, rf"^-?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{mark}]\d*)?$")
        cells = pc.if_else(grouped, pc.replace_substring(cells, group, ""), cells)
        if mark == ",":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
        return cells

    def _ends_in_a_mark(self, cells: Cells) -> bool:
        """Whether cells such as +0080,1 are a number and a code. Decimals would use all ten digits."""
        filled = cells.filter(pc.not_equal(cells, ""))
        if len(filled) < _FEWEST_TO_TELL or not _matching(filled[:1], _WITH_A_MARK).all():
            return False
        if not _matching(filled, _WITH_A_MARK).all():
            return False
        marks = pc.unique(pc.utf8_slice_codeunits(filled, -1)).to_pylist()
        padded = _matching(filled, r"^-?0\d").any()
        varied = self._table.delimiter == "," and len(pc.unique(filled)) >= _FEWEST_TO_TELL
        return bool(len(marks) <= 4 and "0" not in marks and (padded or varied or self._marked))

    @cached_property
    def _mark(self) -> str:
        """The decimal mark of the file as a whole, for columns that do not show their own."""
        if self._options.decimal:
            return self._options.decimal
        texts = {j: cells for j, cells in enumerate(self._table.columns) if is_text(cells)}
        rows = np.arange(0, len(self._table.lines), 1 + len(texts) * len(self._table.lines) // 20_000)
        sample = _tidy(pa.concat_arrays([cells.take(rows) for cells in texts.values()]))
        if _proofs(sample, ".") or _proofs(sample, ","):
            return max(_OTHER, key=lambda mark: _proofs(sample, mark))
        small = _matching(sample, r"^-?[1-9]\d{0,2}$").reshape(len(texts), -1)
        european = self._table.delimiter == ";"
        for mark in (",", "."):
            unsure = _either_way(sample, mark).reshape(len(texts), -1)
            mixed = (unsure.any(axis=1) & small.any(axis=1)).any()
            if unsure.any() and ((mixed and european) or (mark == "," and not european)):
                column, row = np.argwhere(unsure)[0]
                raise self._doubt(rows[row], list(texts)[column])
            if unsure.any():
                return mark
        return "."

    def _doubt(self, row: int, column: int) -> InputError:
        return InputError(
            f"{self._table.cell(row, column)} on {self._table.place(row)}, "
            f"column {self._table.label(column)}, may have decimals or thousands. "
            "Give the decimal mark: --decimal . or --decimal ,"
        )
