"""A log with a row for each reading: which columns name the sensor, and which hold its readings."""

import re

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError, notice
from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.table import Options, Table, clean_name, distinct
from fewsense.logs.meaning import quality, units
from fewsense.logs.timing import date_parts
from fewsense.logs.timing.columns import is_counter
from fewsense.readings.habits import identity
from fewsense.readings.habits.identity import Hint, Label, paired
from fewsense.readings.payloads.field_roles import hint_in_name, why_no_reading
from fewsense.text import listing

_SENSOR_NAME = re.compile(
    r"(sensor|station|device|channel|tag|variable|series|entity|topic|node|site|meter|point|location|signal|"
    r"metric|parameter|gauge|detector|mote|room|zone|host|field|measurement|quantity|var|probe)?"
    r"[ _-]?(id|name|code|number|key)?",
    re.IGNORECASE,
)
_HOLDS_SENSORS = re.compile(
    r"(station|device|node|site|mote|room|zone|host|location|meter|probe)[ _-]?(id|name|code|number)?|id",
    re.IGNORECASE,
)
_PLACE = re.compile(r"(depth|height|floor)\b.*", re.IGNORECASE)
# A long log is judged by this many stretches of this many rows.
_STRETCHES, _STRETCH_ROWS = 3, 10_000
_VALUE_NAMES = ("value", "val", "v", "reading", "measurement", "state", "wert", "valeur", "valor", "payload")


