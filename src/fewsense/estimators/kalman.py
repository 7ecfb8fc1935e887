"""The Kalman filter as users call it: step by step, or over a whole log, forward or in hindsight."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fewsense.arrays import Indices
from fewsense.errors import notice
from fewsense.estimators import batch, smoother
from fewsense.estimators.recursion import KalmanRecursion
from fewsense.estimators.spread import Estimate
from fewsense.estimators.steady_state import SteadyState, steady_state
from fewsense.estimators.time_index import row_steps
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
        Steps that a DataFrame's time index skips are steps with no readings.
        """
        blocks, rows = self._blocks(Y, U, R)
        return self._track(Y, rows, self._passes(blocks), covariances, smoothed=False)

    def smooth(self, Y: Any, U: Any = None, *, R: Any = None, covariances: bool = False) -> Track:
        """Each step's estimate from all the readings, earlier and later. Arguments are as for `filter`."""
        blocks, rows = self._blocks(Y, U, R)
        passes = (done for _, done in smoother.smooth_blocks(self, blocks))
        return self._track(Y, rows, passes, covariances, smoothed=True)

    def smooth_stream(self, rows: Iterable[smoother.Row]) -> Iterator[Estimate]:
        """`smooth` in bounded memory, for rows of (y, variances or None, u or None) as for `update`."""
        return smoother.smooth_stream(self, rows)

    def steady_state(self, u: Any = None) -> SteadyState:
        """The gain and the covariances that the filter settles at. `u` picks the point of a scheduled model.

        For a plan, the gain acts on the chosen sensors' readings as they give them.
        """
        settled = steady_state(self.at(None if u is None else self._intake.inputs(u)).sensors)
        return replace(settled, gain=settled.gain * self._intake.weights)

    def _blocks(self, Y: Any, U: Any, R: Any) -> tuple[list[batch.Block], Indices | None]:
        """Every step, and which of them are rows of Y if its time index skips some."""
        model, readings = self.model, self._intake.readings(Y, many=True)
        if U is None and model.p:
            if set(labels_of(Y, model.inputs) or ()) & set(model.inputs):
                U = {name: Y[name] for name in model.inputs if name in Y}
            else:
                taken = "u_op" if model.u_op.any() else "zero"
                notice(f"The model has inputs, but none were given, so they are taken as {taken}. Give U.")
        noise = None if R is None else self._intake.variances(R, len(readings))
        whole = batch.Block(readings, noise, None if U is None else self._intake.inputs(U, len(readings)))
        self._intake.mention_uncovered(() if whole.U is None else whole.U)
        if (rows := row_steps(Y, model.dt)) is not None:
            last_row = rows.searchsorted(np.arange(rows[-1] + 1), "right") - 1  # inputs hold across a gap
            filled = np.full((len(last_row), model.m), np.nan)
            filled[rows] = readings
            whole = batch.Block(filled, *(None if part is None else part[last_row] for part in whole[1:]))
        size = batch.block_steps(model.n, model.m)
        return [whole.part(at, at + size) for at in range(0, len(whole.Y), size)], rows

    def _passes(self, blocks: Iterable[batch.Block]) -> Iterator[batch.Pass]:
        prior = self.initial()
        for block in blocks:
            yield (done := batch.forward(self, prior, block))
            prior = done.next_prior

    def _track(
        self, Y: Any, rows: Indices | None, passes: Iterable[batch.Pass], covariances: bool, smoothed: bool
    ) -> Track:
        n, log_likelihood = self.model.n, 0.0
        x, std, P = [np.zeros((0, n))], [np.zeros((0, n))], [np.zeros((0, n, n))]
        first = 0
        for done in passes:
            means, spreads, stop = done.x, done.spreads, first + len(done.x)
            if rows is not None:
                wanted = rows[slice(*rows.searchsorted([first, stop]))] - first
                means, spreads = means[wanted], [spreads[at] for at in wanted]
            first, log_likelihood = stop, log_likelihood + done.log_likelihood
            if not spreads:
                continue
            runs = [(spread, len(list(same))) for spread, same in itertools.groupby(spreads)]
            lengths = [length for _, length in runs]
            x.append(means)
            std.append(np.repeat([spread.std for spread, _ in runs], lengths, axis=0))
            if covariances:
                P.append(np.repeat([spread.P for spread, _ in runs], lengths, axis=0))
        kept, index = np.concatenate(P) if covariances else None, Y.index if hasattr(Y, "iloc") else None
        return Track(
            self.model, np.concatenate(x), np.concatenate(std), log_likelihood, smoothed, kept, index
        )
