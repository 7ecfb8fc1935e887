"""Which columns, rows and readings of a log to learn from."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, did_you_mean, notice
from fewsense.fitting.moments import LONGEST_HOLE
from fewsense.logs.log import Log, held
from fewsense.readings.habits.not_sensors import TOTAL, why_it_only_rises
from fewsense.text import count_text, listing

_FEWEST_READINGS, _FEWEST_ROWS = 8, 20


class Usable(NamedTuple):
    sensors: list[str]
    values: Floats
    """A copy of their readings, with long pauses cut short."""
    steps: Indices
    """The step of the log that each of those rows is."""
    inputs: list[str]
    input_values: Floats
    """For every step of the log."""
    left_out: dict[str, str]


def screen(log: Log, inputs: Sequence[str], keep: Collection[str]) -> Usable:
    input_values = _input_values(log, inputs)
    columns = [column for column, name in enumerate(log.sensors) if name not in inputs]
    names = [log.sensors[column] for column in columns]
    values = log.values[:, columns] if inputs else log.values
    steps = np.flatnonzero(worth_keeping(values))
    values = values[steps]
    _check_rows(values)
    unusable = unusable_columns(values)
    totals = [at for at, name in enumerate(names) if name not in keep and _is_total(values[:, at])]
    if len(totals) < len({*range(len(names))} - {*totals, *unusable}):  # or else the log is about them
        unusable = dict.fromkeys(totals, TOTAL) | unusable
    left_out = {**log.left_out, **{names[column]: reason for column, reason in unusable.items()}}
    kept = [column for column in range(len(names)) if column not in unusable]
    if len(kept) < 2:
        reasons = "".join(f" {name!r} is {reason}." for name, reason in list(left_out.items())[:4])
        found = f"only {listing([names[kept[0]]])}" if kept else "none"
        raise InputError(
            f"a model needs two or more sensors whose readings vary, and the log has {found}.{reasons} "
            "If it is in long form, give --sensor-column and --value-column."
        )
    sensors, values = [names[column] for column in kept], values[:, kept]
    odd = glitches(values)
    if odd.any():
        row, column = np.argwhere(odd)[0]
        notice(
            f"Did not learn from {count_text(int(odd.sum()), 'reading')} far out of range, "
            f"such as {values[row, column]:g} from {sensors[column]!r}."
        )
        values[odd] = np.nan
    rows = worth_keeping(values)
    _check_rows(values[rows])
    return Usable(sensors, values[rows], steps[rows], list(inputs), input_values, left_out)


def _input_values(log: Log, inputs: Sequence[str]) -> Floats:
    """Each input holds its value, and is taken to have had its first one before that too."""
    for name in inputs:
        if name not in log.sensors:
            hint = (
                f" It is {log.left_out[name]}."
                if name in log.left_out
                else did_you_mean(name, [*log.sensors, *log.left_out])
            )
            raise InputError(
                f"--inputs names {name!r}, which is not among the log's numbers.{hint} "
                f"Those are {listing(log.sensors)}."
            )
    values = held(held(log.values[:, [log.sensors.index(name) for name in inputs]])[::-1])[::-1]
    for name, own in zip(inputs, values.T, strict=True):
        if not np.ptp(own) > 0:
            raise InputError(
                f"the input {name!r} never changes in the log, so its effect cannot be learnt. "
                "Leave it out of --inputs, or record while it changes."
            )
    return values


def _check_rows(values: Floats) -> None:
    rows = int(np.isfinite(values).any(axis=1).sum())
    if rows < _FEWEST_ROWS:
        raise InputError(
            f"the log has readings at {count_text(rows, 'step')}, too few to learn from. Give at least "
            f"{_FEWEST_ROWS} rows, and a few hundred for a good model."
        )


def _is_total(readings: Floats) -> bool:
    """No stable model can follow what only ever rises."""
    return why_it_only_rises(readings[np.isfinite(readings)], measured=True) == TOTAL


def unusable_columns(values: Floats) -> dict[int, str]:
    """The columns that nothing can be learnt from, each with the reason."""
    counts = np.isfinite(values).sum(axis=0)
    usual = np.quantile(counts[counts > 0], 0.75) if counts.any() else 0
    # A slow sensor has few readings beside the others, but they may be plenty, or span the whole log.
    throughout = np.all([np.isfinite(part).any(axis=0) for part in np.array_split(values, 5)], axis=0)
    enough = np.minimum(np.where(throughout, usual / 10, usual / 5), 200)
    sparse = counts < np.maximum(enough, max(_FEWEST_READINGS, usual / 50))
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    constant = high - low <= 1e-13 * np.abs(high) + 1e-100
    reasons = {}
    for column in np.flatnonzero(sparse | constant).tolist():
        if not counts[column]:
            reasons[column] = "empty"
        elif sparse[column]:
            reasons[column] = (
                f"nearly empty, with {count_text(counts[column], 'reading')} where others have {usual:,.0f}"
            )
        else:
            reasons[column] = f"constant, always {high[column]:g}"
    return reasons


def glitches(values: Floats) -> Mask:
    """The odd readings so far from all the rest of their column that they would set its scale."""
    found = np.zeros(values.shape, dtype=bool)
    for column, readings in enumerate(values.T):
        known = np.sort(readings[np.isfinite(readings)])
        few = max(1, len(known) // 100)
        low, high = known[few], known[-1 - few]
        if high > low:
            found[:, column] = (readings < low - 10 * (high - low)) | (readings > high + 10 * (high - low))
    return found


def largest_move(values: Floats, deviations: Floats) -> float:
    """The largest change from one step to the next that lasted, in deviations. A spike does not count."""
    largest = 0.0
    for readings, deviation in zip(values.T, deviations, strict=True):
        before, last, first, after = readings[:-3], readings[1:-2], readings[2:-1], readings[3:]
        move = np.abs(first - last)
        lasted = (np.abs(after - last) > move / 2) & (np.abs(first - before) > move / 2)
        largest = max(largest, move[lasted].max(initial=0.0) / deviation)
    return float(largest)


def worth_keeping(values: Floats) -> Mask:
    """The rows from the first reading to the last, with each long pause cut to just over a hole's length."""
    steps = np.arange(len(values))
    filled = np.isfinite(values).any(axis=1)
    latest = np.maximum.accumulate(np.where(filled, steps, -len(values) - LONGEST_HOLE - 2))
    return np.asarray((steps - latest <= LONGEST_HOLE + 1) & (steps <= latest[-1]))
