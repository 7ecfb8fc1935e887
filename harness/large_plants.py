"""Sparse plants, and their simulation at full size with no help from fewsense."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu


def plate(side, loss=0.02, wind=0.0):
    """The rates of a square that conducts heat, loses some, and may be blown along one axis."""
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)).tolil()
    line[0, 0] = line[-1, -1] = -1.0
    blown = line + wind * sparse.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(side, side))
    return sparse.csc_array(sparse.kronsum(line, blown) - loss * sparse.eye_array(side * side))


def states(fields, steps, substeps=4, warm_up=300, seed=0):
    """Yield the states of E x' = A x + G w at each step, by the trapezoidal rule, which keeps their spread.

    To settle the slow modes, it first takes steps that start a thousand times longer.
    """
    rng, A, n = np.random.default_rng(seed), fields["A"], fields["A"].shape[0]
    E = fields.get("E", sparse.eye_array(n))
    G, x = fields.get("G", E) * fields["Q"] ** 0.5, np.zeros(n)
    short = fields["dt"] / substeps
    for h, count in [
        *((short * longer, warm_up // 3) for longer in (1000, 100, 10)),
        (short, steps * substeps),
    ]:
        solver, ahead = splu(sparse.csc_array(E - h / 2 * A)), sparse.csr_array(E + h / 2 * A)
        for k in range(count):
            x = solver.solve(ahead @ x + G @ rng.standard_normal(G.shape[1]) * h**0.5)
            if h == short and k % substeps == 0:
                yield x


def score(plan, kalman, truths, noise, skip=50):
    """On the unheard nodes: the RMS gap to a reading, that which was stated, and the share within 95%."""
    rng, model, sums = np.random.default_rng(1), plan.model, []
    rest = np.setdiff1d(np.arange(model.m), plan.indices)
    C = model.C[rest]
    for x in truths:
        y = x + noise * rng.standard_normal(model.m)
        estimate = kalman.step(y)
        if len(sums) % 10 == 0:  # it changes slowly, and is costly
            stated = np.sqrt(((C @ estimate.P) * C).sum(axis=1) + model.variances[rest])
        gaps = C @ estimate.x + model.offset[rest] - y[rest]
        sums.append([np.mean(gaps**2), np.mean(stated**2), np.mean(np.abs(gaps) < 1.96 * stated)])
    error, stated, held = np.mean(sums[skip:], axis=0)
    return error**0.5, stated**0.5, held
