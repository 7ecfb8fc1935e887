"""What sensors would read, given an estimate: ŷ = C x + D u + offset, with variance CPCᵀ + R."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.base import Estimate, Spread
from fewsense.models.model import Model


class Estimated(Protocol):
    estimate: Estimate
    u: Floats | None


class PredictedSensors:
    """Some sensors of a model, as estimates predict them."""

    def __init__(self, model: Model, sensors: Indices) -> None:
        self.model, self.sensors = model, sensors
        rows = slice(None) if np.array_equal(sensors, np.arange(model.m)) else sensors
        self.C, self.noise = model.C[rows], model.variances[rows]
        self._D, self._offset = model.D[rows], model.offset[rows]
        self._cached: tuple[Spread | None, Floats] = None, self.noise

    def expected(self, steps: Sequence[Estimated]) -> Floats:
        values: Floats = np.array([step.estimate.x for step in steps]) @ self.C.T + self._offset
        for row, step in enumerate(steps if self.model.p else ()):
            if step.u is not None:
                values[row] += self._D @ step.u
        return values

    def variances(self, spread: Spread) -> Floats:
        """The diagonal of CPCᵀ."""
        if spread is not self._cached[0]:
            self._cached = spread, spread.variances(self.C)
        return self._cached[1]

    def deviations(self, spread: Spread) -> Floats:
        """Of a real reading from its estimate, so with the sensor's own noise included."""
        return np.sqrt(self.variances(spread) + self.noise)
