"""A reading that was found in a message that nobody had described."""

import unicodedata
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple

from fewsense.readings.source import Source

UNREAD = "numbers in a form that is not read"
"""As `Series.left_out`: no table can read it, so it cannot be kept either."""


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    """What all the readings of one sensor have in common."""

    name: str
    """The topic, then what tells the device from others there, then the field, with slashes between."""
    device: str
    """The topic and what tells the device from others there."""
    table: dict[str, Any]
    """The keys of the Source that reads it again."""
    left_out: str
    """Why it is no reading, such as "a counter"; "" for a reading."""
    alone: bool
    """It is its message's one value, so only the topic names it."""

    @property
    def source(self) -> Source:
        return Source(**self.table)


def place(table: dict[str, Any]) -> tuple[Any, ...]:
    """Equal for two tables that read the same value. The device is all but its last entry."""
    return (
        table["topic"],
        table.get("payload"),
        tuple(sorted(table.get("match", {}).items())),
        table.get("field"),
    )


class Found(NamedTuple):
    series: Series
    value: float
    """NaN if the device said that it has none."""
    unit: str = ""
    stamp: float | None = None
    """Unix seconds."""
    local_time: str = ""
    """The stamp as written, if it named no zone. `stamp` then takes it for UTC."""
    historical: bool = False
    relative: bool = False
    """The stamp was counted back from the arrival."""


def join(*parts: str) -> str:
    """A sensor's name. It holds no `*`, which would make a pattern of its table, and no line break.

    It is in Unicode's composed form, as every name that is read from a log.
    """
    name = unicodedata.normalize("NFC", "/".join(filter(None, parts))).replace("*", "_").strip()
    return name if name.isprintable() else "".join(c if c.isprintable() else "_" for c in name)


def unused_name(series: Series, taken: Container[str]) -> str:
    """Two series never share a name: the later gets its whole path, or else a number."""
    name = series.name if series.name not in taken else join(series.device, series.table.get("field", ""))
    number = 1
    while not name or name in taken:
        name = f"{series.name} ({(number := number + 1)})"
    return name
