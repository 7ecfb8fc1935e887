"""How each sensor's quantity runs between two steps, as far as a model in steps can tell.

With Δ = A − I, a mode with a small |λ − 1| moves smoothly and can be interpolated. Of a quicker one the model
does not say what it does in between, so its change counts as noise.
"""

from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, doublings
from fewsense.estimators.kernels import lapack
from fewsense.models.model import Model

# About nine steps to a cycle, or a decay to 0.3 in one step.
_SMOOTH = 0.7
_DOUBLINGS, _EXPLODED = 6, 1e3


class Slopes(NamedTuple):
    smooth: Floats
    """C S, where S projects onto the smooth modes along the others."""
    first: Floats
    """C S Δ"""
    second: Floats
    """C S Δ²"""
    rough: Floats | None = None
    """C (I − S); None if every mode is smooth."""
    usual_change: Floats | None = None
    """Δ Σ Δᵀ, with Σ the spread that process noise gives the rough modes."""

    @classmethod
    def of(cls, model: Model) -> "Slopes":
        change = model.A - np.eye(model.n)
        right, left = _smooth_space(change), _smooth_space(change.T)
        if right.shape[1] == model.n:
            return cls(model.C, model.C @ change, model.C @ change @ change)
        to_rough = np.eye(model.n) - right @ np.linalg.pinv(left.T @ right, rcond=1e-8) @ left.T
        rough = model.C @ to_rough
        smooth = model.C - rough
        usual = change @ _spread(to_rough @ model.A, to_rough @ model.Q @ to_rough.T) @ change.T
        return cls(smooth, smooth @ change, smooth @ change @ change, rough, usual)


def _spread(A: Floats, Q: Floats) -> Floats:
    """Σ Aᵏ Q Aᵏᵀ by doubling, over a limited time, since the modes need not be stable."""
    sums = enumerate(doublings(A, Q))
    return next(total for at, (power, total) in sums if at == _DOUBLINGS or np.abs(power).max() > _EXPLODED)


def _smooth_space(change: Floats) -> Floats:
    """An orthonormal basis of the smooth modes, from a sorted Schur form."""
    _, size, _, _, vectors, *_ = lapack.dgees(lambda re, im: re * re + im * im < _SMOOTH**2, change, sort_t=1)
    basis: Floats = vectors[:, :size]
    return basis
