"""How much of each reading's noise is left in its residual, which the covariances alone decide.

With the posterior x and P of a Kalman filter, y − Cx has the covariance R − CPCᵀ and is independent from step
to step. A reading that was not fused has R + CPCᵀ instead.
"""

from collections.abc import Sequence

import numpy as np

from fewsense.arrays import Floats, column_sums, everywhere
from fewsense.estimators.spread import Spread
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step

# Below this share of R, the residual's variance is lost in rounding.
_ROUNDING = 1e-7


class Shares:
    """Steps × the filter's sensors."""

    def __init__(self, steps: Sequence[Step], rows: PredictedSensors) -> None:
        self._spreads = _spreads_on_time(steps)
        self.fused = np.array([step.fused for step in steps])
        self.complete, self.counts = everywhere(self.fused), column_sums(self.fused)
        self.noise = np.array([(step.timing or rows).noise for step in steps])
        seen = np.array([_seen(step) for step in steps])
        variance = self.noise - (seen if self.complete else np.where(self.fused, seen, -seen))
        self.share = variance / self.noise
        if not everywhere(self.share >= _ROUNDING):
            lost = self.share < _ROUNDING
            variance[lost], self.share[lost] = np.inf, 0.0
        self.deviations = np.sqrt(variance)

    def hold_for(self, steps: Sequence[Step]) -> bool:
        """They do for block after block, once the filter has settled."""
        return len(self._spreads) == len(self.fused) == len(steps) and self._spreads == _spreads_on_time(
            steps
        )


def _spreads_on_time(steps: Sequence[Step]) -> list[Spread]:
    return [step.estimate.spread for step in steps if not (step.timing or step.turn)]


def _seen(step: Step) -> Floats:
    """The diagonal of CPCᵀ."""
    if step.timing:
        return step.timing.seen
    assert step.rows is not None
    return step.rows.variances((step.turn.without if step.turn else step.estimate).spread)
