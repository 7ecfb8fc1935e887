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
from fewsense.logs.timing.grid import spacings
from fewsense.readings.payloads.field_roles import why_no_reading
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
        judges = quality.find_quality(table, others, options, long=True)
        stated = [j for j in others if units.COLUMN.fullmatch(table.names[j])]
        rows = _Rows(table, [j for j in others if j not in judges and j not in stated], seconds, numbers)
        found = rows.first_keys()
        found = rows.further_keys(found, stated) if found and seconds is not None else found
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


def _pairs(one: Indices, other: Indices) -> Indices:
    """A number from 0 up for each distinct pair."""
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


class _Rows:
    """The search for the columns that tell a long log's sensors apart."""

    def __init__(self, table: Table, others: list[int], seconds: Floats | None, numbers: Numbers) -> None:
        self._table, self._seconds = table, seconds
        self._values = {j: _readings_in(table, j, numbers) for j in others}
        self._numeric = sum(column is not None for column in self._values.values())
        self._moments = np.arange(len(table.lines))
        if seconds is not None:
            self._moments = _pairs(np.unique(seconds, return_inverse=True)[1], table.file_of_row)

    def _hinted(self, column: int) -> bool:
        name = self._table.names[column]
        return bool(name and _SENSOR_NAME.fullmatch(name))

    def _codes(self, column: int) -> Indices | None:
        """Which of its texts each row holds, if the column is one that could name sensors."""
        values = self._values.get(column)
        if values is not None and (self._numeric < 2 or np.nansum(values % 1) > 0):
            return None
        texts, codes = distinct(self._table.columns[column])
        return codes if len(texts) <= len(codes) / 2 else None

    def first_keys(self) -> list[int]:
        moments, rows, files = self._moments, len(self._moments), self._table.file_of_row
        alone = (moments.max() + 1) / rows
        ranked = []
        for j, column in self._values.items():
            if (codes := self._codes(j)) is None:
                continue
            hinted, count = self._hinted(j), codes.max() + 1
            told_apart = (_pairs(moments, codes).max() + 1) / rows
            one_value = self._numeric - (column is not None) == 1
            if _pairs(files, codes).max() == files.max():  # the same throughout each file
                station = count > 1 and bool(_HOLDS_SENSORS.fullmatch(self._table.names[j]))
                plain = hinted and column is None and (one_value or station)
            elif alone < 0.6 and told_apart > 1.5 * alone:
                # No column tells apart the doubled rows of a wide log, and a reading's values are uneven.
                plain = hinted or column is None or bool(np.median(np.bincount(codes)) > 0.5 * alone * rows)
            else:
                # Stamps are all different, so look for sensors that take turns throughout the log.
                spans = [np.ptp(moments[codes == code]) for code in range(min(count, 20))]
                together = bool(np.median(spans) > 0.7 * moments.max())
                even = bool(np.bincount(codes).max() < 0.7 * rows)
                if column is None:
                    plain = (hinted and one_value) or (
                        together and even and (hinted or (one_value and self._seconds is not None))
                    )
                else:
                    plain = together and even and one_value and (hinted or _keep_a_beat(self._seconds, codes))
            if plain:
                ranked.append((round(told_apart, 1), hinted, column is None, count, -j))
        keys = [-rank[-1] for rank in sorted(ranked, reverse=True)]
        if len(keys) > 1 and max(ranked)[0] < 0.6:  # a station and a quantity, say
            return sorted(keys[:2])
        return keys[:1]

    def further_keys(self, keys: list[int], unit_columns: list[int]) -> list[int]:
        """With every other column that tells apart series which these would merge."""
        owners = np.zeros(len(self._moments), dtype=np.intp)
        for j in keys:
            owners = _pairs(owners, distinct(self._table.columns[j])[1])
        spare = self._numeric - sum(self._values[j] is not None for j in keys) - 1
        for j in sorted(
            [*self._values, *unit_columns], key=lambda j: (j in unit_columns, not self._hinted(j))
        ):
            numeric = self._values.get(j) is not None
            if j in keys or (numeric and (spare < 1 or self._table.names[j].lower() in _VALUE_NAMES)):
                continue
            finer = _pairs(owners, distinct(self._table.columns[j])[1])
            if owners.max() < finer.max() < len(finer) / 3 and self._tells_apart(j, owners, finer):
                keys, owners, spare = [*keys, j], finer, spare - numeric
        return sorted(keys)

    def _tells_apart(self, column: int, owners: Indices, finer: Indices) -> bool:
        name, worded = self._table.names[column], self._values.get(column) is None
        if self._hinted(column) or (_PLACE.fullmatch(name) and finer.max() < 20 * (owners.max() + 1)):
            return True
        before, after = (_pairs(self._moments, each).max() + 1 for each in (owners, finer))
        split_off = len(finer) - np.maximum.reduceat(*_sizes_by_owner(owners, finer)).sum()
        if after - before > 0.5 * split_off:  # most of those rows share their time with another
            return bool(worded or np.median(np.bincount(finer)) > 0.5 * before / (owners.max() + 1))
        if column not in self._values or not worded:
            return False
        turns = np.count_nonzero(np.diff(finer[np.lexsort((self._moments, owners))])) - finer.max()
        if turns > split_off and _keep_a_beat(self._seconds, finer):
            return True
        notice(
            f"Column {self._table.label(column)} changes from row to row of one sensor, and was not read. "
            "If it tells sensors apart, give --sensor-column with commas between the columns."
        )
        return False


def _sizes_by_owner(owners: Indices, finer: Indices) -> tuple[Indices, Indices]:
    """The rows in each finer series, and where each owner's series begin among them."""
    first = np.unique(finer, return_index=True)[1]
    return np.bincount(finer), np.flatnonzero(np.diff(owners[first], prepend=-1))


def _keep_a_beat(seconds: Floats | None, codes: Indices) -> bool:
    """Whether each code comes round regularly, as a sensor's number does and a reading does not."""
    if seconds is None or not (gaps := spacings(seconds, codes)).size:
        return False
    overall = np.nanmax(seconds) - np.nanmin(seconds)
    beat = np.median(gaps)
    return bool(beat > 1.5 * overall / len(seconds) and np.mean(np.abs(gaps / beat - 1) < 0.3) > 0.7)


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
        if len(found) > 1 and not all(_HOLDS_SENSORS.fullmatch(table.names[j]) for j in keys):
            raise InputError(
                f"the log is in long form, and {listing([table.names[j] or str(j + 1) for j in found])} "
                "could each hold the readings. "
                "Give --value-column, with commas between names to take several."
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
