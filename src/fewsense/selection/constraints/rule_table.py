"""A site as a spreadsheet saves it: a CSV table with a row per sensor, and its rules, tolerance and place."""

import csv
import difflib
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from unicodedata import normalize

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError, blaming, did_you_mean, notice
from fewsense.models.model import Model
from fewsense.selection.constraints import table_numbers
from fewsense.selection.constraints.positions import projected
from fewsense.selection.constraints.rules import Rules, make_rules
from fewsense.storage import StrPath, read_text

_PLACES = (("x", "y"), ("longitude", "latitude"))
_COLUMNS = ("sensor", "cost", "group", "rule", "tolerance", *_PLACES[0], *_PLACES[1])
_ALIASES = {"lat": "latitude", "easting": "x", "northing": "y"} | dict.fromkeys(
    ("lon", "long", "lng"), "longitude"
)
_OPTIONAL = "cost, group, rule, tolerance, x and y, or latitude and longitude"
_RULES = {"required": True, "require": True, "forbidden": False, "forbid": False}


def read_rules(path: StrPath, model: Model) -> Rules:
    return read_site(path, model)[0]


def read_site(path: StrPath, model: Model) -> tuple[Rules, Floats | None]:
    """The rules, and the positions if the table has any."""
    site = _Site(model)
    with blaming(path):
        for line, row, delimiter in _rows(_text(path)):
            try:
                site.add(line, row, delimiter)
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
        if alone := [repr(group) for group, members in site.groups.items() if len(members) == 1][:5]:
            notice(f"{path}: only one sensor is in the group {', '.join(alone)}. Check the spelling.")
        return site.rules(), site.positions()


class _Site:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.groups: dict[str, list[int]] = defaultdict(list)
        self._costs: dict[int, float] = {}
        self._tolerances: dict[str, float] = {}
        self._ruled: dict[bool, list[int]] = {True: [], False: []}
        self._lines: dict[str, int] = {}
        self._places, self._on_globe = np.full((model.m, 2), np.nan), False
        self._currency = ""

    def add(self, line: int, row: dict[str, str], delimiter: str) -> None:
        model, name = self._model, self._name(row.pop("sensor"))
        if self._lines.setdefault(name, line) != line:
            raise InputError(f"{name!r} is also on line {self._lines[name]}. Give each sensor one row.")
        cells = {column: cell.strip() for column, cell in row.items() if column in _COLUMNS and cell.strip()}
        index = model.sensor_index.get(name)
        if limit := cells.pop("tolerance", ""):
            unit = "" if index is None else model.facts.units[index]
            self._tolerances[name] = table_numbers.tolerance(limit, unit, delimiter)
        if index is None:
            if cells:
                raise InputError(f"{name!r} is a state, not a sensor, so it can have only a tolerance.")
            return
        if "cost" in cells:
            self._add_cost(index, *table_numbers.price(cells["cost"], delimiter))
        if "group" in cells:
            self.groups[normalize("NFKC", cells["group"]).casefold()].append(index)
        if rule := cells.get("rule", "").lower():
            if rule not in _RULES:
                raise InputError(f"the rule is {rule!r}, but must be required, forbidden or empty.")
            self._ruled[_RULES[rule]].append(index)
        self._on_globe = not row.keys() >= set(_PLACES[0])
        self._add_place(index, cells, delimiter)

    def _name(self, name: str) -> str:
        model = self._model
        if not name.strip():
            raise InputError("the sensor's name is empty. Fill it in, or delete the row.")
        # An accent may be one character or two, depending on the system that saved the file.
        for known in (name, normalize("NFC", name.strip()), normalize("NFD", name.strip())):
            if known in model.sensor_index or known in model.states:
                return known
        return model.sensors[model.find_sensor(name.strip())]

    def _add_cost(self, index: int, cost: float, currency: str) -> None:
        if currency and self._currency not in ("", currency):
            raise InputError(
                f"this cost is in {currency}, but others are in {self._currency}. Use one currency."
            )
        self._costs[index], self._currency = cost, self._currency or currency

    def _add_place(self, index: int, cells: dict[str, str], delimiter: str) -> None:
        pair = _PLACES[self._on_globe]
        given = [column for column in pair if column in cells]
        if len(given) == 1:
            raise InputError(f"there is only the {given[0]}. Give both {' and '.join(pair)}, or neither.")
        if given and self._on_globe:
            self._places[index] = [table_numbers.degrees(column, cells[column]) for column in pair]
        elif given:
            self._places[index] = [table_numbers.number(column, cells[column], delimiter) for column in pair]

    def rules(self) -> Rules:
        return make_rules(
            self._model,
            costs=self._costs or None,
            require=self._ruled[True],
            forbid=self._ruled[False],
            groups=self.groups,
            tolerances=self._tolerances,
        )

    def positions(self) -> Floats | None:
        if np.isnan(self._places).all():
            return None
        return projected(*self._places.T) if self._on_globe else self._places


def _text(path: StrPath) -> str:
    """Excel on Windows saves CSV in a code page. A wrong guess shows, since names must match."""
    try:
        return read_text(path)
    except InputError as error:
        if not isinstance(error.__context__, UnicodeDecodeError):
            raise
    return Path(path).read_text(encoding="cp1252", errors="replace")


def _rows(text: str) -> Iterator[tuple[int, dict[str, str], str]]:
    """Each filled row below the header, with its line number and the file's delimiter."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}. Save the table as CSV.") from None
        for at, (line, cells) in enumerate(rows):
            header = [_column(cell) for cell in cells]
            if "sensor" in header and sum(map(bool, header)) > 1:
                _check_header(line, header)
                for line, cells in rows[at + 1 :]:
                    if any(cell.strip() for cell in cells[len(header) :]):
                        raise InputError(
                            f"line {line} has more cells than the header. Quote any with {delimiter!r}."
                        )
                    yield line, dict.fromkeys(header, "") | dict(zip(header, cells, strict=False)), delimiter
                return
    raise InputError(f"no header row found. Give a CSV table with the column sensor, and any of {_OPTIONAL}.")


def _column(cell: str) -> str:
    """A heading without its unit, as in "Cost (EUR)" or "x [m]"."""
    name = re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]$", "", cell.strip().lower())
    return _ALIASES.get(name, name)


def _check_header(line: int, header: list[str]) -> None:
    """Other columns are the user's own, but a misspelt one would drop its rules in silence."""
    missing = [column for column in ("cost", "group", "rule") if column not in header]
    for name in header:
        if name in _COLUMNS and header.count(name) > 1:
            raise InputError(f"line {line}: the column {name} stands twice. Keep one.")
        # Many ordinary words are half like "tolerance".
        near = missing + ["tolerance"] * bool(difflib.get_close_matches(name, ["tolerance"], cutoff=0.8))
        if name not in _COLUMNS and (hint := did_you_mean(name, near)):
            raise InputError(f"line {line}: the column {name!r} is unknown.{hint} If not, rename it.")
    if len(set(header).intersection(_COLUMNS)) == 1:
        raise InputError(f"line {line}: the header has none of the columns {_OPTIONAL}. Add one.")
    for pair in _PLACES:
        if len(given := set(header).intersection(pair)) == 1:
            raise InputError(
                f"line {line}: the column {given.pop()} stands alone. "
                f"Give both {' and '.join(pair)}, or rename it."
            )
