"""A log on a regular grid of steps, and how its columns line up with a model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError, did_you_mean, notice
from fewsense.logs.cells.table import MOST_CELLS, clean_name
from fewsense.logs.timing.times import DAY, MONTH, Times
from fewsense.models.model import Model
from fewsense.readings.recorded import Reports
from fewsense.text import listing


@dataclass(frozen=True)
class Clock:
    """What it takes to write each step's time as the log would."""

    times: Times
    rows: Indices
    """For each step, the row whose stamp stands for it; −1 if there is none."""
    offsets: Floats
    """For each step, how far the log's clock was ahead of UTC."""


@dataclass(frozen=True, eq=False)
class Log:
    sensors: tuple[str, ...]
    values: Floats
    """Steps × sensors, NaN where there is no reading."""
    dt: float
    start: float | None = None
    """The time of the first step, in unix seconds; None if the log has no time column."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """The columns that hold no readings, each with the reason."""
    named: bool = True
    """False if the log has no header, so that its sensors are s0, s1, … by position."""
    clock: Clock | None = None
    reports: tuple[Reports, ...] | None = None
    """Each sensor's readings as taken; None if each step has one, at its own time, and none is held."""
    units: tuple[str, ...] = ()
    devices: tuple[str, ...] = ()
    """Like `units`, one for each sensor, and empty text where the log does not say."""
    wraps: tuple[tuple[float, float], ...] = ()
    """For each sensor, the range of an angle, or (0, 0)."""
    steps: Indices | None = None
    """If only stretches of a long log were read, the step that each row is. Empty rows set them apart."""

    def __post_init__(self) -> None:
        for name in ("units", "devices"):
            object.__setattr__(self, name, getattr(self, name) or ("",) * len(self.sensors))

    def __repr__(self) -> str:
        return f"Log({len(self.values)} steps, {len(self.sensors)} sensors, dt={self.dt:g})"

    @property
    def first_step(self) -> int:
        """Row k is step `first_step + k` of the live runtime, so stamp it `(first_step + k) * dt`."""
        return round((self.start or 0.0) / self.dt)

    @property
    def time_name(self) -> str | None:
        return self.clock.times.name if self.clock else None

    def reports_of(self, column: int) -> Reports:
        """One sensor's readings as they were taken, also where `reports` is None."""
        if self.reports is not None:
            return self.reports[column]
        rows = np.flatnonzero(~np.isnan(self.values[:, column]))
        return Reports(rows.astype(float), self.values[rows, column])

    def time_labels(self) -> Iterator[str]:
        """Each step's time: the log's own text where it has a row, and text like it where it has none."""
        if self.clock is None or self.start is None:
            return
        times, monthly = self.clock.times, self.dt % MONTH == 0
        labels = times.cells.take(np.maximum(self.clock.rows, 0)).to_pylist()
        for step, row in enumerate(self.clock.rows.tolist()):
            if row >= 0:
                yield labels[step]
                continue
            offset = self.clock.offsets[step]
            seconds = self.start + step * self.dt
            if monthly and times.style:
                seconds = _same_day_of_month(seconds + offset, times.seconds[self.clock.rows.max()]) - offset
            yield times.write(seconds, offset)

    def line_up(self, model: Model, needed: Sequence[str] = ()) -> tuple[Floats, Floats | None]:
        """Readings, steps × model.m with NaN for absent sensors, and inputs, steps × model.p or None.

        Sensors in `needed` must be in the log. An input holds its last value. Before its first it is at
        the model's `u_op`.
        """
        if len(self.values) * model.m > MOST_CELLS:
            raise InputError(
                f"{len(self.values):,} steps of {model.m:,} sensors are more than the limit of "
                f"{MOST_CELLS:,} cells. Keep a shorter stretch of time."
            )
        column = self.columns_for(model, needed)

        def gather(wanted: Sequence[str]) -> Floats:
            values = np.full((len(self.values), len(wanted)), np.nan)
            for at, name in enumerate(wanted):
                if name in column:
                    values[:, at] = self.values[:, column[name]]
            return values

        if not model.p:
            return gather(model.sensors), None
        if unset := [name for name in model.inputs if name not in column]:
            taken = "at u_op" if model.u_op.any() else "zero"
            notice(f"The log has no column for the inputs {listing(unset)}, so they are {taken}.")
        inputs = held(gather(model.inputs))
        return gather(model.sensors), np.where(np.isnan(inputs), model.u_op, inputs)

    def columns_for(self, model: Model, needed: Sequence[str] = ()) -> dict[str, int]:
        """The column of each of the model's sensors and inputs that the log holds, by the model's names."""
        names = self.sensors if self.named else self._names_by_position(model, needed)
        column = {clean_name(name): at for at, name in enumerate(names)}
        absent = [name for name in needed if clean_name(name) not in column]
        if absent or not any(clean_name(name) in column for name in model.sensors):
            first = (absent or model.sensors)[0]
            hint = did_you_mean(first, set(names) - set(model.sensors))
            if first in self.left_out:
                hint = f" Column {first!r} is {self.left_out[first]}."
            raise InputError(
                f"the log has no readings of {listing(absent or model.sensors)}, which the "
                f"{'plan' if absent else 'model'} needs.{hint} The log's sensors are {listing(names)}."
            )
        wanted = (*model.sensors, *model.inputs)
        return {name: column[clean_name(name)] for name in wanted if clean_name(name) in column}

    def _names_by_position(self, model: Model, needed: Sequence[str]) -> Sequence[str]:
        if len(self.sensors) in (model.m, model.m + model.p) and not model.fitted:
            return (*model.sensors, *model.inputs)[: len(self.sensors)]
        if set(model.sensors) <= set(self.sensors):
            return self.sensors
        for names in (model.sensors, needed):
            if len(names) == len(self.sensors):
                notice(
                    f"The log has no header, so its columns were taken to be {listing(names)}, in that order."
                )
                return names
        raise InputError(
            f"the log has no header, and its {len(self.sensors)} columns do not match the model's {model.m} "
            "sensors. Add a first row with the sensors' names."
        )


def held(values: Floats) -> Floats:
    """Each column with its last value carried over its gaps; NaN before its first."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))
    return np.take_along_axis(values, latest, axis=0)


def _same_day_of_month(seconds: float, like: float) -> float:
    """The time near `seconds` that stands in its month as `like` does in its own."""
    month, next_day = (np.datetime64(int(like + shift), "s").astype("datetime64[M]") for shift in (0, DAY))
    anchor = next_day if next_day != month else month  # month ends count back from the next month
    into = like - anchor.astype("datetime64[s]").astype(float)
    nearest = np.datetime64(int(seconds - into + MONTH / 2), "s").astype("datetime64[M]")
    return float(nearest.astype("datetime64[s]").astype(float) + into)
