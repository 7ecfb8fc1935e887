"""Many short runs through one Kalman filter at once, to compare models quickly.

Runs that hear the same sensors at every step share their covariances, and so their gain K = P⁺ Cᵀ R⁻¹.
"""

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.recursion import KalmanRecursion

# After this many steps the gain changes slowly, and is brought up to date only now and then.
_EXACT_STEPS, _STRIDE = 20, 10


def filter_runs(kalman: KalmanRecursion, heard: Indices, readings: Floats) -> tuple[Floats, Floats]:
    """From readings, steps × runs × heard: the states, steps × runs × n, and the last covariance.

    The first run starts from the model's x0, and the others from zero, with no drift.
    The noise must be independent.
    """
    model, prior = kalman.model, kalman.initial()
    C, any_readings = model.C[heard], np.full(model.m, np.nan)
    any_readings[heard] = 0.0
    weighed = C / model.variances[heard, None]
    x = np.zeros((readings.shape[1], model.n))
    x[0], push = model.x0, model.push(None)
    states = np.empty((len(readings), *x.shape))
    for step, y in enumerate(readings - model.offset[heard]):
        if step < _EXACT_STEPS or step % _STRIDE == 0:
            posterior = kalman.update(prior, any_readings)
            prior, spread = kalman.predict(posterior), posterior.spread
            gain = weighed @ spread.root @ spread.root.T if spread.factored else weighed @ spread.P
        states[step] = x = x + (y - x @ C.T) @ gain
        x = x @ model.A.T
        x[0] += push
    return states, spread.P
