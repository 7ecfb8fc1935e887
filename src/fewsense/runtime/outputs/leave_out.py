"""What the other sensors say of each one: a bank of Kalman filters, each deaf to some sensors for good.

Taking a reading out of one step is not enough, since the state remembers the earlier ones, and a sensor that
drifts would drag its own estimate along. So a sensor is given to a filter before any filter has heard it.
Each has a filter to itself while the step has time for that; beyond it, sensors share.
The model is the site's own, fitted and learnt from all sensors while they were sound.
"""

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.base import Estimate
from fewsense.estimators.kalman import KalmanFilter
from fewsense.models.model import Model

# The bank may take this share of a step, and no more than so many seconds of it.
_STEP_SHARE, _LONGEST_SECONDS = 0.1, 0.25
# What one filter's step costs a small gateway: a fixed part, and its sums.
_SECONDS_A_FILTER, _OPERATIONS_A_SECOND = 1e-4, 4e9
_FEWEST_FILTERS, _MOST_FILTERS = 2, 64


class LeaveOut:
    def __init__(self, model: Model, heard: int) -> None:
        """`heard` is about how many readings a step has."""
        seconds = _SECONDS_A_FILTER + model.n**2 * (4 * model.n + 2 * heard) / _OPERATIONS_A_SECOND
        affordable = min(_STEP_SHARE * model.dt, _LONGEST_SECONDS) / seconds
        self._most = int(np.clip(affordable, _FEWEST_FILTERS, _MOST_FILTERS))
        self._filter, self._model = KalmanFilter(model), model
        self.groups: list[Indices] = []
        """The sensors that each filter never hears."""
        self._placed = np.zeros(model.m, dtype=bool)
        self._priors: list[Estimate] = []
        """One for each group, and last that of a filter which hears all, for new ones to start from."""
        self.restart()

    def restart(self) -> None:
        self._priors = [self._filter.initial()] * (len(self.groups) + 1)

    def step(self, model: Model, readings: Floats, u: Floats | None) -> list[Estimate]:
        """An estimate for each of `groups`. `readings` has one entry per sensor, NaN where there is none."""
        if model is not self._model:
            self._filter, self._model = KalmanFilter(model), model
        for sensor in np.flatnonzero(np.isfinite(readings) & ~self._placed).tolist():
            self._place(sensor)
        try:
            estimates = self._update(readings, u)
        except (np.linalg.LinAlgError, ValueError):
            self.restart()
            estimates = self._priors
        self._priors = [self._filter.predict(estimate, u) for estimate in estimates]
        return estimates[:-1]

    def _update(self, readings: Floats, u: Floats | None) -> list[Estimate]:
        estimates = []
        for prior, deaf in zip(self._priors, [*self.groups, np.zeros(0, dtype=np.intp)], strict=True):
            heard = readings.copy()
            heard[deaf] = np.nan
            estimates.append(self._filter.update(prior, heard, u))
        if not np.isfinite([estimate.x for estimate in estimates]).all():
            raise ValueError("overflow")
        return estimates

    def _place(self, sensor: int) -> None:
        """In turn, so that sensors with neighbouring names land in different groups."""
        if len(self.groups) < self._most:
            self.groups.append(np.array([sensor], dtype=np.intp))
            self._priors.append(self._priors[-1])
        else:
            at = int(self._placed.sum()) % self._most
            self.groups[at] = np.append(self.groups[at], sensor)
        self._placed[sensor] = True
