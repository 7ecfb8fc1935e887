"""Online EM for A, b and Q, as a correction to the fitted model. C and R stay, so states keep their meaning.

Let w = x[t] − (A₀ x[t−1] + B u + b₀) be the process noise by the fitted model, and z = (x[t−1] − x_op, 1).
The moments M = E[(w, z)(w, z)ᵀ] start at M₀, which gives the fitted model back, and follow smoothed steps.
With N = (M + 0.07 M₀) / 1.07, the correction [ΔA Δb] is the regression of w on z, and Q is what that leaves.
"""

import numpy as np

from fewsense.arrays import Floats, Mask, symmetric
from fewsense.models.model import Model
from fewsense.runtime.core.learning.smoothing import Smoothed

# The lasting weight of the fitted model, which holds what the readings say nothing of.
_ANCHOR = 0.07
# A correction that makes the plant unstable is halved, so many times at most.
_HALVINGS = 4


class Moments:
    def __init__(self, fitted: Model, spread: Floats) -> None:
        """`spread` is the fitted model's stationary covariance."""
        self._fitted, n = fitted, fitted.n
        self._rows = rows = np.flatnonzero((fitted.Q.diagonal() > 0) & ~_is_cycle(fitted))
        self._columns = columns = np.flatnonzero(spread.diagonal() > 0)
        identity, r = np.eye(n), len(rows)
        self._from_pair = np.block(
            [[identity[rows], -fitted.A[rows]], [np.zeros((len(columns), n)), identity[columns]]]
        )
        self._anchor = np.eye(r + len(columns) + 1)
        self._anchor[:r, :r] = fitted.Q[np.ix_(rows, rows)]
        self._anchor[r:-1, r:-1] = spread[np.ix_(columns, columns)]
        self.values = self._anchor.copy()

    def add(self, smoothed: Smoothed, pushes: Floats, unrest: float, rate: float) -> None:
        """`unrest` is the mean squared innovation. Divided by it, a storm does not outweigh calm days."""
        r, steps = len(self._rows), len(smoothed.means)
        means = np.hstack([smoothed.means @ self._from_pair.T, np.ones((steps, 1))])
        means[:, :r] -= pushes[:, self._rows]
        means[:, r:-1] -= self._fitted.x_op[self._columns]
        fresh = means.T @ means / unrest
        fresh[:-1, :-1] += self._from_pair @ smoothed.covariance @ self._from_pair.T
        if np.isfinite(fresh).all():
            self.values = self.values + rate * (symmetric(fresh) / steps - self.values)

    def changes(self) -> dict[str, Floats] | None:
        """The learnt model's keywords that differ from the fitted one's; None if no stable one is near."""
        fitted, rows, r = self._fitted, self._rows, len(self._rows)
        N = (self.values + _ANCHOR * self._anchor) / (1 + _ANCHOR)
        scale = np.sqrt(N.diagonal()[r:])
        unit = N[r:, r:] / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
        correction = np.linalg.solve(unit, N[r:, :r] / scale[:, None]).T / scale
        for _ in range(_HALVINGS):
            A = fitted.A.copy()
            A[np.ix_(rows, self._columns)] += correction[:, :-1]
            if np.abs(np.linalg.eigvals(A)).max() < 1:
                left, Q, step = np.hstack([np.eye(r), -correction]), fitted.Q.copy(), fitted.dx_op.copy()
                Q[np.ix_(rows, rows)] = symmetric(left @ N @ left.T)
                step[rows] += correction[:, -1]
                return {"A": A, "Q": Q, "dx_op": step}
            correction /= 2
        return None


def _is_cycle(model: Model) -> Mask:
    """Pairs of states that only turn, as a daily cycle does. Their period is known, and is not learnt."""
    A, found = model.A, np.zeros(model.n, dtype=bool)
    for i in range(model.n - 1):
        turns = A[i, i] == A[i + 1, i + 1] and A[i, i + 1] == -A[i + 1, i] != 0
        found[i : i + 2] |= turns and np.count_nonzero(A[i : i + 2]) == np.count_nonzero(
            A[i : i + 2, i : i + 2]
        )
    return found
