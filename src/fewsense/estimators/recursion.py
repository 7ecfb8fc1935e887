"""One step of the Kalman filter.

While the same sensors keep reporting, P converges. From then on the gain is stored and a step is a few
matrix-vector products; the first step with other sensors goes back to the full recursion.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Mask, largest
from fewsense.estimators import diffuse, updates
from fewsense.estimators.base import Estimator
from fewsense.estimators.kernels import blas
from fewsense.estimators.spread import UNKNOWN, Diffuse, Estimate, Spread
from fewsense.estimators.whitening import Present, Sensors

# P counts as converged once it moves less than this per step, relative to its own diagonal.
SETTLED = 1e-13
# From this many states, numpy's product of a matrix with its transpose, which does half the sums, is quicker.
_LARGE = 64
# The memory of a step with variances of its own, after which nothing settles.
_UNSETTLED = object()


@dataclass(slots=True)
class _Settling:
    """A run of steps with the same sensors, and the P that it had at step `marked` of the run."""

    present: Present
    steps: int = 0
    marked: int = 0
    mark: Floats | None = None


@dataclass(slots=True)
class Steady:
    present: Present
    prior: Spread
    posterior: Spread
    gain: Floats
    closed_loop: Floats
    solved: updates.Solved
    idle_push: Floats | None
    """(I − K C) times the push of a step with no inputs, unless that is nothing."""


class KalmanRecursion(Estimator):
    sensors: Sensors
    _settled = SETTLED

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        model = self.model
        self._A, self._Q = np.asfortranarray(model.A), np.asfortranarray(model.Q)
        vars(self)["sensors"] = Sensors(model)

    def predict(self, estimate: Estimate, u: Floats | None = None) -> Estimate:
        if self._points is not None:
            return self.at(u).predict(estimate, u)
        x, spread = self._mean_ahead(estimate.x, u), estimate.spread
        if spread.memory is None:
            spread = self._adopted(spread)
        memory = self._memory(spread)
        if type(memory) is Steady and spread is memory.posterior:
            return Estimate(x, memory.prior)
        if type(spread) is Diffuse:
            spread = diffuse.predict(spread, self._A, self.process_root, self.std_limit)
            return Estimate(np.clip(x, -UNKNOWN, UNKNOWN), spread)
        if not spread.factored and (root := updates.cholesky(spread.P)) is not None:
            moved = blas.dtrmm(1.0, root, self._A, 1, 1)
        else:
            moved = blas.dgemm(1.0, self._A, spread.root)
        n, limit = len(moved), self.std_limit**2
        if spread.delicate:
            spread, limit = Spread(root=updates.joined(moved, self.process_root), delicate=True), 1e12 * limit
            P = spread.P
        elif n < _LARGE:
            spread = Spread(P := blas.dgemm(1.0, moved, moved, 1.0, self._Q, 0, 1))
        else:
            spread = Spread(P := moved.dot(moved.T).T + self._Q)
        if blas.dasum(P, n, 0, n + 1) > limit:  # the trace
            x, P = self._saturate(estimate.x, x, P)
            spread = Spread(P)
        spread.memory = memory if type(memory) is _Settling else _UNSETTLED
        return Estimate(x, spread)

    def update(
        self, prior: Estimate, y: Floats, u: Floats | None = None, noise: Floats | None = None
    ) -> Estimate:
        return self.scored_update(prior, y, u, noise, False)[0]

    def scored_update(
        self, prior: Estimate, y: Floats, u: Floats | None, noise: Floats | None, score: bool = True
    ) -> tuple[Estimate, float]:
        """With the misfit ln det S + νᵀ S⁻¹ ν of the innovations ν, whose covariance is S."""
        if self._points is not None:
            return self.at(u).scored_update(prior, y, u, noise, score)
        residual = self._centred(y, u) - self.model.C.dot(prior.x)
        return self._correct(prior, np.isfinite(y), residual, noise, score)

    def correct(self, prior: Estimate, y: Floats, u: Floats | None, mask: Mask, residual: Floats) -> Estimate:
        return (self if self._points is None else self.at(u))._correct(prior, mask, residual, None, False)[0]

    def _correct(
        self, prior: Estimate, mask: Mask, residual: Floats, noise: Floats | None, score: bool
    ) -> tuple[Estimate, float]:
        spread = prior.spread
        if spread.memory is None:
            spread = self._adopted(spread)
        memory = self._memory(spread) if noise is None else None
        if memory is None or memory.present.key != mask.tobytes():
            present, memory = Present(self.sensors, mask, noise), None
        else:
            present = memory.present
        if not present.count:
            return Estimate(prior.x, spread.sharing(_UNSETTLED)), 0.0
        if type(spread) is Diffuse:
            posterior, correction, misfit = diffuse.update(spread, prior.x, present, residual)
        else:
            if type(memory) is _Settling:
                memory = self._settle(memory, spread)
            elif type(memory) is not Steady or spread is not memory.prior:
                memory = _Settling(present) if noise is None else None
            if type(memory) is Steady:
                posterior = memory.posterior
                correction = memory.gain.dot(residual if present.complete else residual[mask])
                misfit = memory.solved.misfit(present.white(residual)) if score else 0.0
            else:
                posterior, correction, misfit = updates.update(spread, present, residual, score)
                posterior.memory = memory or _UNSETTLED
        estimate = Estimate(prior.x + correction, posterior, present.count)
        return estimate, misfit + present.log_determinant if score else 0.0

    def _advance(self, last: Estimate, last_u: Floats | None, y: Floats, u: Floats | None) -> Estimate:
        steady = last.spread.memory
        if type(steady) is Steady and u is last_u is None and np.isfinite(y).tobytes() == steady.present.key:
            present, centred = steady.present, self._centred(y, None)
            x = steady.gain.dot(centred if present.complete else centred[present.mask])
            if steady.idle_push is not None:
                x += steady.idle_push
            x += steady.closed_loop.dot(last.x)
            return Estimate(x, steady.posterior, present.count)
        return self.update(self.predict(last, last_u), y, u)

    def _memory(self, spread: Spread) -> _Settling | Steady | None:
        memory = spread.memory
        kind = type(memory)
        ours = (kind is Steady or kind is _Settling) and memory.present.sensors is self.sensors
        return memory if ours else None

    def _settle(self, run: _Settling, prior: Spread) -> _Settling | Steady:
        steps, present, P = run.steps + 1, run.present, prior.P
        # Comparing across a growing span lets real drift stand out from rounding.
        span = steps - run.marked
        if span < max(4, steps // 4):
            return _Settling(present, steps, run.marked, run.mark)
        if run.mark is not None and largest(P.diagonal()) < 0.5 * self.std_limit**2:
            std = np.sqrt(P.diagonal())
            if (np.abs(P - run.mark) <= self._settled * span * std * std[:, None]).all():
                return self._freeze(present, prior)
        return _Settling(present, steps, steps, P)

    def _freeze(self, present: Present, prior: Spread) -> Steady:
        solved = updates.Solved(updates.factor(prior), present.H)
        gain, posterior = (
            present.raw_gain(solved.gain),
            Spread(root=solved.posterior.root, delicate=prior.delicate),
        )
        closed_loop = self.model.A - gain @ self.model.C[present.mask] @ self.model.A
        push = self._idle_push
        kept = None if push is None else push - gain @ (self.model.C[present.mask] @ push)
        steady = Steady(present, prior.sharing(None), posterior, gain, closed_loop, solved, kept)
        steady.prior.memory = steady.posterior.memory = steady
        return steady
