"""What sensors would read, given an estimate: ŷ = C x + D u + offset, with variance CPCᵀ + R."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.base import Estimate, Spread
from fewsense.models.model import Model
from fewsense.readings.habits.angles import wrapped
from fewsense.runtime.core.widths import Widths


class Estimated(Protocol):
    estimate: Estimate
    u: Floats | None


class Published(Estimated, Protocol):
    model: Model | None
    widths: Widths
    restlessness: float


class PredictedSensors:
    """Some sensors of a model, as estimates predict them."""

    def __init__(self, model: Model, sensors: Indices) -> None:
        self.model, self.sensors = model, sensors
        rows = slice(None) if np.array_equal(sensors, np.arange(model.m)) else sensors
        self.C, self.noise = model.C[rows], model.variances[rows]
        self._D, self.offset = model.D[rows], model.offset[rows]
        self._variances: tuple[Spread | None, Floats] = None, self.noise
        self._deviations: tuple[Spread | None, Floats] = None, self.noise
        self._other = self
        self._wraps = model.facts.wraps[rows] if model.facts.wraps.any() else None

    def under(self, model: Model | None) -> "PredictedSensors":
        """The same sensors in a step's own model."""
        if model is None or model is self.model:
            return self
        if (other := self._other).model is not model:
            other = self._other = PredictedSensors(model, self.sensors)
        return other

    def virtual(self, step: Published) -> tuple[Floats, Floats]:
        """The values to publish, and the deviation of a real reading from each."""
        own, widths = self.under(step.model), step.widths
        values = own.values(step)
        if widths.floors is not None:
            values = np.maximum(values, widths.floors[self.sensors])
        if self._wraps is not None:
            values = wrapped(values, self._wraps)
        return values, own.deviations(step.estimate.spread) * widths.of(self.sensors, step.restlessness)

    def values(self, step: Estimated) -> Floats:
        values: Floats = self.C.dot(step.estimate.x) + self.offset
        if self.model.p:
            values += self._D @ (self.model.u_op if step.u is None else step.u)
        return values

    def went_round(self, before: Estimated, readings: Floats) -> bool:
        """Whether an angle's reading has been moved by a turn since that estimate."""
        if self._wraps is None:
            return False
        turns = np.ptp(self._wraps, axis=1)
        return bool((np.abs(readings - self.values(before)) > turns / 2)[turns > 0].any())

    def expected(self, steps: Sequence[Estimated]) -> Floats:
        return np.array([self.values(step) for step in steps])

    def variances(self, spread: Spread) -> Floats:
        """The diagonal of CPCᵀ."""
        if (cached := self._variances)[0] is not spread:
            cached = self._variances = spread, spread.variances(self.C)
        return cached[1]

    def deviations(self, spread: Spread) -> Floats:
        """Of a real reading from its estimate, so with the sensor's own noise, as the model states them."""
        if (cached := self._deviations)[0] is not spread:
            cached = self._deviations = spread, np.sqrt(self.variances(spread) + self.noise)
        return cached[1]
