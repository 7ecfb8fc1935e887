"""The factors on the deviations that a model states, as `learning.calibrator` has set them."""

import math
from dataclasses import dataclass

from fewsense.arrays import Floats, Indices


@dataclass(frozen=True, slots=True)
class Widths:
    own: Floats | None = None
    """One factor per sensor of the model. None where the model's noise is taken at its word."""
    persistence: float = 0.0
    """The share of a residual's variance that is slow, and does not average out."""
    floors: Floats | None = None
    """The least that each sensor is estimated to read."""

    def of(self, sensors: Indices, restlessness: float) -> Floats | float:
        """For virtual values. A restless spell widens them in full, and a calm one narrows them by half."""
        if self.own is None:
            return 1.0
        return self.own[sensors] * max(restlessness, math.sqrt(restlessness))

    def of_fused(self, restlessness: float) -> float:
        """For the innovations and residuals of sensors that are always heard."""
        return 1.0 if self.own is None else max(restlessness, 1.0)


AS_STATED = Widths()
