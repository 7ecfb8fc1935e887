"""The weights that bring a set's whitened Gramian G = Σ wᵢMᵢ closest to I.

ε is the spectral norm of G − I, which has kinks. The Schatten norm (Σ|λ − 1|ᵖ)^(1/p) is smooth and convex in
the weights, and tends to ε as p grows. With p a power of two it takes only matrix products.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from fewsense.arrays import Floats, Indices
from fewsense.selection.search import Effort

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
    """`matrices` holds the Mᵢ, at unit Frobenius norm. With `owners`, the unit of each, ε must also hold
    with the same weights after any one unit is lost."""

    def __init__(self, matrices: Floats, owners: Indices | None, effort: Effort) -> None:
        self._size, self._effort = matrices.shape[1], effort
        self._flat = matrices.reshape(len(matrices), self._size**2)
        self._owners = None if owners is None else np.unique(owners, return_inverse=True)[1]
        self._identity = np.eye(self._size)

    def _gaps(self, weights: Floats) -> Floats:
        """G − I, and then the same after each loss."""
        cases = (weights @ self._flat)[None]
        if self._owners is not None and len(weights):
            parts = self._flat * weights[:, None]
            if self._owners.max() + 1 < len(weights):
                parts = np.eye(self._owners.max() + 1)[:, self._owners] @ parts
            else:
                parts = parts[np.argsort(self._owners)]
            cases = np.vstack([cases, cases - parts])
        return cases.reshape(-1, self._size, self._size) - self._identity

    def slope(self, weights: Floats, squarings: int) -> tuple[float, Floats]:
        """The Schatten norm for p = 2^squarings, and its gradient with respect to each case's G."""
        gaps = self._gaps(weights)
        self._effort.spent += 4.0 * squarings * gaps.size * (self._size + 20) + 24 * self._flat.size + 3e6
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
        slopes = slopes.reshape(len(slopes), -1)
        gradient = self._flat @ slopes.sum(axis=0)
        if self._owners is not None:
            gradient -= np.einsum("ij,ij->i", self._flat, slopes[1 + self._owners])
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
