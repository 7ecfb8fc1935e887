"""Three forms of one Kalman update, each the best in its own range.

All take whitened readings, r = H e + v with v ~ N(0, I) and e ~ N(0, P), and give the posterior covariance
and the correction to the state. BLAS is called directly, on column-major arrays, to avoid copies.
"""

import numpy as np

from fewsense.arrays import Floats, Mask, square_root
from fewsense.estimators.base import Spread
from fewsense.estimators.kernels import blas, lapack
from fewsense.models.model import Model

# The two quick forms lose about this factor times the machine's rounding; past it the careful one runs.
_STIFF = 1e7
# Below this many readings per state, factoring the readings' covariance is the cheaper way.
_FEW = 0.5


class Sensors:
    """A model's sensors, whitened once."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.precision = 1 / np.sqrt(model.variances)
        self.H = model.C * self.precision[:, None]
        self.information: Floats = np.asfortranarray(self.H.T @ self.H)
        self.strength = self.information.diagonal().copy()


class Present:
    """The sensors that reported in one step."""

    def __init__(self, sensors: Sensors, mask: Mask) -> None:
        self.sensors, self.mask = sensors, mask
        self.key = mask.tobytes()
        self.count = int(np.count_nonzero(mask))
        self.complete = self.count == len(mask)
        self._H: Floats | None = None
        self._information: Floats | None = None
        if sensors.model.correlated:
            self._noise_root = np.linalg.cholesky(sensors.model.noise[np.ix_(mask, mask)])

    def whiten(self, rows: Floats, *, transposed: bool = False) -> Floats:
        """R^(−1/2), or its transpose, applied to one row per sensor present."""
        white: Floats
        if self.sensors.model.correlated:
            columns = rows.reshape(len(rows), -1)
            white = blas.dtrsm(1.0, self._noise_root.T, columns, trans_a=not transposed).reshape(rows.shape)
        else:
            white = (rows.T * self.sensors.precision[self.mask]).T
        return white

    @property
    def H(self) -> Floats:
        if self._H is None:
            sensors = self.sensors
            if sensors.model.correlated:
                self._H = self.whiten(sensors.model.C[self.mask])
            else:
                self._H = sensors.H if self.complete else sensors.H.compress(self.mask, axis=0)
        return self._H

    @property
    def information(self) -> Floats:
        """HᵀH: a downdate of the stored one when few are missing."""
        if self._information is None:
            sensors = self.sensors
            if sensors.model.correlated or 2 * self.count < len(self.mask):
                self._information = blas.dgemm(1.0, self.H.T, self.H.T, trans_b=1)
            elif self.complete:
                self._information = sensors.information
            else:
                absent = sensors.H.compress(~self.mask, axis=0).T
                self._information = blas.dgemm(-1.0, absent, absent, 1.0, sensors.information, trans_b=1)
        return self._information

    def evidence(self, residual: Floats) -> Floats:
        """Hᵀr, from a residual with one entry per sensor of the model."""
        if self.sensors.model.correlated:
            return self.whiten(residual[self.mask]) @ self.H
        white: Floats = np.where(self.mask, residual * self.sensors.precision, 0.0)
        return white @ self.sensors.H

    def stiff(self, P: Floats) -> bool:
        """Whether readings are so much sharper than the prior that squaring them would lose digits."""
        strength = self.information.diagonal() if self.sensors.model.correlated else self.sensors.strength
        return bool((strength * P.diagonal()).max() > _STIFF)


def update(P: Floats, present: Present, residual: Floats) -> tuple[Spread, Floats]:
    if not present.stiff(P):
        quick = _covariance_form if present.count < _FEW * len(P) else _information_form
        if result := quick(P, present, residual):
            return result
    root, gain = orthogonal_form(P, present)
    return Spread(root=root), gain.dot(present.whiten(residual[present.mask]))


def cholesky(P: Floats) -> Floats | None:
    root, failed = lapack.dpotrf(P, lower=1)
    return None if failed else root


def _covariance_form(P: Floats, present: Present, residual: Floats) -> tuple[Spread, Floats] | None:
    """P − W Wᵀ, with W = P Hᵀ (H P Hᵀ + I)^(−ᵀ/²)."""
    cross = blas.dgemm(1.0, P, present.H.T)
    innovation = blas.dgemm(1.0, present.H.T, cross, trans_a=1)
    innovation.ravel("K")[:: present.count + 1] += 1
    if (root := cholesky(innovation)) is None:
        return None
    W = blas.dtrsm(1.0, root, cross, side=1, lower=1, trans_a=1, overwrite_b=1)
    surprise = blas.dtrsv(root, present.whiten(residual[present.mask]), lower=1)
    return Spread(blas.dgemm(-1.0, W, W, 1.0, P, trans_b=1)), W.dot(surprise)


def _information_form(P: Floats, present: Present, residual: Floats) -> tuple[Spread, Floats] | None:
    """L (I + Lᵀ HᵀH L)⁻¹ Lᵀ, with P = L Lᵀ. Neither P nor HᵀH is inverted."""
    if (L := cholesky(P)) is None:
        L = square_root(P)
        inner = L.T @ present.information @ L
    else:
        inner = blas.dtrmm(1.0, L, present.information, side=1, lower=1)
        inner = blas.dtrmm(1.0, L, inner, lower=1, trans_a=1, overwrite_b=1)
    inner.ravel("K")[:: len(P) + 1] += 1
    factor, failed = lapack.dpotrf(inner, lower=1, clean=0, overwrite_a=1)
    if failed:
        return None
    root = blas.dtrsm(1.0, factor, L, side=1, lower=1, trans_a=1, overwrite_b=1)
    return Spread(root=root), root.dot(present.evidence(residual).dot(root))


def orthogonal_form(P: Floats, present: Present) -> tuple[Floats, Floats]:
    """The posterior's factor and the gain on whitened readings, by QR, which squares nothing."""
    L = cholesky(P)
    L = square_root(P) if L is None else L
    return solve_stacked(L, np.vstack([present.H @ L, np.eye(len(P))]), present.count)


def solve_stacked(basis: Floats, rows: Floats, readings: int) -> tuple[Floats, Floats]:
    """For e = basis a, with a fitted to `rows`: e's factor, and its gain on the first `readings` rows."""
    # With sorted rows and pivoted columns, QR stays accurate whatever the rows' scales.
    order = np.argsort(-np.abs(rows).max(axis=1), kind="stable")
    size = basis.shape[1]
    packed, pivots, reflectors, _, _ = lapack.dgeqp3(rows[order], lwork=64 * (size + 1))
    root: Floats = blas.dtrsm(1.0, packed[:size], basis[:, pivots - 1], side=1)
    Q = lapack.dorgqr(packed, reflectors, lwork=64 * size, overwrite_a=1)[0]
    return root, root @ Q[np.argsort(order)[:readings]].T
