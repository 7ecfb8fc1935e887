"""Many short runs through one Kalman filter at once, to compare models quickly.

Runs that hear the same sensors at every step share their covariances, and so their gain K = P⁺ Cᵀ R⁻¹.
A step is then x ← (I − K C)(A x + b) + K y, of which only one product must wait for the step before.
"""

from itertools import pairwise

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.kernels import blas
from fewsense.estimators.recursion import KalmanRecursion

# After this many steps the gain changes slowly, and is brought up to date only now and then.
_EXACT_STEPS, _STRIDE = 20, 10


def filter_runs(kalman: KalmanRecursion, heard: Indices, readings: Floats) -> tuple[Floats, Floats]:
    """From readings, steps × runs × heard: the states, steps × runs × n, and the last covariance.

    The first run starts from the model's x0, and the others from zero, with no drift.
    The noise must be independent.
    """
    model, (steps, runs, _) = kalman.model, readings.shape
    C, A, gemm = model.C[heard], np.asfortranarray(model.A), blas.dgemm
    weighed, seen_ahead = C / model.variances[heard, None], C @ A
    states = np.zeros((steps, runs, model.n))
    states[0, 0], states[1:, 0] = model.x0, model.push(None)
    centred = readings - model.offset[heard]
    centred[:, 0] -= states[:, 0] @ C.T
    # BLAS adds to `states` in place, through these column-major views of it.
    flat, columns = states.reshape(-1, model.n).T, list(states.transpose(0, 2, 1))
    centred, x = centred.reshape(-1, len(C)).T, np.zeros_like(columns[0])
    prior, any_readings = kalman.initial(), np.full(model.m, np.nan)
    any_readings[heard] = 0.0
    for start, stop in pairwise(
        [*range(min(_EXACT_STEPS, steps)), *range(_EXACT_STEPS, steps, _STRIDE), steps]
    ):
        posterior = kalman.update(prior, any_readings)
        prior, spread = kalman.predict(posterior), posterior.spread
        gain = (weighed @ spread.root @ spread.root.T if spread.factored else weighed.dot(spread.P)).T
        own = slice(start * runs, stop * runs)
        gemm(1.0, gain, centred[:, own], 1.0, flat[:, own], 0, 0, 1)
        closed_loop = gemm(-1.0, gain, seen_ahead.T, 1.0, A, 0, 1)
        for column in columns[start:stop]:
            x = gemm(1.0, closed_loop, x, 1.0, column, 0, 0, 1)
    return states, spread.P
