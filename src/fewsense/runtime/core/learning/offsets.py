"""Each sensor's offset follows its mean error, as far as that is beyond chance.

The running estimate moves by ô += η (ν̄ + o − ô), where o is the offset in use and ν̄ the mean error
under it. Its variance by chance is V ← (1 − η)² V + η² σ². The offset that is used is James and Stein's,
o = ô · max(0, 1 − V / ô²), with V / ô² pooled over the sensors. So a steady site learns no noise.
"""

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, column_sums, everywhere

# A sensor whose ô is this many deviations from zero need not wait for the others to show the same.
_ALONE = 2.5


class Offsets:
    def __init__(self, sensors: int) -> None:
        self.state = np.zeros((3, sensors))
        """o, ô and V."""
        self._sums = np.zeros((4, sensors))
        """Since the last update: the readings, their weights, their errors and those errors' variances."""

    def add(self, sensors: Indices, errors: Floats, variances: Floats, usable: Mask, weight: float) -> None:
        """The tables are steps × sensors."""
        counts = column_sums(usable)
        if not everywhere(usable):
            errors, variances = np.where(usable, errors, 0.0), np.where(usable, variances, 0.0)
        fresh = np.array([counts, weight * counts, column_sums(errors), column_sums(variances)])
        self._sums[:, sensors] = self._sums.take(sensors, 1) + fresh

    def discard(self) -> None:
        self._sums[:] = 0

    def update(self, rate: float) -> None:
        (used, estimate, chance), (counts, weights, errors, variances) = self.state, self._sums
        gain, each = np.minimum(rate * weights / (counts + 1), 1.0), np.maximum(counts, 1)
        estimate = estimate + gain * (errors / each + used - estimate)
        chance = (1 - gain) ** 2 * chance + gain**2 * variances / each
        scores = np.divide(estimate**2, chance, out=np.zeros_like(chance), where=chance > 0)
        pooled = np.minimum(scores, _ALONE**2 * 2).sum() / max(1, np.count_nonzero(chance))
        kept = 1 - 1 / np.maximum(np.maximum(scores / _ALONE**2, pooled), 1.0)
        self.state = np.array([kept * estimate, estimate, chance])
        self.discard()
