"""`read_log`: put the stages together."""

from dataclasses import replace
from itertools import accumulate
from pathlib import PurePath
from typing import Any

import numpy as np

from fewsense.arrays import Indices, row_variances
from fewsense.errors import InputError, blaming, notice
from fewsense.logs.cells.series import Series, merged
from fewsense.logs.cells.table import Options, Table, clean_name, names_in, stacked
from fewsense.logs.formats.sources import read_tables, sole
from fewsense.logs.log import Log
from fewsense.logs.meaning import missing_codes, units
from fewsense.logs.meaning.extraction import Extraction, tell_of_near_twins
from fewsense.logs.meaning.not_sensors import find_not_sensors
from fewsense.logs.meaning.stations import station_of_each_file
from fewsense.logs.meaning.wrapping import mark_angles
from fewsense.logs.row_steps import Timeline
from fewsense.logs.timing.times import Times, joined_times
from fewsense.logs.timing.window import Window
from fewsense.logs.timing.zones import utc_offsets
from fewsense.models.model import Model
from fewsense.readings.payloads.found import UNREAD
from fewsense.text import listing

_MOST_NOTES = 200


def read_log(source: Any, *, model: Model | None = None, **flags: Any) -> Log:
    """Read a log from a file, folder or archive, a list of those, a DataFrame or an array of steps × sensors.

    The keywords are the commands' flags: dt, time_column, sensor_column, value_column, day_first,
    time_format, timezone, decimal, delimiter, encoding, header_line, missing, sheet, skip_empty_rows,
    on_change, good, keep, files, angle, since and until. With `model`, the log is laid on that model's steps,
    by what it knows of its sensors and in their units.
    """
    if isinstance(source, Log):
        return source
    for name in ("missing", "good", "angle"):
        if isinstance(flags.get(name), str | int | float):
            flags[name] = [flags[name]]
    options = Options(**flags)
    expected = [*options.expected, *names_in(options.keep)]
    if model is not None:
        options, expected = replace(options, dt=model.dt), [*expected, *model.sensors, *model.inputs]
    options = replace(options, expected=frozenset(map(clean_name, expected)))
    with blaming(sole(source)):
        return _assemble(_extract(read_tables(source, options), options), options, model)


def _extract(tables: list[Table], options: Options) -> list[Extraction]:
    """Tables of one shape are read as one, so that each choice, such as day or month, is made once."""
    shapes: dict[str, list[Table]] = {}
    for table in tables:
        if len(table.lines):
            shapes.setdefault(table.shape_text(), []).append(table)
    if not shapes:
        raise InputError("there are no rows of readings in it.")
    parts = []
    for alike in shapes.values():
        with blaming(alike[0].files[0] if len(shapes) > 1 and alike[0].files else None):
            parts.append(Extraction(stacked(alike), options))
    untimed = [PurePath(file).name for part in parts if part.times is None for file in part.table.files]
    if untimed and any(part.times for part in parts):
        notice(f"Left out {listing(untimed, 3)}, with no time column.")
        parts, untimed = [part for part in parts if part.times], []
    if len(untimed) > 1:
        raise InputError(
            f"{listing(untimed, 3)} have no time column, so their rows cannot be put in order or "
            "side by side. Give --time-column, or join them into one file."
        )
    main = max(parts, key=lambda part: len(part.owners))
    if notes := [part for part in parts if _only_describes(part, main)]:
        names = [PurePath(file).name for part in notes for file in part.table.files]
        notice(f"Left out {listing(names, 3)}, with a few rows from other times than the readings: metadata?")
    return [part for part in parts if part not in notes]


def _only_describes(part: Extraction, main: Extraction) -> bool:
    """Whether a small table, such as a station's history, lies mostly outside the time of the largest."""
    if part.times is None or main.times is None or len(part.owners) > min(len(main.owners) / 4, _MOST_NOTES):
        return False
    shared = {one.name.lower() for one in part.series} & {one.name.lower() for one in main.series}
    own, known = part.times.seconds, main.times.seconds[~np.isnan(main.times.seconds)]
    if not known.size or 2 * len(shared) > len(part.series):
        return False
    reach = np.ptp(known)
    return bool(np.mean((own >= known.min() - reach) & (own <= known.max() + reach)) < 0.5)


