"""What `fit` understood of each sensor, for the user to check at a glance."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fewsense.logs import Log
from fewsense.logs.timing.grid import duration_text
from fewsense.models.model import Model
from fewsense.readings.habits.not_sensors import COUNTER, ECHO, POSITION, TOTAL
from fewsense.text import listing

_MOST_LINES = 12
_KEEPABLE = (
    COUNTER,
    TOTAL,
    POSITION,
    ECHO,
    "a diagnostic",
    "a quality mark",
    "a stamp",
    "a part of the date",
    "an id",
)


@dataclass(frozen=True)
class Understood:
    name: str
    unit: str
    low: float
    high: float
    period: float | None
    """The usual seconds between its reports; None if it reports on change."""
    gaps: float
    """The share of the log's steps at which it has no value."""
    stopped: bool


def understood(log: Log, model: Model) -> list[Understood]:
    facts, columns = model.facts, {name: column for column, name in enumerate(log.sensors)}
    found = []
    for at, name in enumerate(model.sensors):
        values = log.values[:, columns[name]]
        period = None if facts.on_change[at] else float(facts.period[at])
        low, high, gaps = (float(x) for x in (np.nanmin(values), np.nanmax(values), np.isnan(values).mean()))
        found.append(Understood(name, facts.units[at], low, high, period, gaps, not facts.presence[at]))
    return found


def sensor_lines(sensors: Sequence[Understood]) -> Iterator[str]:
    """A table. Of many sensors it shows those most worth a look: stopped, gappy, or at either extreme."""
    places = range(len(sensors))
    telling = [
        *[at for at in places if sensors[at].stopped][:4],
        min(places, key=lambda at: sensors[at].low),
        max(places, key=lambda at: sensors[at].high),
        *sorted(places, key=lambda at: -sensors[at].gaps)[:2],
        *{sensor.unit: at for at, sensor in enumerate(sensors)}.values(),
    ]
    shown = sorted(list(dict.fromkeys([*telling, *places]))[:_MOST_LINES])
    rows = [("sensor", "unit", "range", "reports", "gaps"), *(_cells(sensors[at]) for at in shown)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row, remark in zip(rows, ["", *("  stopped" * sensors[at].stopped for at in shown)], strict=True):
        cells = [cell.ljust(width) for cell, width in zip(row[:-1], widths, strict=False)]
        yield f"  {'  '.join(cells)}  {row[-1]:>{widths[-1]}}{remark}"
    if len(sensors) > len(shown):
        yield f"  and {len(sensors) - len(shown):,} more, which --json lists"


def _cells(sensor: Understood) -> tuple[str, ...]:
    name, unit = ("".join(c if c.isprintable() else "?" for c in text) for text in (sensor.name, sensor.unit))
    pace = "on change" if sensor.period is None else f"every {_rough(sensor.period)}"
    name = name if len(name) <= 48 else f"{name[:23]}…{name[-24:]}"
    return name, unit or "-", f"{sensor.low:.5g} to {sensor.high:.5g}", pace, f"{sensor.gaps:.0%}"


def _rough(seconds: float) -> str:
    return duration_text(seconds if seconds % 1 == 0 else float(f"{seconds:.2g}"))


def left_out_lines(left_out: Mapping[str, str]) -> Iterator[str]:
    """A line for each column, or for each reason if there are many."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        by_reason.setdefault(reason if len(left_out) <= _MOST_LINES else reason.partition(",")[0], []).append(
            name
        )
    for reason, names in by_reason.items():
        for some in [[name] for name in names] if len(left_out) <= _MOST_LINES else [names]:
            yield f"Left out {listing(some)}: {reason}."
    if any(reason in _KEEPABLE for reason in by_reason):
        yield "To have a counter, a total or a diagnostic fitted as a sensor, name it in --keep."
