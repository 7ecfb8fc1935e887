"""The readings of one step, as they came."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fewsense.readings.within_step import StepReadings

Counts = Sequence[tuple[int, int]]
"""Pairs of a sensor and a number of its readings."""


@dataclass(slots=True)
class OpenStep:
    """Most sensors send one reading, at the step's own time, and cost one entry of `values`."""

    first_arrival: float
    last_arrival: float
    values: dict[int, float] = field(default_factory=dict)
    offsets: dict[int, float] = field(default_factory=dict)
    """Of each sensor's latest reading from the step's time, in steps, unless that is negligible."""
    several: dict[int, StepReadings] = field(default_factory=dict)

    def add(self, sensor: int, value: float, offset: float, blur: float = 0.0) -> bool:
        """False for a copy of a reading that is here already."""
        if sensor not in self.values:
            self.values[sensor] = value
            if offset:
                self.offsets[sensor] = offset
            return True
        readings = self.readings_of(sensor)
        if not readings.add(offset, value, blur):
            return False
        self.several[sensor] = readings
        self.offsets[sensor], self.values[sensor], _ = readings.entries[-1]
        return True

    def readings_of(self, sensor: int) -> StepReadings:
        return self.several.get(sensor) or StepReadings(self.offsets.get(sensor, 0.0), self.values[sensor])

    def renumbered(self, numbers: Mapping[int, int]) -> "OpenStep":
        tables: Any = self.values, self.offsets, self.several
        renamed = ({numbers[sensor]: entry for sensor, entry in table.items()} for table in tables)
        return OpenStep(self.first_arrival, self.last_arrival, *renamed)

    @property
    def latest_offset(self) -> float:
        if not (offsets := self.offsets.values()):
            return 0.0
        return max(offsets) if len(offsets) == len(self.values) else max([0.0, *offsets])

    def count_of(self, sensor: int) -> int:
        return self.several[sensor].count if sensor in self.several else 1

    def counts_of(self, sensors: Iterable[int]) -> Counts:
        """Of those that were heard."""
        return [(sensor, self.count_of(sensor)) for sensor in sensors if sensor in self.values]

    @property
    def count(self) -> int:
        return len(self.values) + sum(readings.count - 1 for readings in self.several.values())
