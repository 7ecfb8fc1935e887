"""Steady-state Kalman covariances, by doubling. Nothing here is m × m for independent sensors.

Sensors enter as whitened rows H, with HᵀH = CᵀR⁻¹C. The prior covariance solves
P = A (P⁻¹ + HᵀH)⁻¹ Aᵀ + Q, and the posterior is (P⁻¹ + HᵀH)⁻¹.
"""

import math

import numpy as np

from fewsense.arrays import Floats, Indices, largest, shortened, square_root, symmetric
from fewsense.models.model import Model

# 2⁵⁰ steps: what has not settled by then never will.
_MOST_DOUBLINGS = 50


def whitened_rows(model: Model, indices: Indices) -> Floats:
    """H for these sensors, with n rows at most."""
    deviations = np.sqrt(model.variances[indices])
    rows: Floats = model.C[indices] / deviations[:, None]
    if model.correlated and len(indices):
        correlation = model.noise[np.ix_(indices, indices)] / np.outer(deviations, deviations)
        rows = np.linalg.solve(np.linalg.cholesky(correlation), rows).astype(float)
    return shortened(rows)


def update(root: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """For the prior P = root rootᵀ: the posterior, and Hᵀ(I + HPHᵀ)⁻¹H, which P turns into KH.

    One SVD gives both without a subtraction, so a singular P or a nearly exact sensor does no harm.
    """
    left, strengths, right = np.linalg.svd(rows @ root)
    shrink = np.ones(len(root))
    shrink[: len(strengths)] = 1 / np.hypot(1.0, strengths)
    half, seen = root @ right.T * shrink, rows.T @ left * shrink[: len(rows)]
    return half @ half.T, seen @ seen.T


def updated(prior: Floats, rows: Floats) -> Floats:
    """The posterior (I − KH)P(I − KH)ᵀ + KKᵀ, several times faster than by `update`."""
    seen = rows @ prior
    gain = np.linalg.solve(np.eye(len(rows)) + seen @ rows.T, seen).T
    half = prior - gain @ seen
    return symmetric(half - (half @ rows.T - gain) @ gain.T)


def settle(A: Floats, Q: Floats, rows: Floats, root: Floats, tolerance: float) -> tuple[Floats | None, int]:
    """The prior that the filter reaches from root rootᵀ, or None, and the rounds of doubling it took.

    The change X from the start obeys a Riccati equation too, in the closed loop A and the information G
    at the start. Each round of the structure-preserving doubling algorithm doubles the filter steps taken:
    with D = (I + XG)⁻¹, X ← X + ADXAᵀ, G ← G + AᵀGDA and A ← ADA.
    """
    start, identity = root @ root.T, np.eye(len(A))
    posterior, information = update(root, rows)
    change = symmetric(A @ posterior @ A.T + Q - start)
    A, rounding = A - A @ start @ information, 1e-17 * start.diagonal()
    with np.errstate(all="ignore"):
        for rounds in range(1, _MOST_DOUBLINGS + 1):
            try:
                damping = np.linalg.inv(identity + change.dot(information))
            except np.linalg.LinAlgError:
                break
            damped = A.dot(damping)
            gained = damped.dot(change).dot(A.T)
            change = symmetric(change + gained)
            excess = largest(np.abs(gained.diagonal()) - tolerance * np.abs(change.diagonal()) - rounding)
            if not math.isfinite(excess):
                break
            if excess <= 0:
                return start + change, rounds
            information = symmetric(information + A.T.dot(information.dot(damping)).dot(A))
            A = _flushed(damped.dot(A))
    return None, rounds


def summed(F: Floats, terms: Floats, rounds: int) -> Floats:
    """Σ (Fᵗ)ᵀ X Fᵗ over 2^rounds steps, for each X in the stack."""
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            terms = terms + F.T @ terms @ F
            F = _flushed(F @ F)
    return terms


def _flushed(matrix: Floats) -> Floats:
    """Repeated squaring breeds subnormal numbers, which processors multiply very slowly."""
    matrix[np.abs(matrix) < 1e-100] = 0.0
    return matrix


def steady_covariances(model: Model, indices: Indices, floor: Floats) -> tuple[Floats, Floats] | None:
    """The settled prior and posterior with these sensors, to full accuracy; None if they never settle.

    `floor` is a little extra process noise, without which an unstable mode that Q does not excite would
    keep a variance of zero, though no real filter reaches that. Further passes take it out again.
    """
    rows, noise = whitened_rows(model, indices), model.Q + np.diag(floor)
    prior, _ = settle(model.A, noise, rows, square_root(noise), 1e-12)
    if prior is None:
        return None
    falling = floor > 0
    for _ in range(2):
        if falling.any():
            refined, _ = settle(model.A, model.Q, rows, square_root(prior), 1e-3)
            refined = prior if refined is None else refined
            prior, falling = refined, refined.diagonal() < 0.1 * prior.diagonal()
    # The variance of an unexcited constant falls for ever.
    prior = prior * np.outer(~falling, ~falling)
    return prior, update(square_root(prior), rows)[0]
