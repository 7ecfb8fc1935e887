"""The rules of `within_step` and `on_change` over a whole log, so that `fit` sees what `run` will."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.readings.on_change import longest_hold
from fewsense.readings.within_step import HALF, StepReadings

_SHORTEST_HOLD = 15
_MOST_MOVEMENT = 1e4


@dataclass(frozen=True)
class Reports:
    """One sensor's readings as they were taken."""

    positions: Floats
    """Rising, in steps from the time of the log's first step: row k takes those that round to k."""
    values: Floats
    """NaN where the device said that it was unavailable."""
    on_change: bool = False

    def habits(self, dt: float) -> dict[str, float]:
        """How this sensor reports, under the keys of `SensorFacts`."""
        heard = np.isfinite(self.values)
        positions, values = self.positions[heard], self.values[heard]
        gaps = np.diff(positions)
        gaps = gaps[gaps > 0]
        offsets, starts = positions - steps_of(positions), _step_starts(positions)
        return {
            "on_change": float(self.on_change),
            "period": dt * _usual(gaps) if gaps.size and not self.on_change else 0.0,
            "longest_silence": dt * self._longest_silence() if self.on_change else 0.0,
            "longest_repeat": float(np.diff(np.flatnonzero(np.r_[1, np.diff(values), 1])).max() - 1),
            "movement": self._movement(),
            "timing": float(np.minimum.reduceat(np.abs(offsets), starts).mean()) if starts.size else 0.0,
        }

    def column(self, steps: int, dt: float, movement: float = 0.0) -> Floats:
        """The sensor's value at each step, or NaN. `movement` is a model's; 0 takes it from the readings."""
        heard = (
            np.isfinite(self.values) & (steps_of(self.positions) >= 0) & (steps_of(self.positions) < steps)
        )
        positions, values = self.positions[heard], self.values[heard]
        rows, starts = steps_of(positions).astype(np.intp), _step_starts(positions)
        column = self._held(steps, dt) if self.on_change else np.full(steps, np.nan)
        column[rows] = values
        if len(starts) < len(rows):
            movement = movement or self._movement()
            offsets, listed = (positions - rows).tolist(), values.tolist()
            for start, stop in pairwise([*starts.tolist(), len(rows)]):
                if stop - start > 1:
                    readings = StepReadings(offsets[start], listed[start])
                    for at in range(start + 1, stop):
                        readings.add(offsets[at], listed[at])
                    column[rows[start]] = readings.combined(movement, on_change=self.on_change).value
        return column

    def _held(self, steps: int, dt: float) -> Floats:
        if not self.values.size:
            return np.full(steps, np.nan)
        limit = longest_hold(self._longest_silence(), len(self.values) - 1, dt, _SHORTEST_HOLD)
        last = steps_of(self.positions).searchsorted(np.arange(steps), side="right") - 1
        holding = (last >= 0) & (np.arange(steps) - self.positions[last] <= limit)
        return np.where(holding, self.values[last], np.nan)

    def _longest_silence(self) -> float:
        return float(np.diff(self.positions)[np.isfinite(self.values[:-1])].max(initial=0.0))

    def _movement(self) -> float:
        """q / r, from E(Δy²) = 2r + q Δt at two lags. 0 unless steps hold several readings to tell it by."""
        heard = np.isfinite(self.values)
        positions, values = self.positions[heard], self.values[heard]
        steps = len(_step_starts(positions))
        if len(values) <= 1.2 * steps:
            return 0.0
        far = max(2, round(len(values) / steps))
        if len(values) < 4 * far:
            return float(not self.on_change)
        near_time, far_time = (float(np.median(positions[lag:] - positions[:-lag])) for lag in (1, far))
        near_power, far_power = (_trimmed_power(values[lag:] - values[:-lag]) for lag in (1, far))
        moved = (far_power - near_power) / max(far_time - near_time, 1e-9)
        noise = (near_power - moved * near_time) / 2
        return float(np.clip(moved / noise, 1e-4, _MOST_MOVEMENT)) if noise > 0 else _MOST_MOVEMENT


def _step_starts(positions: Floats) -> Indices:
    return np.flatnonzero(np.diff(steps_of(positions), prepend=-np.inf))


def _usual(gaps: Floats) -> float:
    """The mean of the gaps that no loss has stretched."""
    median = np.quantile(gaps, 0.5, method="lower")
    return float(gaps[np.abs(gaps / median - 1) < 0.5].mean())


def _trimmed_power(changes: Floats) -> float:
    squares = np.square(changes)
    return float(np.minimum(squares, np.quantile(squares, 0.99)).mean())


def steps_of(positions: Floats) -> Floats:
    steps: Floats = np.floor(positions + HALF)
    return steps
