"""Fading means of each sensor's residuals, over about 15 readings and about 60."""

import numpy as np

from fewsense.arrays import Floats, Indices, column_sums
from fewsense.runtime.core.checks.block import Residuals

FAST, SLOW = 0, 1
# The weight that the past keeps per reading: in the sums, the squares, the weights, and their squares.
_LOG_KEPT = np.log([0.87, 0.967] * 3 + [0.87**2, 0.967**2])[:, None]
_CLIP = 8.0


class Memory:
    """`mean`, `power`, `weight` and `variance` have a FAST and a SLOW row, and a column per sensor."""

    def __init__(self, sensors: Indices) -> None:
        self.sensors, self._sums = sensors, np.zeros((8, len(sensors)))
        self._sums[4:] = 1e-9
        self.weight = self._sums[4:6]

    @property
    def mean(self) -> Floats:
        return self._sums[0:2] / self.weight

    @property
    def power(self) -> Floats:
        return self._sums[2:4] / self.weight

    @property
    def variance(self) -> Floats:
        """Of the mean of white residuals."""
        return self._sums[6:8] / (self.weight * self.weight)

    def add(self, block: Residuals) -> None:
        residual, counts = block.residual, block.counts
        if block.largest_residual > _CLIP:
            # A wild step is scaled as a whole, which keeps the pattern that tells whose fault it was.
            peaks = np.abs(residual * block.fused).max(axis=1, keepdims=True)
            residual = np.clip(residual * (_CLIP / np.maximum(peaks, _CLIP)), -_CLIP, _CLIP)
        total, squares = column_sums(residual), column_sums(residual * residual)
        self._sums *= np.exp(_LOG_KEPT.dot(counts[None]))
        self._sums += np.array([total, total, squares, squares, counts, counts, counts, counts])
