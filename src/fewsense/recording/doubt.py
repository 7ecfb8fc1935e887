"""A number that may be a counter or a fixed position. Its latest rows are kept, in case it is not."""

from collections import deque

import numpy as np

from fewsense.readings.habits import not_sensors

_KEPT = 256


class Doubt:
    __slots__ = ("_coordinate", "_levels", "reason", "rows")

    def __init__(self, name: str, reason: str = "") -> None:
        self.reason = reason
        """Why it is no sensor; "" while that is not sure."""
        self.rows: deque[tuple[float, float]] = deque(maxlen=_KEPT)
        self._levels: deque[float] = deque(maxlen=_KEPT)
        self._coordinate = not_sensors.names_a_coordinate(name)

    def lasts(self, time: float, value: float) -> bool:
        """False once it has shown itself to be a sensor. That row is then not among `rows`."""
        levels = self._levels
        last = levels[-1] if levels else value
        if self._coordinate:
            levels.append(value)
            if not_sensors.stands_still(np.array(levels)):
                self.reason = not_sensors.POSITION
            elif np.count_nonzero(levels) > 2:
                return False
        elif value != last or not levels:
            levels.append(value)
            if value < last and not not_sensors.keeps_rising(np.array(levels), proven=bool(self.reason)):
                return False
            self.reason = self.reason or not_sensors.why_it_only_rises(np.array(levels))
        self.rows.append((time, value))
        return True
