"""From one table to its times and a series of readings for each sensor."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fewsense.arrays import Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.numbers import Numbers
from fewsense.logs.cells.series import Series
from fewsense.logs.cells.table import Known, Options, Table, check_size, distinct
from fewsense.logs.meaning import long_form, quality, units
from fewsense.logs.timing import columns, date_parts
from fewsense.logs.timing.times import read_times
from fewsense.text import count_text, listing


class Extraction:
    def __init__(self, table: Table, options: Options) -> None:
        layout = table.layout
        options = replace(options, time_format=options.time_format or layout.time_format)
        if options.time_column is None:
            table = date_parts.with_parts_named(table, Numbers(table, options))
        self.table, self._options, self.numbers = table, options, Numbers(table, options)
        self.left_out: dict[str, str] = {}

        time_columns = columns.find_time_columns(table, self.numbers, options)
        self.times = read_times(table, time_columns, self.numbers, options) if time_columns else None
        others = [j for j in range(len(table.names)) if j not in time_columns]
        if not time_columns and options.time_column is None and options.dt is None:
            columns.refuse_unread_times(table, self.numbers)
        seconds = self.times.seconds if self.times else None
        keys = long_form.find_sensor_columns(table, others, seconds, self.numbers, options)
        others = [j for j in others if j not in keys]
        self.named = bool(keys) or any(table.names[j] for j in others)

        judges = quality.find_quality(table, others, self.numbers, options, long=bool(keys))
        others = [j for j in others if j not in judges]
        self._bad = []
        for j, judged in judges.items():
            readings = quality.first_readings(others if judged is None else [judged], self.numbers)
            self._bad.append((judged, quality.bad_rows(table, j, options, readings), j))
        self._unit_column = next((j for j in others if keys and units.COLUMN.fullmatch(table.names[j])), None)
        if keys:
            names, self.owners = long_form.sensor_names(table, keys)
            others = [j for j in others if j != self._unit_column]
            self.series = list(self._long_series(others, keys, names))
        else:
            self.owners = np.zeros(len(table.lines), dtype=np.intp)
            self.series = list(self._wide_series(others))
        for name, count in Counter(one.name for one in self.series).most_common(1):
            if count > 1:
                raise InputError(
                    f"{count} columns have the duplicate name {name!r}. Give each a name of its own."
                )
        if marked := [(int(bad.argmax()), int(bad.sum()), j) for _, bad, j in self._bad if bad.any()]:
            row, _, column = min(marked)
            notice(
                f"Took {count_text(sum(count for _, count, _ in marked), 'reading')} marked as bad for gaps, "
                f"such as the {table.cell(row, column)} in {table.label(column)} on {table.place(row)}. "
                "If they are good, give the mark as --good."
            )

    def _wide_series(self, others: list[int]) -> Iterator[Series]:
        table, expected = self.table, self._options.expected
        # A delimiter at the end of every line makes a last column that is no sensor.
        trailing = others[-1] if others and table.delimiter and not expected else None
        position = 0
        for j in others:
            name, values = table.names[j], self.numbers.readings(j, switch=table.names[j] in expected)
            label = name or f"column {j + 1}"
            if values is None:
                self.left_out[label] = "text"
            elif j < 2 and name not in expected and any(table.names) and columns.is_counter(values):
                self.left_out[label] = "a row number"
            elif name or not np.isnan(values).all() or not (self.named or j == trailing):
                rows = np.flatnonzero(~np.isnan(values) | self.numbers.unavailable(j))
                whole = self._whole_column(j, values)
                yield self._series(label if self.named else f"s{position}", whole, rows)
                position += 1

    def _long_series(self, others: list[int], keys: list[int], names: list[str]) -> Iterator[Series]:
        table, numbers = self.table, self.numbers
        chosen = long_form.find_value_columns(table, others, keys, self.owners, numbers, self._options)
        check_size(1, len(names) * len(chosen))
        if table.layout.values is None:
            unused = (table.names[j] for j in others if j not in chosen and table.names[j])
            self.left_out |= dict.fromkeys(unused, "not the value column")
        order = np.argsort(self.owners, kind="stable")
        nameless, *groups = np.split(order, np.searchsorted(self.owners[order], np.arange(len(names))))
        for j, quantity in chosen.items():
            values, words, _ = numbers.parsed(j)
            if np.isnan(values).all() and words.any() and table.layout.values is None:
                raise InputError(
                    f"column {table.label(j)} holds text, such as {table.cell(int(words.argmax()), j)} on "
                    f"{table.place(int(words.argmax()))}. Give the column of the readings as --value-column."
                )
            if (lost := nameless[~np.isnan(values[nameless])]).size:
                notice(
                    f"Left out {count_text(lost.size, 'reading')} of no sensor, as on {table.place(lost[0])}."
                )
            whole, strays = self._whole_column(j, values), np.zeros(len(values), dtype=bool)
            for owner, rows in zip(names, groups, strict=True):
                name = table.layout.joint.join(filter(None, (owner, quantity)))
                if self.times and np.isnan(self.times.seconds[rows]).all():  # a row of totals, say
                    continue
                if name in self._options.expected and words[rows].any():
                    whole.values[rows] = np.fmax(whole.values[rows], numbers.switched(j, rows))
                elif numbers.mostly_words(j, rows):
                    self.left_out[name] = "text"
                    continue
                elif len(chosen) > 1 and np.isnan(values[rows]).all():
                    continue
                strays[rows] = words[rows] & np.isnan(whole.values[rows])
                yield self._series(name, whole, rows)
            numbers.note_unread(j, strays)

    def _whole_column(self, column: int, values: np.ndarray) -> Series:
        """All its rows as one series, with each one's unit, and without the readings marked as bad."""
        table, layout = self.table, self.table.layout
        bad: Mask = np.zeros(len(values), dtype=bool)
        for judged, marked, _ in self._bad:
            bad |= marked & (judged in (None, column))
        stated = self.numbers.units(column)
        if stated is None and self._unit_column is not None:
            stated = distinct(table.columns[self._unit_column])
        labels, which = stated or ([""], np.zeros(len(values), dtype=np.intp))
        usual = units.spelled(table.units[column]) if table.units else ""
        return Series(
            table.names[column],
            np.zeros(0, dtype=np.intp),
            np.where(bad, np.nan, values),
            units=[units.spelled(label) or usual or units.in_name(table.names[column]) for label in labels],
            which_unit=which.astype(np.int32),
            codes=[layout.codes[column]] if column in layout.codes else [],
            left_out=layout.left_out.get(column, ""),
        )

    def _series(self, name: str, whole: Series, rows: Indices) -> Series:
        layout = self.table.layout
        known = layout.known.get(name, Known())
        return replace(
            whole,
            name=name,
            rows=rows,
            values=whole.values[rows],
            units=[label or known.unit or units.in_name(name) for label in whole.units],
            which_unit=whole.units_at(rows),
            device=known.device,
            on_change=layout.on_change if known.on_change is None else known.on_change,
            left_out=whole.left_out or known.left_out,
        )


def tell_of_near_twins(names: list[str]) -> None:
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), []).append(name)
    if twins := [name for alike in spellings.values() if len(alike) > 1 for name in alike]:
        notice(
            f"{listing(twins)} differ only in case, and were kept apart. "
            "If they are one sensor, spell it one way."
        )
