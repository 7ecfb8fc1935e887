"""The textbook computations, by scipy and plain sums, that selection is checked against."""

import itertools

import numpy as np
import scipy.linalg

from fewsense import Model
from harness.support import random_model


def sensor_gramians(model, horizon, whitened=False):
    rows = model.C / np.sqrt(model.variances)[:, None] if whitened else model.C
    gramians = np.zeros((model.m, model.n, model.n))
    for _ in range(horizon):
        gramians += rows[:, :, None] * rows[:, None, :]
        rows = rows @ model.A
    return gramians


def epsilon_of(plan, without=()):
    gramians = sensor_gramians(plan.model, plan.certificate.horizon, plan.certificate.whitened)
    W = gramians.sum(axis=0)
    G = sum(s.weight**2 * gramians[s.index] for s in plan.sensors if s.index not in without)
    seen = scipy.linalg.orth(W, rcond=1e-13)
    return np.abs(scipy.linalg.eigvalsh(seen.T @ G @ seen, seen.T @ W @ seen) - 1).max()


def posterior_of(model, indices):
    if not (indices := list(indices)):
        return scipy.linalg.solve_discrete_lyapunov(model.A, model.Q)
    C, R = model.C[indices], model.R[np.ix_(indices, indices)]
    P = scipy.linalg.solve_discrete_are(model.A.T, C.T, model.Q, R)
    return P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)


def error_of(model, indices, rows=None):
    rows = np.eye(model.n) if rows is None else rows
    try:
        return np.sqrt(np.trace(rows @ posterior_of(model, indices) @ rows.T) / len(rows))
    except np.linalg.LinAlgError:
        return np.inf


def least_error(model, count, rows=None):
    return min(error_of(model, s, rows) for s in itertools.combinations(range(model.m), count))


def in_other_units(model, seed=0):
    scale = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, model.m)
    noise = model.noise * (np.outer(scale, scale) if model.correlated else scale**2)
    return model.replace(C=model.C * scale[:, None], R=noise)


def rotated(model):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(model.n, model.n)))[0]
    return model.replace(A=turn @ model.A @ turn.T, C=model.C @ turn.T, Q=turn @ model.Q @ turn.T)


def awkward_models():
    plain, unstable = random_model(4, 9, seed=1), random_model(4, 9, seed=2, radius=1.4)
    split = scipy.linalg.block_diag([[0.5, 0.4], [-0.3, 0.8]], 0.6, -0.2)
    return {
        "unstable": unstable,
        "unexcited unstable modes": unstable.replace(A=np.diag([1.3, -1.1, 0.5, 0.2]), Q=[0, 0, 1, 1]),
        "partly observable": rotated(plain.replace(A=split, C=plain.C * [1, 1, 1, 0])),
        "singular A": plain.replace(A=np.eye(4, k=1)),
        "singular Q": plain.replace(Q=[0, 0, 0, 1]),
        "correlated": random_model(4, 9, seed=3, correlated=True),
        "zero rows": plain.replace(C=plain.C * (np.arange(9) % 4 > 0)[:, None]),
        "duplicates": plain.replace(C=np.tile(plain.C[:3], (3, 1))),
        "one sensor": random_model(3, 1, seed=4),
        "one state": Model([[1.2]], [[1.0], [2.0], [0.5]], 1.0, 1.0),
    }


def least_squares_trace(H, rows):
    return np.trace(np.linalg.inv(H[rows].T @ H[rows]))


def by_volume_exchanges(H, rng, starts=50):
    """The least such trace of a square set, from swapping rows while the volume grows."""
    least = np.inf
    for _ in range(starts):
        rows = rng.choice(len(H), H.shape[1], replace=False)
        while (gain := np.abs(H @ np.linalg.inv(H[rows]))).max() > 1 + 1e-9:
            joining, place = np.unravel_index(gain.argmax(), gain.shape)
            rows[place] = joining
        least = min(least, least_squares_trace(H, rows))
    return least
