"""The Kalman filter as users call it: step by step, or over a whole log, forward or in hindsight."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fewsense.errors import notice
from fewsense.estimators import batch, smoother
from fewsense.estimators.recursion import KalmanRecursion
from fewsense.estimators.spread import Estimate
from fewsense.estimators.track import Track
from fewsense.models.labels import labels_of


class KalmanFilter(KalmanRecursion):
    """For a Model, or for a Plan, whose chosen sensors it picks from the readings.

    Predict: x ← A x + B u + b,  P ← A P Aᵀ + Q.
    Update:  x ← x + K (y − ŷ),  P ← (I − K C) P,  with K = P Cᵀ (C P Cᵀ + R)⁻¹.
    """

    def filter(self, Y: Any, U: Any = None, *, R: Any = None, covariances: bool = False) -> Track:
        """Each step's estimate from the readings up to it. Y is steps × sensors, and NaN is missing.

        U is steps × inputs; a DataFrame Y may hold them itself. R holds variances in place of the model's,
        one per sensor or steps × sensors. It starts from the model's prior, and leaves `step` where it was.
        """
        return self._track(Y, self._passes(self._blocks(Y, U, R)), covariances, smoothed=False)

    def smooth(self, Y: Any, U: Any = None, *, R: Any = None, covariances: bool = False) -> Track:
        """Each step's estimate from all the readings, earlier and later. Arguments are as for `filter`."""
        passes = (done for _, done in smoother.smooth_blocks(self, self._blocks(Y, U, R)))
        return self._track(Y, passes, covariances, smoothed=True)

    def smooth_stream(self, rows: Iterable[smoother.Row]) -> Iterator[Estimate]:
        """`smooth` in bounded memory, for rows of (y, variances or None, u or None) as for `update`."""
        return smoother.smooth_stream(self, rows)

    def _blocks(self, Y: Any, U: Any, R: Any) -> list[batch.Block]:
        model, readings = self.model, self._intake.readings(Y, many=True)
        steps, size = len(readings), batch.block_steps(model.n, model.m)
        if U is None and model.p:
            if set(labels_of(Y, model.inputs) or ()) & set(model.inputs):
                U = {name: Y[name] for name in model.inputs if name in Y}
            else:
                taken = "u_op" if model.u_op.any() else "zero"
                notice(f"The model has inputs, but none were given, so they are taken as {taken}. Give U.")
        noise = None if R is None else self._intake.variances(R, steps)
        parts = readings, noise, None if U is None else self._intake.inputs(U, steps)
        return [
            batch.Block(
                readings[at : at + size], *(None if p is None else p[at : at + size] for p in parts[1:])
            )
            for at in range(0, steps, size)
        ]

    def _passes(self, blocks: Iterable[batch.Block]) -> Iterator[batch.Pass]:
        prior = self.initial()
        for block in blocks:
            yield (done := batch.forward(self, prior, block))
            prior = done.next_prior

    def _track(self, Y: Any, passes: Iterable[batch.Pass], covariances: bool, smoothed: bool) -> Track:
        n, log_likelihood = self.model.n, 0.0
        x, std, P = [np.zeros((0, n))], [np.zeros((0, n))], [np.zeros((0, n, n))]
        for done in passes:
            runs = [(spread, len(list(same))) for spread, same in itertools.groupby(done.spreads)]
            lengths = [length for _, length in runs]
            x.append(done.x)
            std.append(np.repeat([spread.std for spread, _ in runs], lengths, axis=0))
            if covariances:
                P.append(np.repeat([spread.P for spread, _ in runs], lengths, axis=0))
            log_likelihood += done.log_likelihood
        kept, index = np.concatenate(P) if covariances else None, Y.index if hasattr(Y, "iloc") else None
        return Track(
            self.model, np.concatenate(x), np.concatenate(std), log_likelihood, smoothed, kept, index
        )
