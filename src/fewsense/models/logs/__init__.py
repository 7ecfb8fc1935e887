"""The one reader of recorded logs, for `fit`, `replay` and `simulate --log`.

A log passes through: sources (bytes) → delimited, header (a table of cells) → columns (which is the time,
which the sensor) → numbers, times (cells to values) → grid (one row per step) → Log.
Whatever is assumed or set aside on the way is said in a Notice; what cannot be told apart is an InputError.
"""

from fewsense.models.logs.log import Log
from fewsense.models.logs.reader import read_log

__all__ = ["Log", "read_log"]
