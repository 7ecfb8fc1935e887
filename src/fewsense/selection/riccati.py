"""Steady-state Kalman covariances, in information form so that nothing is m × m for independent sensors."""

import numpy as np

from fewsense.arrays import Floats, Indices, square_root, symmetric
from fewsense.models.model import Model

# 2⁶⁰ steps: what has not settled by then never will.
_MOST_DOUBLINGS = 60


def whitened_rows(model: Model, indices: Indices) -> Floats:
    """H with HᵀH = CᵀR⁻¹C for these sensors."""
    deviations = np.sqrt(model.variances[indices])
    rows: Floats = model.C[indices] / deviations[:, None]
    if model.correlated and len(indices):
        correlation = model.noise[np.ix_(indices, indices)] / np.outer(deviations, deviations)
        rows = np.linalg.solve(np.linalg.cholesky(correlation), rows).astype(float)
    return rows


def updated(prior: Floats, rows: Floats) -> Floats:
    """(P⁻¹ + HᵀH)⁻¹ through square roots, which keeps it semidefinite when P is singular or H is huge."""
    root = square_root(prior)
    upper = np.linalg.qr(np.vstack([rows @ root, np.eye(len(prior))]), mode="r")
    half = np.linalg.solve(upper.T, root.T)
    posterior: Floats = half.T @ half
    return posterior


def doubled(A: Floats, information: Floats, Q: Floats, tolerance: float) -> tuple[Floats | None, int]:
    """The limit of P ← A (P⁻¹ + J)⁻¹ Aᵀ + Q from P = 0, and the rounds it took; None if there is none.

    Each round of this structure-preserving doubling algorithm doubles the number of filter steps taken.
    """
    n, P = len(A), Q
    identity = np.eye(n)
    with np.errstate(all="ignore"):
        for rounds in range(1, _MOST_DOUBLINGS + 1):
            try:
                damping = np.linalg.inv(identity + P @ information)
            except np.linalg.LinAlgError:
                break
            damped = A @ damping
            gained = damped @ P @ A.T
            information = symmetric(information + A.T @ (information @ damping) @ A)
            P, A = symmetric(P + gained), damped @ A
            if not np.isfinite(P.trace()):
                break
            if (np.abs(gained.diagonal()) <= tolerance * np.abs(P.diagonal())).all():
                return P, rounds
    return None, rounds


def steady_prior(model: Model, indices: Indices) -> Floats:
    """The covariance before an update that a Kalman filter on these sensors settles to; they must detect A."""
    return steady_covariances(model, indices)[0]


def steady_covariances(model: Model, indices: Indices) -> tuple[Floats, Floats]:
    """The settled covariance before and after an update. Both are infinite if the filter never settles."""
    rows = whitened_rows(model, indices)
    prior, _ = doubled(model.A, rows.T @ rows, model.Q, 1e-14)
    if prior is None:
        return np.full_like(model.A, np.inf), np.full_like(model.A, np.inf)
    return prior, updated(prior, rows)
