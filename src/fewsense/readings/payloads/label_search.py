"""A sample of a topic's messages as rows of labels and readings, put to the rule of `habits.identity`."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fewsense.readings.field_paths import EVERY, FieldPath, as_text, joined_values, path_text
from fewsense.readings.habits import identity
from fewsense.readings.habits.identity import Hint, Label
from fewsense.readings.payloads import field_roles as roles
from fewsense.readings.payloads.document_search import (
    DocumentSearch,
    Labelling,
    Stamp,
    as_label,
    as_quantity,
    item_ids,
    named_ids,
    scope_of,
)
from fewsense.readings.payloads.found import Found
from fewsense.readings.payloads.quantities import in_base_unit
from fewsense.readings.payloads.siblings import siblings

_MOST_LABELS, _DEEPEST_LABEL, _LONGEST_LABEL = 40, 3, 80
_MOST_ROWS = 60_000
_CELLS_JUDGED = 4
# A larger decimal is a stamp. Any other is a reading, unless each of its values comes this often on average.
_LARGEST_DECIMAL_ID, _FEWEST_REPEATS = 1e8, 5
_NUMBERED = ("no", "num", "number")
_POSITION = "[]"
_SWITCHES = frozenset(("on", "off", "open", "closed", "true", "false"))

Scalar = str | int | float
Labels = dict[str, tuple[Scalar, Hint]]


class Finding(NamedTuple):
    labelling: Labelling
    unsure: bool
    """More messages may yet change it."""


class _Row(NamedTuple):
    labels: Labels
    times: list[float]
    values: dict[str, float]


def possible_ids(node: Any, path: FieldPath = ()) -> Iterator[tuple[FieldPath, Scalar]]:
    """The values of an object or a row, outside its arrays, that could tell it from others."""
    if type(node) in (list, str):  # a row, such as ["north", 20.5] or north;20.5
        cells = joined_values(node) if type(node) is str else node
        for at, cell in enumerate(cells[:_CELLS_JUDGED] if len(cells) > 1 else ()):
            if _may_be_id(cell):
                yield (at,), cell.strip() if type(cell) is str else cell
    for key, child in node.items() if type(node) is dict else ():
        if type(key) is not str or not key or '"' in key:
            continue
        if type(child) is dict and len(path) < _DEEPEST_LABEL:
            yield from possible_ids(child, (*path, key))
        elif _may_be_id(child) and not (_is_decimal(child) and roles.hint_in_name(key) == Hint.STATE):
            why = roles.why_no_reading(*map(str, path), key)
            if (why in ("", "an id") or key.lower() in _NUMBERED) and not _is_mark(node, key):
                yield (*path, key), child.strip() if type(child) is str else child


def _may_be_id(value: Any) -> bool:
    if type(value) is str:
        return 0 < len(value) <= _LONGEST_LABEL and not (_is_decimal(value) and not _number(value) < math.inf)
    return type(value) in (int, bool) or (type(value) is float and abs(value) < _LARGEST_DECIMAL_ID)


def _is_decimal(value: Scalar) -> bool:
    return type(value) is float or (type(value) is str and not value.isdecimal() and bool(as_quantity(value)))


def _number(value: Scalar) -> float:
    """NaN for a word, for no value, and for a number with a unit."""
    quantity = as_quantity(value)
    return quantity[0] if quantity and not quantity[1] else math.nan


def _is_mark(node: dict[Any, Any], key: str) -> bool:
    beside = siblings(tuple(node))
    return key in beside.describing and key not in beside.units.values()


def _labels_of(node: Any, scope: str) -> Labels:
    labels: Labels = {}
    radio = type(node) is dict and "model" in node  # rtl_433's ids are always devices
    for key, value in named_ids(node):
        device = radio or roles.names_a_device(key.rpartition(".")[2])
        labels[scope + key] = value, Hint.DEVICE if device else Hint.ID
    for path, held in possible_ids(node):
        if len(labels) < _MOST_LABELS and not (scope and "[" in path_text(path)):
            switch = type(held) is str and held.lower() in _SWITCHES
            hint = Hint.STATE if switch else roles.hint_in_name(str(path[-1]))
            labels.setdefault(scope + path_text(path), (held, hint))
    return labels


class LabelSearch(DocumentSearch):
    """Adds a row to `tables` for one message, and one for each item of its arrays, by the array."""

    def __init__(self, document: Any, now: float, tables: dict[str, list[_Row]], usual: set[str]) -> None:
        """`usual` gathers the labels that are taken for ids by their names alone."""
        super().__init__("", document, None, Labelling())
        self._tables, self._usual, self._arrival = tables, usual, now
        self._row = _Row(_labels_of(document, ""), [], {})
        usual.update(key for key, _ in named_ids(document))
        tables.setdefault("", []).append(self._row)

    def _array(self, items: list[Any], path: FieldPath, stamp: Stamp, left_out: str) -> Iterator[Found]:
        if not any(type(item) is dict for item in items):
            for at, item in enumerate(items[:_CELLS_JUDGED]):
                yield from self._visit(item, (*path, str(at) if type(item) is list else at), stamp, left_out)
            return
        outer, scope = self._row, scope_of(path)
        for at, item in enumerate(items):
            labels = outer.labels | _labels_of(item, scope) | {scope + _POSITION: (at, Hint.STATE)}
            self._usual.update(scope + key for key in (item_ids(item)[:1] if type(item) is dict else ()))
            self._row = _Row(labels, [], {})
            self._tables.setdefault(scope, []).append(self._row)
            yield from self._visit(item, (*path, EVERY), stamp, left_out)
        self._row = outer

    def _leaf(
        self, raw: Any, path: FieldPath, stamp: Stamp, left_out: str, unit: str = "", quality: FieldPath = ()
    ) -> Iterator[Found]:
        names = [hop for hop in path if type(hop) is str]
        if left_out or (names and roles.why_no_reading(*names)):
            return
        if quantity := as_quantity(raw):
            label = (
                as_label(path)
                if not path or type(path[-1]) is not int
                else f"{as_label(path[:-1])}[{path[-1]}]"
            )
            self._row.values[label] = in_base_unit(quantity[0], quantity[1] or unit)
            self._row.times.append(self._arrival if stamp.seconds is None else stamp.seconds)
        elif type(raw) is str:
            yield from self._text(raw, path, stamp, left_out)


def find_labelling(messages: Sequence[tuple[Any, float]], known: Labelling) -> Finding:
    """From documents and their arrivals. What is `known` stands."""
    tables: dict[str, list[_Row]] = {}
    usual: set[str] = set()
    for document, now in messages:
        if sum(map(len, tables.values())) < _MOST_ROWS:
            list(LabelSearch(document, now, tables, usual))
    telling, idle, unsure = dict.fromkeys(known.ids), dict.fromkeys(known.not_ids), False
    fields: list[str] = []
    for scope, rows in tables.items():
        if rows := [row for row in rows if row.values]:
            names = dict.fromkeys(name for row in rows for name in row.values)
            fields += [name.removeprefix(scope) for name in names] if scope else []
            choice = _choose(rows, list(names)[:_MOST_LABELS], known)
            telling |= dict.fromkeys(choice.telling)
            idle |= dict.fromkeys(choice.idle)
            unsure |= bool(choice.unsure)
    labelling = Labelling(
        tuple(key for key in telling if key not in usual and not key.endswith(_POSITION)),
        tuple(key for key in idle if key in known.not_ids or (key in usual and key not in telling)),
        known.named_arrays or len(set(fields)) < len(fields),
    )
    return Finding(labelling, unsure)


def _choose(rows: list[_Row], names: list[str], known: Labelling) -> identity.Choice[str]:
    labels: dict[str, Label] = {}
    hints = {key: hint for row in rows for key, (_, hint) in row.labels.items() if key not in known.not_ids}
    for key in sorted(hints, key=_last_resort)[: 2 * _MOST_LABELS]:
        values = [row.labels[key][0] if key in row.labels else "" for row in rows]
        codes: dict[str | None, int] = {}
        coded = np.array([codes.setdefault(as_text(value), len(codes)) for value in values], dtype=np.intp)
        if len(codes) == 1:
            continue
        numeric = all(value == "" or not math.isnan(_number(value)) for value in values)
        if numeric and hints[key] < Hint.ID and key not in known.ids:
            seldom_repeats = len(codes) * _FEWEST_REPEATS > len(rows) and any(map(_is_decimal, values))
            if seldom_repeats or _outnumbers_places(key, len(codes), rows):
                continue
        numbers = np.array(list(map(_number, values))) if numeric else None
        flag = any(type(value) is bool for value in values)
        labels[key] = Label(coded, Hint.DEVICE if key in known.ids else hints[key], numbers, flag)
    if not labels:
        return identity.Choice([], [], [])
    columns = {name: np.array([row.values.get(name, math.nan) for row in rows]) for name in names}
    return identity.choose(labels, np.array([row.times[0] for row in rows]), columns)


def _outnumbers_places(key: str, values: int, rows: list[_Row]) -> bool:
    """In arrays of one length, an id has a value for each place. A number with more is a reading."""
    place = key.rpartition("[*].")[0] + "[*]." + _POSITION
    counts = Counter(row.labels[place][0] for row in rows if place in row.labels)
    return values > len(counts) > 1 and len(set(counts.values())) == 1


def _last_resort(key: str) -> tuple[bool, bool]:
    """A unit tells sensors apart only where nothing names them, and a place in an array only after that."""
    return key.endswith(_POSITION), roles.squeezed(key.rpartition(".")[2]) in roles.UNIT_NAMES
