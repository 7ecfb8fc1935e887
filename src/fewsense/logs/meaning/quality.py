"""Columns that say whether a reading can be believed: one for each row, or one beside each sensor."""

import re
from collections import Counter

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Options, Table, distinct
from fewsense.readings.habits.quality import OPC_GOOD, OWN_NAME, is_plainly_bad, judged_by, word_verdict
from fewsense.text import listing

_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_MOST_MARKS, _MOST_UNNAMED_MARKS, _WIDEST = 24, 6, 30


def find_quality(
    table: Table, columns: list[int], numbers: Numbers, options: Options, *, long: bool
) -> dict[int, int | None]:
    """The quality columns among `columns`, each with the column that it judges; None for the whole row."""
    at = {re.sub(r" ?[\[(].*", "", table.names[j]).lower(): j for j in columns}
    at |= {table.names[j].lower(): j for j in columns}
    found: dict[int, int | None] = {}
    for before, j in zip([None, *columns], columns, strict=False):
        name = table.names[j]
        judged = at.get((judged_by(name) or "?").lower())
        if name in options.expected:
            continue
        if judged is None and not OWN_NAME.fullmatch(name):
            if before is not None and len(columns) <= _WIDEST and _judges_unnamed(table, j, before, numbers):
                found[j] = before
            continue
        marks = _marks(table, j)[0]
        if len(marks) > _MOST_MARKS or any(re.fullmatch(r"-?\d*[.,]\d+", mark) for mark in marks):
            continue
        # A pump's status, or the quality of a product, is a reading unless its values say otherwise.
        plain = any(_says_bad(mark) or mark == "192" for mark in marks)
        if not plain and any(map(word_verdict, marks)):
            about = [k for k in columns if k != j] if judged is None else [judged]
            plain = bool(bad_rows(table, j, options, first_readings(about, numbers)).any())
        doubtful = "stat" in name.lower() or (judged is None and not long and name.lower().startswith("q"))
        if (
            plain
            or not doubtful
            or name.lower().startswith("qc")
            or (judged is not None and _marks_the_gaps(table, j, judged, numbers))
        ):
            found[j] = judged
    return found


def first_readings(columns: list[int], numbers: Numbers) -> Floats | None:
    return next((values for values in map(numbers.plain, columns) if values is not None), None)


def _judges_unnamed(table: Table, column: int, before: int, numbers: Numbers) -> bool:
    """By words for good and for bad, or by odd marks just where its neighbour is blank."""
    if (
        numbers.plain(before) is None
        or len(table.columns[column].slice(0, 1000).unique()) > _MOST_UNNAMED_MARKS
    ):
        return False
    marks = _marks(table, column)[0]
    if len(marks) > _MOST_UNNAMED_MARKS or "" in marks:
        return False
    return {True, False} <= set(map(word_verdict, marks)) or _marks_the_gaps(table, column, before, numbers)


def _marks_the_gaps(table: Table, column: int, judged: int, numbers: Numbers) -> bool:
    which, values = _marks(table, column)[1], numbers.plain(judged)
    odd = which != np.bincount(which).argmax()
    return values is not None and 1 < odd.sum() < len(odd) / 2 and bool((odd == np.isnan(values)).all())


def _says_bad(mark: str) -> bool:
    return is_plainly_bad("", int(mark) if mark.isdecimal() and len(mark) < 12 else mark)


def bad_rows(table: Table, column: int, options: Options, readings: Floats | None = None) -> Mask:
    """The rows that a quality column marks as not to be believed. A blank passes.

    Beside words for good, an unknown word is bad if the `readings` under it are all one number, as 0 is.
    """
    marks, which = _marks(table, column)
    counts = Counter[str]()
    for mark, count in zip(marks, np.bincount(which, minlength=len(marks)).tolist(), strict=True):
        counts[mark] += count
    del counts[""]
    good = _good_marks(table.names[column], counts, options)
    sure = np.array([bool(word_verdict(mark)) for mark in marks], dtype=bool)[which]
    for at, mark in enumerate(marks if readings is not None and sure.any() and not options.good else ()):
        if readings is not None and word_verdict(mark) is None:
            own, usual = np.unique(readings[which == at]), readings[sure & ~np.isnan(readings)]
            outside = usual.size and not usual.min() <= own[0] <= usual.max()
            if len(own) == 1 and outside and (counts[mark] > 1 or not own[0]):
                good.discard(mark)
    bad: Mask = np.array([mark not in good and mark != "" for mark in marks], dtype=bool)[which]
    return bad


def _marks(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    texts, which = distinct(table.columns[column])
    return [re.sub(r"[.,]0*$|^nan$", "", text.lower().strip("{} ")) for text in texts], which


def _good_marks(name: str, counts: Counter[str], options: Options) -> set[str]:
    if options.good:
        return {str(mark).lower().strip("{} ") for mark in options.good}
    lowered, numbers = name.lower(), {mark: _TRUTHS.get(mark, mark) for mark in counts}
    if any(_says_bad(mark) or word_verdict(mark) for mark in counts):
        return {mark for mark in counts if not _says_bad(mark)}
    # 255 is more often "no data" than the last of OPC's good codes.
    if opc := {mark for mark in counts if mark.isdecimal() and int(mark) in OPC_GOOD[:-1]}:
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
