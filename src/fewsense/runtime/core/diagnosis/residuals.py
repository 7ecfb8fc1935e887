"""What a filter leaves unexplained, a few steps at a time.

With the posterior x and P of a Kalman filter, y − Cx has the covariance R − CPCᵀ and is independent from step
to step. Scaled to unit variance, it is each reading's disagreement with the past and all the other sensors.
A reading that was not fused has R + CPCᵀ instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, median
from fewsense.estimators.base import Estimate
from fewsense.estimators.kalman import KalmanFilter
from fewsense.estimators.spread import Spread
from fewsense.models.model import Model
from fewsense.runtime.core.filter.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.stretch import Stretch

BLOCK_STEPS = 5
# Below this share of R, the residual's variance is lost in rounding.
_ROUNDING = 1e-7
# A twin has no gate. When most innovations are this large, the plant has jumped, and it must follow.
_JUMP = 5.0


@dataclass(frozen=True, slots=True)
class Block:
    """Steps × sensors; a stack of blocks is steps × blocks × sensors.

    Errors are in expected deviations, and 0 where not `heard`.
    """

    heard: Mask
    fused: Mask
    surprise: Floats
    residual: Floats
    share: Floats
    """The residual's variance over the sensor's noise variance."""
    noise: Floats
    """The variance that each sensor was fused with, on average."""
    counts: Indices
    """The readings of each sensor."""

    @classmethod
    def of(cls, surprise: Floats, fused: Mask, errors: Floats, seen: Floats, noise: Floats) -> "Block":
        """`errors` are y − Cx, `seen` is CPCᵀ, and `noise` is R: one per sensor, or one per step too."""
        leverage = seen / noise
        share = np.where(fused, 1 - leverage, 1 + leverage)
        share[share < _ROUNDING] = np.inf
        residual = errors / np.sqrt(share * noise)
        heard = np.isfinite(surprise + residual)
        if np.count_nonzero(heard) < heard.size:
            surprise, residual = np.where(heard, surprise, 0.0), np.where(heard, residual, 0.0)
        share[share == np.inf] = 0.0
        usual = noise if noise.ndim == 1 else 1 / (1 / noise).mean(axis=0)
        return cls(heard, fused & heard, surprise, residual, share, usual, heard.sum(axis=0))

    def at(self, which: int | slice) -> "Block":
        """One block of a stack, or some."""
        heard, fused, surprise = self.heard[:, which], self.fused[:, which], self.surprise[:, which]
        residual, share = self.residual[:, which], self.share[:, which]
        return Block(heard, fused, surprise, residual, share, self.noise, self.counts[which])


class Rows(PredictedSensors):
    def block(self, steps: Sequence[Step]) -> Block:
        seen = [step.timing.seen if step.timing else self.variances(step.estimate.spread) for step in steps]
        noise = self.noise
        if any(step.timing for step in steps):
            noise = np.array([step.timing.noise if step.timing else self.noise for step in steps])
        errors = np.array([step.aligned for step in steps]) - self.expected(steps)
        surprise, fused = (
            np.array([step.surprise for step in steps]),
            np.array([step.fused for step in steps]),
        )
        return Block.of(surprise, fused, errors, np.array(seen), noise)

    def stack(self, stretch: Stretch, blocks: int) -> Block:
        """The first blocks of a stretch."""
        errors = stretch.readings - stretch.expected[:, self.sensors]
        tables = stretch.surprise, errors, stretch.variances[:, self.sensors]
        surprise, errors, seen = (
            table[: blocks * BLOCK_STEPS].reshape(blocks, BLOCK_STEPS, -1).swapaxes(0, 1).copy()
            for table in tables
        )
        return Block.of(surprise, np.isfinite(surprise), errors, seen, self.noise)


class KalmanTwin:
    """Filters the steps of least squares again, because only a Kalman filter's errors are independent."""

    def __init__(self, model: Model, sensors: Indices) -> None:
        self._filter = KalmanFilter(model if len(sensors) == model.m else model.subset(sensors))
        self._last: Step | None = None

    def refilter(self, step: Step) -> Step:
        last, kalman = self._last, self._filter
        if last is not None and last.step == step.step - 1:
            prior = kalman.predict(last.estimate, last.u)
        else:
            before = step.before
            prior = Estimate(before.estimate.x, before.estimate.spread.sharing(None))
            prior = prior if before.predicted else kalman.predict(prior, before.u)
        noise = step.timing and step.timing.noise
        innovations, deviations = kalman.innovations(prior, step.aligned, step.u, noise)
        sizes = np.abs(innovations / deviations)[step.fused]
        if sizes.size > 1 and (typical := median(sizes)) > _JUMP:
            prior = Estimate(prior.x, Spread(prior.spread.P * (10 * typical) ** 2))
        try:
            estimate = kalman.update(prior, np.where(step.fused, step.aligned, np.nan), step.u, noise)
        except (np.linalg.LinAlgError, ValueError):
            estimate = Estimate(np.full_like(prior.x, np.nan), prior.spread)
        timing = step.timing and step.timing._replace(seen=estimate.spread.variances(kalman.model.C))
        again = replace(step, estimate=estimate, surprise=innovations / deviations, timing=timing)
        self._last = again if np.isfinite(estimate.x).all() else None
        return again
