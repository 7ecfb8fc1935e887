"""One sensor's readings, as they stand in the rows of a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fewsense.arrays import Floats, Indices, Mask
from fewsense.readings.habits.angles import NO_RANGE, Range
from fewsense.readings.recorded import Reports


@dataclass
class Series:
    name: str
    rows: Indices
    values: Floats
    """One for each of those rows. NaN says that the sensor was unavailable then."""
    units: list[str]
    which_unit: NDArray[np.int32]
    """For each reading, which of those units it was written in."""
    unit: str = ""
    """The one unit that they have been brought to."""
    device: str = ""
    on_change: bool | None = None
    """None until the log's form, the model or the readings have told."""
    codes: list[float] = field(default_factory=list)
    """The numbers that mean "missing", if the log's form fixes them."""
    left_out: str = ""
    """Why it is no sensor, if the log's form tells."""
    wraps: Range = NO_RANGE

    def keep(self, which: Indices | Mask) -> None:
        self.rows, self.values, self.which_unit = self.rows[which], self.values[which], self.units_at(which)

    def units_at(self, which: Indices | Mask) -> NDArray[np.int32]:
        """Takes no memory if there is one unit."""
        picked = self.which_unit[which]
        return picked if len(self.units) > 1 else np.broadcast_to(np.int32(0), len(picked))

    def reports(self, position_of_row: Floats) -> Reports:
        return Reports(position_of_row[self.rows], self.values, bool(self.on_change))

    def split(self, station_of_reading: Indices, stations: Sequence[str]) -> Iterator["Series"]:
        order = np.argsort(station_of_reading, kind="stable")
        present, starts = np.unique(station_of_reading[order], return_index=True)
        for station, which in zip(present, np.split(order, starts[1:]), strict=False):
            prefix = stations[station] and f"{stations[station]}."
            own = replace(self, name=prefix + self.name, device=self.device and prefix + self.device)
            own.keep(which)
            yield own


def merged(series: Sequence[Series]) -> list[Series]:
    """Those of one name as one. What a later one says of the sensor replaces what an earlier one said."""
    by_name: dict[str, list[Series]] = {}
    for one in series:
        by_name.setdefault(one.name, []).append(one)
    return [alike[0] if len(alike) == 1 else _joined(alike) for alike in by_name.values()]


def _joined(alike: list[Series]) -> Series:
    units = list(dict.fromkeys(unit for one in alike for unit in one.units))
    renumbered = [
        np.array(list(map(units.index, one.units)), dtype=np.int32)[one.which_unit] for one in alike
    ]
    return replace(
        alike[-1],
        rows=np.concatenate([one.rows for one in alike]),
        values=np.concatenate([one.values for one in alike]),
        units=units,
        which_unit=np.concatenate(renumbered),
        device=next((one.device for one in alike[::-1] if one.device), ""),
        on_change=next((one.on_change for one in alike[::-1] if one.on_change is not None), None),
    )
