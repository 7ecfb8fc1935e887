"""The weights that bring a set's whitened Gramian G = Σ wᵢMᵢ closest to I.

ε is the spectral norm of G − I, which has kinks. The Schatten norm (Σ|λ − 1|ᵖ)^(1/p) is smooth and convex in
the weights, and tends to ε as p grows. With p a power of two it takes only matrix products.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from fewsense.arrays import Floats, Indices
from fewsense.selection.analysis.effort import Effort

# Keeps every entry of Π above zero, in units where ‖Mᵢ‖ is 1.
LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Balance:
    """`weights` minimise the Schatten norm; times `scale` they give `epsilon`. No weights beat `floor`."""

    weights: Floats
    norm: float
    scale: float
    epsilon: float
    floor: float


class Balancer:
    """`roots` holds a factor Bᵢ of each Mᵢ = BᵢᵀBᵢ, which has `size` columns and unit Frobenius norm.

    With `owners`, the unit of each, ε must also hold with the same weights after any one unit is lost.
    """

    def __init__(self, roots: list[Floats], size: int, owners: Indices | None, effort: Effort) -> None:
        self._size, self._effort, self._identity = size, effort, np.eye(size)
        self._rows, self._sensor_of = stacked(roots, size)
        self._owners = None
        if owners is not None and roots:
            self._owners = np.unique(owners, return_inverse=True)[1]
            self._members = np.eye(self._owners.max() + 1)[:, self._owners]
            self._flat = np.array([(root.T @ root).ravel() for root in roots])

    def _gaps(self, weights: Floats) -> Floats:
        """G − I, and then the same after each loss."""
        rows = self._rows * np.sqrt(weights)[self._sensor_of, None]
        gap = (rows.T @ rows - self._identity)[None]
        if self._owners is None:
            return gap
        lost = (self._members * weights) @ self._flat
        return np.concatenate([gap, gap - lost.reshape(-1, self._size, self._size)])

    def slope(self, weights: Floats, squarings: int) -> tuple[float, Floats]:
        """The Schatten norm for p = 2^squarings, and its gradient with respect to each case's G."""
        gaps = self._gaps(weights)
        self._effort.spent += (
            4.0 * squarings * gaps.size * (self._size + 20) + 4 * self._rows.size * self._size + 3e6
        )
        norm = float(np.linalg.norm(gaps))
        if norm == 0:
            return norm, gaps
        # Each power is scaled to unit size against underflow, and the norm collects those scales.
        power = odd = gaps / norm
        for done in range(1, squarings):
            power = power @ power
            size = float(np.linalg.norm(power))
            power /= size
            norm *= size ** (0.5**done)
            odd = odd @ power
        return norm, odd * (norm / np.vdot(odd, gaps))

    def _objective(self, weights: Floats, squarings: int) -> tuple[float, Floats]:
        norm, slopes = self.slope(weights, squarings)
        along = np.einsum("ij,ij->i", self._rows @ slopes.sum(axis=0), self._rows)
        gradient = np.bincount(self._sensor_of, along, len(weights)).astype(float)
        if self._owners is not None:
            gradient -= np.einsum("ij,ij->i", self._flat, slopes.reshape(len(slopes), -1)[1 + self._owners])
        return norm, gradient

    def balance(self, start: Floats, squarings: int, iterations: int) -> Balance:
        weights = np.maximum(start, LEAST_WEIGHT)
        if len(weights):
            weights = minimize(
                self._objective,
                weights,
                args=(squarings,),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(LEAST_WEIGHT, np.inf),
                options={"maxiter": iterations, "ftol": 1e-6 / 2**squarings, "gtol": 1e-7, "maxcor": 20},
            ).x
        gaps = np.linalg.eigvalsh(self._gaps(weights))
        self._effort.spent += gaps.size * (8 * self._size**2 + 1e5) + 1e7
        low, high, worst = max(gaps.min() + 1, 0.0), gaps.max() + 1, np.abs(gaps).max()
        if worst == 0 or high <= 0:
            return Balance(weights, float(worst) * gaps.size ** (0.5**squarings), 1.0, worst, worst)
        relative, p = np.abs(gaps) / worst, 2**squarings
        total = (relative**p).sum()
        # At the optimum, the gradient is a feasible point of the dual problem, and so bounds ε from below.
        floor = worst * total / (relative ** (p - 1)).sum()
        return Balance(
            weights, worst * total ** (1 / p), 2 / (low + high), (high - low) / (high + low), floor
        )


def stacked(roots: list[Floats], size: int) -> tuple[Floats, Indices]:
    """All the factors' rows, and which factor each came from."""
    return np.vstack([np.empty((0, size)), *roots]), np.repeat(np.arange(len(roots)), [len(r) for r in roots])


def overlaps(roots: list[Floats], size: int) -> Floats:
    """tr(Mᵢ Mⱼ) for every pair; from the strongest rows alone, where all would take long."""
    if len(roots) * size**2 < 5e6:
        flat = np.array([root.T @ root for root in roots]).reshape(len(roots), size**2)
        return flat @ flat.T
    rows, owner = stacked([root[: 1 + 2000 // len(roots)] for root in roots], size)
    members = np.eye(len(roots))[owner]
    return members.T @ (rows @ rows.T) ** 2 @ members
