"""How large a sum of squared normal errors gets by chance. Closed forms, so `run` loads no scipy.stats."""

import math
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats

RARE = 5.4
"""The normal deviate that is passed once in 30 million tries."""
_EXPONENT = 12.0


def mean_square_quantile(dof: float, deviate: float = RARE) -> float:
    """The quantile of χ²/dof that matches a normal deviate (Wilson–Hilferty). Far out, it errs high."""
    variance = 2 / (9 * dof)
    return max(0.0, 1 - variance + deviate * math.sqrt(variance)) ** 3


class Spectrum(NamedTuple):
    """Norms of the covariance of a normal vector g, which are enough to bound ‖g‖²."""

    trace: float
    frobenius: float
    largest: float
    """No eigenvalue is above this."""

    @classmethod
    def of(cls, covariance: Floats) -> "Spectrum":
        trace, frobenius = abs(float(covariance.trace())), float(np.linalg.norm(covariance))
        if not 0 < frobenius < math.inf:
            return cls(trace, frobenius, frobenius)
        unit = covariance / frobenius
        return cls(trace, frobenius, frobenius * math.sqrt(np.linalg.norm(unit @ unit)))

    @property
    def ceiling(self) -> float:
        """Laurent and Massart's bound, which holds for a mean over steps too, however they are correlated."""
        return self.trace + 2 * self.frobenius * math.sqrt(_EXPONENT) + 2 * self.largest * _EXPONENT

    def quantile(self, deviate: float) -> float:
        """From the χ² with the same mean and variance: close in the bulk, but not a bound."""
        dof = max(1.0, (self.trace / self.frobenius) ** 2) if self.frobenius else 1.0
        return self.trace * mean_square_quantile(dof, deviate)
