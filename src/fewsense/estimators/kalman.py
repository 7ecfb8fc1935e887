"""The Kalman filter.

While the same sensors keep reporting, P converges. From then on the gain is stored and a step is a few
matrix-vector products; the first step with other sensors goes back to the full recursion.
"""

from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators import updates
from fewsense.estimators.base import Estimate, Estimator, Spread
from fewsense.estimators.kernels import blas
from fewsense.models.model import Model

# P counts as converged once it moves less than this per step, relative to its own diagonal.
_SETTLED = 1e-13


@dataclass(slots=True)
class _Settling:
    """A run of steps with the same sensors, and the P that it had at step `marked` of the run."""

    present: updates.Present
    steps: int = 0
    marked: int = 0
    mark: Floats | None = None


@dataclass(slots=True)
class _Steady:
    present: updates.Present
    prior: Spread
    posterior: Spread
    gain: Floats
    closed_loop: Floats


class KalmanFilter(Estimator):
    """Predict: x ← A x + B u,      P ← A P Aᵀ + Q.
    Update:  x ← x + K (y − ŷ),  P ← (I − K C) P,  with K = P Cᵀ (C P Cᵀ + R)⁻¹.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._A, self._Q = np.asfortranarray(model.A), np.asfortranarray(model.Q)
        self._sensors = updates.Sensors(model)
        self._upper = np.triu(np.ones((model.n, model.n), dtype=bool), 1).copy(order="F")

    def predict(self, estimate: Estimate, u: Floats | None = None) -> Estimate:
        x, spread = self._mean_ahead(estimate.x, u), estimate.spread
        memory = self._memory(spread)
        if type(memory) is _Steady and spread is memory.posterior:
            return Estimate(x, memory.prior)
        if spread.factored:
            moved = blas.dgemm(1.0, self._A, spread.root)
        elif (root := updates.cholesky(spread.P)) is not None:
            moved = blas.dtrmm(1.0, root, self._A, side=1, lower=1)
        else:
            moved = self._A @ spread.root
        P = blas.dsyrk(1.0, moved, 1.0, self._Q, lower=1)
        np.copyto(P, P.T, where=self._upper)
        x, P = self._saturate(estimate.x, x, P)
        return Estimate(x, Spread(P, memory=memory if type(memory) is _Settling else None))

    def update(self, prior: Estimate, y: Floats, u: Floats | None = None) -> Estimate:
        mask = np.isfinite(y)
        residual = self._centred(y, u) - self.model.C.dot(prior.x)
        memory = self._memory(prior.spread)
        if memory is None or memory.present.key != mask.tobytes():
            memory = _Settling(updates.Present(self._sensors, mask))
        present = memory.present
        if not present.count:
            return Estimate(prior.x, Spread(prior.spread.P))
        if isinstance(memory, _Settling):
            memory = self._settle(memory, prior.spread.P)
        elif prior.spread is not memory.prior:
            memory = _Settling(present)
        if type(memory) is _Steady:
            correction = memory.gain.dot(residual if present.complete else residual[mask])
            return Estimate(prior.x + correction, memory.posterior, present.count)
        posterior, correction = updates.update(prior.spread.P, present, residual)
        posterior.memory = memory
        return Estimate(prior.x + correction, posterior, present.count)

    def _advance(self, last: Estimate, last_u: Floats | None, y: Floats, u: Floats | None) -> Estimate:
        steady = last.spread.memory
        if type(steady) is _Steady and u is None and np.isfinite(y).tobytes() == steady.present.key:
            present, centred = steady.present, self._centred(y, None)
            x = steady.gain.dot(centred if present.complete else centred[present.mask])
            x += steady.closed_loop.dot(last.x)
            return Estimate(x, steady.posterior, present.count)
        return self.update(self.predict(last, last_u), y, u)

    def _memory(self, spread: Spread) -> _Settling | _Steady | None:
        memory = spread.memory
        ours = isinstance(memory, _Settling | _Steady) and memory.present.sensors is self._sensors
        return memory if ours else None

    def _settle(self, run: _Settling, P: Floats) -> _Settling | _Steady:
        steps, present = run.steps + 1, run.present
        # Comparing across a growing span lets real drift stand out from rounding.
        span = steps - run.marked
        if span < max(4, steps // 4):
            return _Settling(present, steps, run.marked, run.mark)
        if run.mark is not None and P.diagonal().max() < 0.5 * self._std_limit**2:
            std = np.sqrt(P.diagonal())
            if (np.abs(P - run.mark) <= _SETTLED * span * np.outer(std, std)).all():
                return self._freeze(present, P)
        return _Settling(present, steps, steps, P)

    def _freeze(self, present: updates.Present, P: Floats) -> _Steady:
        root, white_gain = updates.orthogonal_form(P, present)
        gain = np.ascontiguousarray(present.whiten(white_gain.T, transposed=True).T)
        closed_loop = self.model.A - gain @ self.model.C[present.mask] @ self.model.A
        steady = _Steady(present, Spread(P), Spread(root=root), gain, closed_loop)
        steady.prior.memory = steady.posterior.memory = steady
        return steady
