"""The step of each row of a DataFrame whose index holds times. pandas is never imported here."""

from typing import Any

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import notice

# An index of plain numbers holds seconds only under these names.
_TIME_NAMES = ("t", "time", "seconds")
# How far from a whole number of steps the time between two rows may be.
_OFF_BEAT = 0.25
# If no two rows are within this many steps, the model's dt is not meant to be the log's.
_LOOSEST = 3
_MOST_FILLED = 2_000_000


def row_steps(table: Any, dt: float) -> Indices | None:
    """For rows that skip steps. None if each row is one step, with a notice unless the index agrees."""
    gaps = _seconds_between(table.index) if hasattr(table, "iloc") and len(table) > 1 else None
    if gaps is None:
        return None
    steps = np.rint(gaps / dt)
    if not (gaps > 0).all():
        remedy = "does not rise from row to row. Sort it, and drop repeated and missing times"
    elif (
        (np.abs(gaps / dt - steps) > _OFF_BEAT).any()
        or not 1 <= steps.min() <= _LOOSEST
        or _share_a_factor(steps)
    ):
        remedy = (
            f"mostly steps by {np.median(gaps):g} s, not by whole steps of the model. Resample it, or mend dt"
        )
    elif steps.sum() - len(steps) > _MOST_FILLED:
        remedy = f"skips more than {_MOST_FILLED:,} steps. Filter each stretch of it apart"
    else:
        return None if (steps == 1).all() else np.concatenate([[0], np.cumsum(steps)]).astype(np.intp)
    notice(f"Each row is taken as one step of {dt:g} s, though the time index {remedy}.")
    return None


def _share_a_factor(steps: Floats) -> bool:
    return bool(np.gcd.reduce(steps.astype(np.int64)) > 1)


def _seconds_between(index: Any) -> Floats | None:
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.dtype.kind in "mM":
        return np.asarray((index[1:] - index[:-1]).total_seconds(), dtype=float)
    if index.dtype.kind in "iuf" and str(index.name).lower() in _TIME_NAMES:
        return np.diff(np.asarray(index, dtype=float))
    return None
