"""Readings y = C x + v with v ~ N(0, R), turned into r = H x + v with v ~ N(0, I): H = R^(−1/2) C."""

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.estimators.intake import filter_variances
from fewsense.estimators.kernels import blas
from fewsense.models.model import Model


class Rows:
    """Readings that are white as they come."""

    __slots__ = ("_H", "_information", "count")

    def __init__(self, H: Floats) -> None:
        self._H: Floats | None = H
        self._information: Floats | None = None
        self.count = len(H)

    @property
    def H(self) -> Floats:
        assert self._H is not None
        return self._H

    @property
    def information(self) -> Floats:
        """HᵀH."""
        if self._information is None:
            columns = self.H.T
            self._information = blas.dgemm(1.0, columns, columns, 0.0, None, 0, 1)
        return self._information

    @property
    def strength(self) -> Floats:
        """The diagonal of HᵀH, or a bound on it."""
        columns = self.H.T
        strength: Floats = np.vecdot(columns, columns)
        return strength

    def white(self, residual: Floats) -> Floats:
        """r, from a residual as it came, or from one in each row."""
        return residual

    def evidence(self, residual: Floats) -> Floats:
        """Hᵀr."""
        evidence: Floats = self.white(residual).dot(self.H)
        return evidence


class Sensors:
    """A model's sensors, whitened once."""

    def __init__(self, model: Model) -> None:
        self.model, self.C, self.correlated = model, model.C, model.correlated
        self.precision = 1 / np.sqrt(filter_variances(model))
        self.H = model.C * self.precision[:, None]
        whole = Rows(self.H)
        self.information, self.strength = whole.information, whole.strength
        self._factored: tuple[bytes, Floats] = b"", np.zeros((0, 0))

    def correlation_root(self, mask: Mask) -> Floats:
        """The Cholesky factor of these sensors' correlations, which a step's own variances leave alone."""
        key, root = self._factored
        if key != mask.tobytes():
            scale = 1 / np.sqrt(self.model.variances[mask])
            root = np.linalg.cholesky(self.model.noise[np.ix_(mask, mask)] * np.outer(scale, scale)).astype(
                float
            )
            self._factored = mask.tobytes(), root
        return root


class Present(Rows):
    """The sensors that reported in one step, with that step's variances if it has its own."""

    __slots__ = ("_absent", "_as_stored", "_precision", "_root", "complete", "key", "mask", "sensors")

    def __init__(self, sensors: Sensors, mask: Mask, noise: Floats | None = None) -> None:
        self.sensors, self.mask = sensors, mask
        self.key = key = mask.tobytes()
        self.count = key.count(1)
        self.complete = self.count == len(key)
        self._H = self._information = None
        self._precision = sensors.precision if noise is None else noise**-0.5
        self._root = sensors.correlation_root(mask) if sensors.correlated and self.count else None
        self._as_stored = noise is None and self._root is None
        self._absent = (~mask).nonzero()[0] if self._as_stored and not self.complete else None

    @property
    def H(self) -> Floats:
        if self._H is None:
            if not self._as_stored:
                self._H = self.white(self.sensors.C.T).T
            else:
                self._H = self.sensors.H if self.complete else self.sensors.H.compress(self.mask, 0)
        return self._H

    @property
    def information(self) -> Floats:
        """A downdate of the stored one when few are missing."""
        if self._information is None and self._as_stored and 2 * self.count >= len(self.key):
            stored = self.sensors.information
            if self._absent is None:
                return stored
            absent = self.sensors.H.take(self._absent, 0).T
            self._information = blas.dgemm(-1.0, absent, absent, 1.0, stored, 0, 1)
        return super().information if self._information is None else self._information

    @property
    def strength(self) -> Floats:
        return self.sensors.strength if self._as_stored else super().strength

    @property
    def log_determinant(self) -> float:
        """ln det R."""
        own = -2 * float(np.log(self._precision).dot(self.mask))
        return own if self._root is None else own + 2 * float(np.log(self._root.diagonal()).sum())

    def white(self, residual: Floats) -> Floats:
        white: Floats = residual * self._precision
        if not self.complete:
            white = white.compress(self.mask, -1)
        if self._root is not None:
            columns = white.reshape(-1, self.count).T
            white = blas.dtrsm(1.0, self._root.T, columns, trans_a=1).T.reshape(white.shape)
        return white

    def evidence(self, residual: Floats) -> Floats:
        if self._absent is None:
            return super().evidence(residual)
        white = residual * self._precision
        white[self._absent] = 0.0
        evidence: Floats = white.dot(self.sensors.H)
        return evidence

    def raw_gain(self, gain: Floats) -> Floats:
        """A gain on r as a gain on the readings present."""
        if self._root is not None:
            gain = blas.dtrsm(1.0, self._root, gain, side=1, lower=1)
        return np.ascontiguousarray(gain * self._precision[self.mask])
