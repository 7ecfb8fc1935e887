"""Only a Kalman filter's errors are independent, so least squares' steps are filtered again to be checked."""

from dataclasses import replace

import numpy as np

from fewsense.estimators.base import Estimate
from fewsense.estimators.kalman import KalmanFilter
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step


class KalmanTwin:
    def __init__(self) -> None:
        self._filters: tuple[PredictedSensors, KalmanFilter] | None = None
        self._last: Step | None = None

    def reset(self) -> None:
        self._last = None

    def refilter(self, step: Step) -> Step:
        last, rows = self._last, step.rows
        assert rows is not None
        if self._filters is None or self._filters[0] is not rows:
            self._filters = rows, KalmanFilter(rows.model.subset(rows.sensors))
        kalman = self._filters[1]
        if last is not None and last.step == step.step - 1 and not step.before.gate.streaks:
            prior = kalman.predict(last.estimate, last.u)
        else:
            before = step.before
            prior = Estimate(before.estimate.x, before.estimate.spread.sharing(None))
            prior = prior if before.predicted else kalman.predict(prior, before.u)
        noise = step.timing and step.timing.noise
        innovations, deviations = kalman.innovations(prior, step.aligned, step.u, noise)
        try:
            estimate = kalman.update(prior, np.where(step.fused, step.aligned, np.nan), step.u, noise)
        except (np.linalg.LinAlgError, ValueError):
            estimate = Estimate(np.full_like(prior.x, np.nan), prior.spread)
        timing = step.timing and step.timing._replace(seen=estimate.spread.variances(kalman.model.C))
        turn = step.turn and step.turn._replace(without=estimate)
        again = replace(step, estimate=estimate, surprise=innovations / deviations, timing=timing, turn=turn)
        self._last = again if np.isfinite(estimate.x).all() else None
        return again