def sensor_names(table: Table, columns: list[int]) -> tuple[list[str], Indices]:
    """The sensors of a long log, in natural order, and which of them each row is from; −1 for none."""
    names, rows = [""], np.zeros(len(table.lines), dtype=np.intp)
    for column in columns:
        texts, codes = distinct(table.columns[column])
        pairs, rows = np.unique(rows * len(texts) + codes, return_inverse=True)
        parts = [(names[pair // len(texts)], clean_name(texts[pair % len(texts)])) for pair in pairs]
        names = [table.layout.joint.join(filter(None, part)) for part in parts]
    ordered = sorted(set(names) - {""}, key=lambda name: (_natural(name), name))
    position = {name: at for at, name in enumerate(ordered)}
    return ordered, np.array([position.get(name, -1) for name in names], dtype=np.intp)[rows]


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name)


def find_sensor_columns(
    table: Table, others: list[int], seconds: Floats | None, numbers: Numbers, options: Options
) -> list[int]:
    """The column that names the sensor of each row; none if the log is in wide form."""
    if options.sensor_column is not None:
        absent = options.sensor_column.lower() == "none" and options.sensor_column not in table.names
        return [] if absent else table.find("--sensor-column", options.sensor_column)
    if table.layout.keys is not None:
        return table.layout.keys
    found = []
    if len(others) <= 30 and not any(table.names[j] in options.expected for j in others):
        judges = quality.find_quality(table, others, numbers, options, long=True)
        stated = [j for j in others if units.COLUMN.fullmatch(table.names[j])]
        plain = [j for j in others if j not in judges and j not in stated]
        found = _Rows(table, plain, seconds, numbers).keys(stated)
    if not found and options.value_column is not None:
        raise InputError("--value-column is for logs in long form. Give --sensor-column too.")
    return found


def _readings_in(table: Table, column: int, numbers: Numbers) -> Floats | None:
    """As `Numbers.plain`, but a column called "value" may hold the words of other sensors too."""
    values = numbers.plain(column)
    if values is None and table.names[column].lower() in _VALUE_NAMES:
        mixed = numbers.parsed(column).values
        return mixed if len(np.unique(mixed)) > 5 else None
    return values


class _Rows:
    """A table's columns as the labels and readings of `habits.identity`, with the hints of their names."""

    def __init__(self, table: Table, others: list[int], seconds: Floats | None, numbers: Numbers) -> None:
        self._table, self._timed = table, seconds is not None
        self._values = {j: _readings_in(table, j, numbers) for j in others}
        self._numeric = sum(column is not None for column in self._values.values())
        self._codes = {j: codes for j in others if (codes := self._as_label(j)) is not None}
        self._seconds = np.arange(len(table.lines), dtype=float)
        if seconds is not None and np.isfinite(seconds).any():
            # Files are laid end to end, since telling them apart is left to `stations`.
            self._seconds = seconds + table.file_of_row * 2 * (np.nanmax(seconds) - np.nanmin(seconds) + 1)

    def keys(self, unit_columns: list[int]) -> list[int]:
        files = self._table.file_of_row
        by_file = [j for j, codes in self._codes.items() if paired(files, codes).max() == files.max()]
        hints = {j: self._first_hint(j) for j in self._codes if j not in by_file}
        stated = [j for j in by_file if self._names_its_file(j)][:1]
        if not (first := stated or self._choose(hints, []).telling):
            return []
        # The log is in long form, so every column that is named like an id is believed.
        hints |= {j: Hint.DEVICE for j in self._codes if self._hinted(j) or self._is_a_place(j)}
        hints |= {j: max(hints[j], Hint.ID) for j in first if j in hints}
        self._codes |= {j: distinct(self._table.columns[j])[1] for j in unit_columns}
        choice = self._choose(hints | dict.fromkeys(unit_columns, Hint.STATE), first)
        keys = [*stated, *(j for j in choice.telling if j not in stated)] or first
        for j in choice.idle:
            if j in self._values and self._values[j] is None and j not in keys:
                notice(
                    f"Column {self._table.label(j)} changes from row to row of one sensor, and was not read. "
                    "If it tells sensors apart, give --sensor-column with commas between the columns."
                )
        return sorted(keys)

    def _choose(self, hints: dict[int, Hint], first: list[int]) -> identity.Choice[int]:
        if not hints:
            return identity.Choice([], [], [])
        rows = np.argsort(self._seconds, kind="stable")
        if len(rows) > _STRETCHES * _STRETCH_ROWS:
            starts = np.linspace(0, len(rows) - _STRETCH_ROWS, _STRETCHES).astype(int)
            rows = np.concatenate([rows[start : start + _STRETCH_ROWS] for start in starts])
        columns = {j: values[rows] for j, values in self._values.items() if values is not None}
        ranked = sorted(
            hints, key=lambda j: (j not in first, j not in self._values, -self._codes[j].max(), j)
        )
        labels = {j: Label(self._codes[j][rows], hints[j], columns.get(j)) for j in ranked}
        choice = identity.choose(labels, self._seconds[rows], columns)
        numeric = [j for j in choice.telling if j in columns]
        if numeric and len(numeric) == len(columns):  # one must be left to hold the readings
            choice.telling.remove(numeric[-1])
        return choice

    def _hinted(self, column: int) -> bool:
        name = self._table.names[column]
        return bool(name and _SENSOR_NAME.fullmatch(name))

    def _is_a_place(self, column: int) -> bool:
        return bool(_PLACE.fullmatch(self._table.names[column]) and self._codes[column].max() < 20)

    def _as_label(self, column: int) -> Indices | None:
        """Which of its texts each row holds, if the column is one that could name sensors."""
        values, name = self._values[column], self._table.names[column]
        if values is not None and (self._numeric < 2 or name.lower() in _VALUE_NAMES):
            return None
        if (
            values is not None
            and (np.nansum(values % 1) > 0 or np.mean(values < 0) > 0.1)
            and not _PLACE.fullmatch(name)
        ):
            return None
        texts, codes = distinct(self._table.columns[column])
        remarks = "" in texts and np.mean(codes == texts.index("")) > 0.9
        return codes if len(texts) <= len(codes) / 2 and not remarks else None

    def _beside_one_value(self, column: int) -> bool:
        return self._numeric - (self._values[column] is not None) == 1

    def _names_its_file(self, column: int) -> bool:
        station = self._codes[column].any() and _HOLDS_SENSORS.fullmatch(self._table.names[column])
        worded = self._values[column] is None
        return bool(self._hinted(column) and worded and (self._beside_one_value(column) or station))

    def _first_hint(self, column: int) -> Hint:
        """In what may be a wide log, a name counts only if the column's values share all of its time."""
        codes, name, hinted = self._codes[column], self._table.names[column], self._hinted(column)
        worded, alone = self._values[column] is None, self._beside_one_value(column)
        if hinted and worded and alone:
            return Hint.DEVICE
        if hinted or (worded and alone and self._timed):
            moments = np.unique(self._seconds, return_inverse=True)[1]
            spans = [np.ptp(moments[codes == code]) for code in range(min(codes.max() + 1, 20))]
            shared = paired(moments, codes).max() > 1.5 * moments.max()
            together = np.median(spans) > 0.7 * moments.max() and np.bincount(codes).max() < 0.7 * len(codes)
            if shared or (together and (worded or alone) and (hinted or hint_in_name(name) != Hint.STATE)):
                return Hint.DEVICE if hinted else Hint.ID
        return Hint.STATE if date_parts.is_part(name) else hint_in_name(name)


def find_value_columns(
    table: Table, others: list[int], keys: list[int], sensors: Indices, numbers: Numbers, options: Options
) -> dict[int, str]:
    """The columns of readings in a long log, each with what it adds to the sensor's name."""
    if options.value_column is None and table.layout.values is not None:
        return table.layout.values
    if options.value_column is not None:
        found = table.find("--value-column", options.value_column)
    else:
        found = _likely_values(table, others, sensors, numbers)
        # A station has several quantities, whereas a sensor's other numbers may be anything.
        unsure = [table.names[j] for j in keys if not _HOLDS_SENSORS.fullmatch(table.names[j])]
        if len(found) > 1 and any(name and _SENSOR_NAME.fullmatch(name) for name in unsure):
            raise InputError(
                f"the log is in long form, and {listing([table.names[j] or str(j + 1) for j in found])} "
                "could each hold the readings. "
                "Give --value-column, with commas between names to take several."
            )
        if len(found) > 1 and unsure:
            notice(
                f"Took columns {listing([table.names[j] or str(j + 1) for j in found])} for quantities of "
                f"each {' and '.join(table.names[j] or f'value in column {j + 1}' for j in keys)}. "
                "If only some hold readings, give --value-column."
            )
    return {j: (table.names[j] or str(j + 1)) * (len(found) > 1) for j in found}


def _likely_values(table: Table, others: list[int], sensors: Indices, numbers: Numbers) -> list[int]:
    values = {j: column for j in others if (column := _readings_in(table, j, numbers)) is not None}
    named = [j for j in values if table.names[j].lower() in _VALUE_NAMES]
    # A capacity or a latitude is fixed for each sensor.
    varying = [
        j
        for j, column in values.items()
        if len(np.unique((sensors + 1j * column)[~np.isnan(column)])) > sensors.max() + 1
        and not is_counter(column)
        and not (why_no_reading(table.names[j]) or date_parts.is_part(table.names[j]))
    ]
    found = named or varying or list(values)
    if not found:
        raise InputError("the log is in long form, but no column holds numbers. Give --value-column.")
    return found
