"""Rows of a recorded log that amend earlier ones, since a long log can only be appended to.

1767225600,hall/uptime,withdrawn,,,         that sensor's earlier rows, from this time on, are void
1767225600,,clock stepped,-30.0,360,        the 360 rows before this one are 30 s too late
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices

HEADER = b"time,sensor,value,unit,device,on_change\n"
WITHDRAWN, STEPPED = "withdrawn", "clock stepped"
PARTS = ".parts"
"""What is added to a log's name for the folder of its earlier parts."""


class Amendment(NamedTuple):
    row: int
    """Counted from the log's first, headers aside."""
    sensor: str
    seconds: float
    """The time from which the sensor's rows are void; or with no sensor, the step."""
    rows: int = 0


def amendment_in(row: int, cells: Sequence[str]) -> Amendment | None:
    try:
        if cells[2] == WITHDRAWN:
            return Amendment(row, cells[1], float(cells[0]))
        if cells[2] == STEPPED:
            return Amendment(row, "", float(cells[3]), int(float(cells[4])))
    except (ValueError, IndexError, OverflowError):
        pass
    return None


def amend(
    seconds: Floats,
    sensors: Indices,
    codes: Mapping[str, int],
    amendments: Sequence[Amendment],
    first: int = 0,
) -> None:
    """Correct the times of the rows from `first` on, in place. Void rows, and the amendments, get NaN."""
    for row, sensor, time, rows in amendments:
        if (end := row - first) < 0:
            continue
        if sensor:
            seconds[:end][(sensors[:end] == codes.get(sensor, -1)) & (seconds[:end] >= time)] = np.nan
        else:
            seconds[max(0, end - rows) : end] += time
        seconds[end : end + 1] = np.nan