def _assemble(parts: list[Extraction], options: Options, model: Model | None) -> Log:
    table = stacked([part.table.only([]) for part in parts])
    table = replace(
        table, layout=max((part.table.layout for part in parts), key=lambda own: len(own.stretches))
    )
    times = joined_times([part.times for part in parts if part.times])
    series, owners = _gather(parts, table, times, options)

    series, owners = _within(Window.of(options), series, owners, times, options)
    left_out = {name: reason for part in parts for name, reason in part.left_out.items()}
    not_sensors = find_not_sensors(series, times.seconds if times else None, options.expected)
    series = [one for one in series if one.name not in not_sensors]
    if unread := [name for name, reason in not_sensors.items() if reason == UNREAD]:
        notice(f"Left out {listing(unread, 3)}: {UNREAD}.")
    if options.missing:
        for one in series:
            parts[0].numbers.drop_markers(one.values)
    else:
        missing_codes.blank_codes(series)
    if all(np.isnan(one.values).all() for one in series):
        if not_sensors:
            name, reason = next(iter(not_sensors.items()))
            raise InputError(
                f"no column holds readings: {name!r} is {reason}. If it is a sensor, give --keep."
            )
        raise InputError(
            "no column holds readings as numbers. If cells were split wrongly, give --delimiter or --decimal."
        )
    names = [one.name for one in series]
    tell_of_near_twins(names)
    for name in names:  # text in one file, perhaps, and numbers in another
        left_out.pop(name, None)

    movements = _apply_model(series, table, options, model)
    mark_angles(series, times.seconds if times else None, options.angle, model)
    timeline = Timeline(table, times, owners, series, options)
    values, reports = timeline.arrange(movements)
    for part in parts:
        part.numbers.report()
    return Log(
        sensors=tuple(names),
        values=values,
        dt=timeline.dt,
        start=timeline.start,
        left_out=left_out | not_sensors,
        named=any(part.named for part in parts) or "." in names[0],  # a station's name is one
        clock=timeline.clock,
        reports=reports,
        steps=timeline.steps,
        wraps=tuple(one.wraps for one in series),
        units=tuple(one.unit for one in series),
        devices=tuple(one.device for one in series),
    )


def _gather(
    parts: list[Extraction], table: Table, times: Times | None, options: Options
) -> tuple[list[Series], Indices]:
    """One series for each sensor, over the rows of all parts; and a number for rows that share a clock."""
    series = []
    for part, first in zip(parts, accumulate((len(part.owners) for part in parts), initial=0), strict=False):
        series += [replace(one, rows=one.rows + first) if first else one for one in part.series]
        part.series = []
    firsts = accumulate((part.owners.max() + 1 for part in parts), initial=0)
    owners = np.concatenate(
        [
            np.where(part.owners < 0, -1, part.owners + first)
            for part, first in zip(parts, firsts, strict=False)
        ]
    )
    if times is not None and table.files:
        stations, of_file = np.unique(
            station_of_each_file(series, table, times.seconds, options), return_inverse=True
        )
        if stations[-1]:
            of_row = of_file[table.file_of_row]
            owners = np.where(owners < 0, -1, owners * len(stations) + of_row)
            series = [own for one in series for own in one.split(of_row[one.rows], stations.tolist())]
            series.sort(key=lambda one: of_row[one.rows[0]])
    return merged(series), owners


def _within(
    window: Window, series: list[Series], owners: Indices, times: Times | None, options: Options
) -> tuple[list[Series], Indices]:
    if not window.given:
        return series, owners
    if times is None:
        raise InputError("--since and --until need a log with times. Give --time-column.")
    offsets = (
        utc_offsets(times.seconds, times.offsets, owners, options.timezone) if times.offsets.size else 0.0
    )
    inside = window.holds(times.seconds - offsets, times.seconds)
    for one in series:
        one.keep(inside[one.rows])
    if not any(one.rows.size for one in series):
        raise window.empty()
    return [one for one in series if one.rows.size], np.where(inside, owners, -1)


def _apply_model(
    series: list[Series], table: Table, options: Options, model: Model | None
) -> dict[str, float]:
    """Settle each sensor's unit and habit by the flags and the model. Returns q / r by sensor."""
    index = {clean_name(name): at for at, name in enumerate(model.sensors)} if model else {}
    converted = []
    for one in series:
        at = index.get(one.name)
        if others := units.unify(one, "" if model is None or at is None else model.facts.units[at], table):
            converted.append(f"{one.name!r} from {' and '.join(others)} to {one.unit}")
        if options.on_change is not None:
            one.on_change = options.on_change
        elif model is not None and at is not None:
            one.on_change = bool(one.on_change or model.facts.on_change[at])
    if converted:
        notice(
            f"Converted {converted[0]}{f', and {len(converted) - 1:,} more likewise' * (len(converted) > 1)}."
        )
    if model is None:
        return {}
    stated = model.facts.movement
    movement = np.where(stated, stated, row_variances(model.C, model.Q) / np.maximum(model.variances, 1e-300))
    return {name: float(np.clip(movement[at], 1e-12, 1e12)) for name, at in index.items()}
