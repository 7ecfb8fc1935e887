"""Columns that say whether a reading can be believed: one for each row, or one beside each sensor."""

import re
from collections import Counter

import numpy as np

from fewsense.arrays import Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import Options, Table, distinct
from fewsense.text import listing

_WORDS = r"quality|qual|qc|qa|q|flags?|valid|validity|is_?valid|status|statuscode|integrity"
_OWN = re.compile(rf"(data[ _]?)?({_WORDS})([ _]?(code|flag))?", re.IGNORECASE)
_BESIDE = (
    re.compile(rf"(?P<sensor>.+?)[ _.:/-]+(?P<kind>{_WORDS})([ _]?(code|flag))?", re.IGNORECASE),
    re.compile(r"(?P<kind>qc|flag|quality)[ _.](?P<sensor>.+)", re.IGNORECASE),
)
_BAD = re.compile(
    r"(bad|uncertain|invalid|err|fail|fault|suspect|questionable|reject|"
    r"offline|missing|stale|not?[ _]?(ok|valid))"
)
_GOOD = re.compile(r"(good|ok$|valid|pass|normal)")
_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_OPC_GOOD = range(192, 220)
_MOST_MARKS = 24


def find_quality(table: Table, columns: list[int], options: Options, *, long: bool) -> dict[int, int | None]:
    """The quality columns among `columns`, each with the column that it judges; None for the whole row."""
    at = {table.names[j].lower(): j for j in columns}
    found: dict[int, int | None] = {}
    for j in columns:
        name = table.names[j]
        beside = next(filter(None, (pattern.fullmatch(name) for pattern in _BESIDE)), None)
        judged = at.get(beside["sensor"].lower()) if beside else None
        if name in options.expected or (judged is None and not _OWN.fullmatch(name)):
            continue
        marks = _marks(table, j)[0]
        if len(marks) > _MOST_MARKS or any(re.fullmatch(r"-?\d*[.,]\d+", mark) for mark in marks):
            continue
        # A pump's status, or the quality of a product, is a reading unless its values say otherwise.
        plain = any(_BAD.match(mark) or mark == "192" for mark in marks)
        doubtful = "status" in name.lower() or (judged is None and not long and name.lower().startswith("q"))
        if plain or not doubtful or name.lower().startswith("qc"):
            found[j] = judged
    return found


def bad_rows(table: Table, column: int, options: Options) -> Mask:
    """The rows that a quality column marks as not to be believed. A blank passes."""
    marks, which = _marks(table, column)
    counts = Counter[str]()
    for mark, count in zip(marks, np.bincount(which, minlength=len(marks)).tolist(), strict=True):
        counts[mark] += count
    del counts[""]
    good = _good_marks(table.names[column], counts, options)
    bad: Mask = np.array([mark not in good and mark != "" for mark in marks], dtype=bool)[which]
    return bad


def _marks(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    texts, which = distinct(table.columns[column])
    return [re.sub(r"[.,]0*$|^nan$", "", text.lower()) for text in texts], which


def _good_marks(name: str, counts: Counter[str], options: Options) -> set[str]:
    if options.good:
        return {str(mark).lower() for mark in options.good}
    lowered, numbers = name.lower(), {mark: _TRUTHS.get(mark, mark) for mark in counts}
    if any(_BAD.match(mark) or _GOOD.match(mark) for mark in counts):
        return {mark for mark in counts if not _BAD.match(mark)}
    if opc := {mark for mark in counts if mark.isdecimal() and int(mark) in _OPC_GOOD}:
        return opc
    if "valid" in lowered and set(numbers.values()) <= {"0", "1", "2"}:
        return {mark for mark, number in numbers.items() if number == "1"}
    if "flag" in lowered and "0" in numbers.values():
        return {mark for mark, number in numbers.items() if number == "0"}
    if "true" in counts and "flag" not in lowered:
        return {"true"}
    if len(counts) < 2:
        return set(counts)
    usual, count = counts.most_common(1)[0]
    if count < 0.6 * counts.total():
        raise InputError(
            f"column {name!r} marks readings as {listing(list(counts))}, and does not say which are good. "
            "Give each good mark as --good."
        )
    notice(f"Took {usual!r}, the commonest mark in column {name!r}, to mean good. If not, give --good.")
    return {usual}
