"""The error of the paper's least-squares estimate of the first state, G⁻¹Ōᵀȳ, and its bounds.

As in the paper, the plant has no process noise over the horizon and R plays no part in the estimate.
"""

from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats, Indices, square_root
from fewsense.selection.analysis.gramian import Gramian
from fewsense.selection.plans.plan import Plan


@dataclass(frozen=True)
class LeastSquaresError:
    """Matrices on the observable subspace, with `covariance` ⪯ each bound. The bounds need ε below 1."""

    covariance: Floats
    """G⁻¹ Ōᵀ R̄ Ō G⁻¹, exactly."""
    bound: Floats | None
    """The paper's: λmax(ΠᵀΠRΠᵀΠ) / (1−ε)² · W⁻¹."""
    tight_bound: Floats | None
    """λmax(ΠRΠᵀ) / (1−ε) · W⁻¹, which is usually the smaller."""


def least_squares_error(plan: Plan) -> LeastSquaresError | None:
    """None if the plan's sensors miss part of what all sensors see, so that there is no such estimate."""
    gramian = Gramian(plan.model, plan.certificate.horizon, whitened=False)
    return weighted_error(gramian, plan.reduced.noise, plan.indices, plan.weights)


def weighted_error(
    gramian: Gramian, noise: Floats, indices: Indices, weights: Floats
) -> LeastSquaresError | None:
    """`noise` is R̄ = ΠRΠᵀ, as a matrix or as its diagonal."""
    _, strengths, directions = np.linalg.svd(gramian.root(indices, weights), full_matrices=False)
    if len(strengths) < gramian.rank or strengths[-1] <= 100 * gramian.rounding * strengths[0]:
        return None
    rows = gramian.C[indices] * weights[:, None]
    if noise.ndim == 1:
        noisy, loudest, loudest_twice = (
            rows * np.sqrt(noise)[:, None],
            noise.max(),
            (noise * weights**2).max(),
        )
    else:
        noisy = square_root(noise).T @ rows
        loudest, loudest_twice = (
            np.linalg.eigvalsh(R)[-1] for R in (noise, noise * np.outer(weights, weights))
        )
    back, spread = gramian.inverse_root, gramian.whitened_factor(noisy)
    half = spread @ (directions.T / strengths**2) @ directions @ back.T
    margin = 1 - np.abs(strengths**2 - 1).max()
    if margin <= 0:
        return LeastSquaresError(half.T @ half, None, None)
    inverse = back @ back.T
    return LeastSquaresError(half.T @ half, loudest_twice / margin**2 * inverse, loudest / margin * inverse)
