"""How a log's likelihood changes with Q and R, from one pass forward and one back.

This is the disturbance smoother (Durbin and Koopman, Time Series Analysis by State Space Methods, sections
4.5 and 7.3.3), in terms of the posterior, so that nothing is m × m. With W = diag(present / R), K = P⁺ Cᵀ W,
J = Cᵀ W C, F = A (I − K C) and e = W (y − ŷ⁺), it runs backward from r = 0 and N = 0:

    u = e − (A K)ᵀ r        D = W − W C K + (A K)ᵀ N A K        ∂L/∂R = ½ Σ diag(u uᵀ − D)
    r ← Cᵀ e + Fᵀ r         N ← J − J P⁺ J + Fᵀ N F             ∂L/∂Q = ½ Σ (r rᵀ − N)
"""

from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators import batch
from fewsense.estimators.recursion import KalmanRecursion
from fewsense.estimators.spread import Estimate

_CHUNK_NUMBERS = 500_000


@dataclass(frozen=True)
class Slopes:
    """A slope is half of what was `seen` less what was `expected`. Q has one for each linear model."""

    log_likelihood: float
    seen_Q: Floats
    expected_Q: Floats
    seen_R: Floats
    expected_R: Floats
    surprises: Floats
    """u / √D: each reading's gap from what all the others say of it, in deviations."""


def slopes(kalman: KalmanRecursion, prior: Estimate, block: batch.Block) -> Slopes:
    """The prior must be finite, and the sensors' noises independent."""
    whole, steps = kalman.model, len(block.Y)
    n, m, done = whole.n, whole.m, batch.forward(kalman, prior, block)
    places = {model: place for place, model in enumerate(whole.models)}
    seen_Q, expected_Q = np.zeros((2, len(places), n, n))
    u, D = np.zeros((2, steps, m))
    r, N, stop, size = np.zeros(n), np.zeros((n, n)), steps, max(1, _CHUNK_NUMBERS // (n * (n + m)))
    for own, part in block.by_model(kalman)[::-1]:
        model, first = own.model, stop - len(part.Y)
        A, C = model.A, model.C
        while stop > first:
            start = max(first, stop - size)
            centred = block.drive(model, start, stop)[0] - done.x[start:stop] @ C.T
            W = np.isfinite(centred) / model.variances
            e, CW = W * np.where(W > 0, centred, 0.0), C.T * W[:, None, :]
            K = np.array([spread.P for spread in done.spreads[start:stop]]) @ CW
            kept = np.eye(n) - K @ C
            F, news, evidence = A @ kept, CW @ C @ kept, e @ C
            rs, Ns = np.empty((len(e), n)), np.empty((len(e), n, n))
            for k in range(len(e) - 1, -1, -1):
                rs[k], Ns[k] = r, N
                r, N = evidence[k] + r.dot(F[k]), news[k] + F[k].T.dot(N).dot(F[k])
            AK = A @ K
            u[start:stop] = e - np.einsum("kn,knm->km", rs, AK)
            D[start:stop] = W * (1 - np.einsum("mn,knm->km", C, K)) + (AK * (Ns @ AK)).sum(axis=1)
            seen_Q[places[model]] += rs.T @ rs
            expected_Q[places[model]] += Ns.sum(axis=0)
            stop = start
    surprises = np.divide(u, np.sqrt(np.abs(D)), out=np.zeros_like(u), where=D > 0)
    return Slopes(done.log_likelihood, seen_Q, expected_Q, np.square(u).sum(axis=0), D.sum(axis=0), surprises)
