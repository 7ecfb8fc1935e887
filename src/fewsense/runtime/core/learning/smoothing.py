"""The backward pass of the Rauch–Tung–Striebel smoother, over steps that the core has already filtered."""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.kernels import lapack
from fewsense.runtime.core.step import Step

# Of each state's variance: keeps the prior invertible where states have no noise of their own.
_JITTER = 1e-9


class Smoothed(NamedTuple):
    """Of the pair (x[t], x[t−1]), given all the readings of a run of steps."""

    means: Floats
    """Steps × 2n."""
    covariance: Floats
    """2n × 2n, summed over the steps."""


def smooth(steps: Sequence[Step]) -> Generator[None, None, Smoothed | None]:
    """It yields after each step, so that the work can be spread out. None if the numbers fail."""
    x, P = steps[-1].estimate.x, steps[-1].estimate.spread.P
    states, covariances, across = [x], P.copy(), np.zeros_like(P)
    jitter, floor = 1 + _JITTER * np.eye(len(x)), 1e-300 * np.eye(len(x))
    known: object = None
    for step in reversed(steps):
        model, last = step.model, step.before
        assert model is not None
        filtered, P_filtered = last.estimate.x, last.estimate.spread.P
        if known != (known := (model, last.estimate.spread)):  # settled steps share their gain
            moved = model.A.dot(P_filtered)
            prior = (moved.dot(model.A.T) + model.Q) * jitter + floor
            _, gain, failed = lapack.dposv(prior, moved)  # the smoother's gain, transposed
            if failed:
                return None
            back, given_next = gain.T, P_filtered - moved.T.dot(gain)
        across += (linked := P.dot(gain))
        push = model.push(last.u) if model.p else model.drift
        states.append(x := filtered + back.dot(x - model.A.dot(filtered) - push))
        P = given_next + back.dot(linked)
        covariances += P
        yield
    means, now, before = np.array(states[::-1]), covariances - P, covariances - steps[-1].estimate.spread.P
    covariance = np.concatenate([np.concatenate([now, across.T]), np.concatenate([across, before])], 1)
    return Smoothed(np.concatenate([means[1:], means[:-1]], 1), covariance)
