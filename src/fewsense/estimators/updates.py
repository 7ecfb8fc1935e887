"""Three forms of one Kalman update, each the best in its own range.

All take whitened readings, r = H e + v with v ~ N(0, I) and e ~ N(0, P). They give the posterior covariance,
the correction to the state and, if asked to score, the misfit ln det S + rᵀ S⁻¹ r, with S = H P Hᵀ + I.
BLAS is called directly, on column-major arrays and with no keywords, which cost as much as a small product.
"""

from functools import lru_cache

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.kernels import blas, lapack
from fewsense.estimators.spread import Spread
from fewsense.estimators.whitening import Present as Present
from fewsense.estimators.whitening import Rows
from fewsense.estimators.whitening import Sensors as Sensors

Updated = tuple[Spread, Floats, float]

# The two quick forms lose about this factor times the machine's rounding; past it the careful one runs.
_STIFF = 1e7
# Below this many readings per state, factoring the readings' covariance is the cheaper way.
_FEW = 0.5
# From this many states, a triangular product, which does half the sums, is the quicker one.
_TRIANGULAR = 36


def update(prior: Spread, rows: Rows, residual: Floats, score: bool = False) -> Updated:
    n = len(P := prior.P)
    if blas.ddot(rows.strength, P, n, 0, 1, 0, n + 1) < _STIFF:
        quick = _covariance_form if rows.count < _FEW * n else _information_form
        if result := quick(prior, rows, residual, score):
            return result
    return orthogonal_form(factor(prior), rows.H, rows.white(residual))


def cholesky(P: Floats) -> Floats | None:
    root, failed = lapack.dpotrf(P, 1)
    return None if failed else root


def factor(spread: Spread) -> Floats:
    """The factor that a spread has, or the cheapest that can be made."""
    root = None if spread.factored else cholesky(spread.P)
    return spread.root if root is None else root


def _covariance_form(prior: Spread, rows: Rows, residual: Floats, score: bool) -> Updated | None:
    """P − W Wᵀ, with W = P Hᵀ (H P Hᵀ + I)^(−ᵀ/²)."""
    P, columns = prior.P, rows.H.T
    cross = blas.dgemm(1.0, P, columns)
    if (root := cholesky(blas.dgemm(1.0, columns, cross, 1.0, _identity(rows.count), 1))) is None:
        return None
    W = blas.dtrsm(1.0, root, cross, 1, 1, 1, 0, 1)
    surprise = blas.dtrsv(root, rows.white(residual), 1, 0, 1)
    misfit = _log_determinant(root) + surprise.dot(surprise) if score else 0.0
    return Spread(blas.dgemm(-1.0, W, W, 1.0, P, 0, 1)), W.dot(surprise), misfit


def _information_form(prior: Spread, rows: Rows, residual: Floats, score: bool) -> Updated | None:
    """L (I + Lᵀ HᵀH L)⁻¹ Lᵀ, with P = L Lᵀ. Neither P nor HᵀH is inverted."""
    triangle = None if prior.factored else cholesky(prior.P)
    L = prior.root if triangle is None else triangle
    if triangle is None or len(L) < _TRIANGULAR:
        inner = blas.dgemm(1.0, L, blas.dgemm(1.0, rows.information, L), 1.0, _identity(len(L)), 1)
    else:
        inner = blas.dtrmm(1.0, L, blas.dtrmm(1.0, L, rows.information, 1, 1), 0, 1, 1, 0, 1)
        inner += _identity(len(L))
    inner, failed = lapack.dpotrf(inner, 1, 0, 1)
    if failed:
        return None
    root = blas.dtrsm(1.0, inner, L, 1, 1, 1)
    explained = rows.evidence(residual).dot(root)
    misfit = 0.0
    if score:
        white = rows.white(residual)
        misfit = _log_determinant(inner) + white.dot(white) - explained.dot(explained)
    return Spread(root=root), root.dot(explained), misfit


def orthogonal_form(L: Floats, H: Floats, white: Floats) -> Updated:
    solved = Solved(L, H)
    return solved.posterior, solved.correction(white), solved.misfit(white)


class Solved:
    """The update by QR, which squares nothing: e = L a, where a minimises |r − H L a|² + |a|².

    It then serves any r, or one in each row.
    """

    def __init__(self, L: Floats, H: Floats) -> None:
        root, self._Q, triangle = solve_stacked(L, np.concatenate([H @ L, _identity(L.shape[1])]))
        self.posterior = Spread(root=root, delicate=True)
        self._top, self._log_determinant = self._Q[: len(H)], _log_determinant(triangle)

    @property
    def gain(self) -> Floats:
        return self.posterior.root @ self._top.T

    def correction(self, white: Floats) -> Floats:
        return white @ self._top @ self.posterior.root.T

    def misfit(self, white: Floats) -> float:
        left = np.atleast_2d(white) @ self._top @ self._Q.T
        left[:, : len(self._top)] -= white
        return len(left) * self._log_determinant + float(np.vdot(left, left))


def solve_stacked(basis: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
    """For e = basis a, with a fitted to `rows` = Q T: e's factor, Q and T. The gain is factor Qᵀ."""
    # With sorted rows and pivoted columns, QR stays accurate whatever the rows' scales.
    order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
    size = basis.shape[1]
    packed, pivots, reflectors, _, _ = lapack.dgeqp3(rows[order], lwork=64 * (size + 1))
    triangle = packed[:size].copy(order="F")
    root: Floats = blas.dtrsm(1.0, triangle, basis[:, pivots - 1], side=1)
    Q = lapack.dorgqr(packed, reflectors, lwork=64 * size, overwrite_a=1)[0]
    return root, Q[np.argsort(order)], triangle


def joined(*roots: Floats) -> Floats:
    """A square factor of the sum of the covariances that `roots` are factors of."""
    rows = np.hstack(roots).T
    size = rows.shape[1]
    order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
    packed, pivots, _, _, _ = lapack.dgeqp3(rows[order], lwork=64 * (size + 1))
    root = np.zeros((size, size))
    root[pivots - 1, : len(rows)] = np.triu(packed[:size]).T
    return root


def _log_determinant(triangle: Floats) -> float:
    """Of triangle triangleᵀ."""
    return 2 * float(np.log(np.abs(triangle.diagonal())).sum())


@lru_cache(maxsize=16)
def _identity(size: int) -> Floats:
    return np.eye(size, order="F")
