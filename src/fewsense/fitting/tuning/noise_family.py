"""The noises that a model may be tuned to: a variance for each channel of w, and one for each sensor.

    Q = Σⱼ qⱼ Lⱼ Lⱼᵀ,    R = diag(r)

Lⱼ is what channel j does to the state over a step: a column of G, or a block if the model was discretised.
A stated Q that is not diagonal keeps its correlations, as the channels are then the columns of its root.
"""

import numpy as np

from fewsense.arrays import Floats, square_root, symmetric
from fewsense.errors import InputError
from fewsense.models.model import Model

# Directions of a discretised channel that are this much weaker than its strongest are rounding.
_NEGLIGIBLE = 1e-7


class NoiseFamily:
    """For one linear model. Factors of 1 give the Q that it states."""

    def __init__(self, model: Model) -> None:
        self.model, stated = model, model.stated_Q
        self.channels = np.flatnonzero(stated.diagonal() > 0)
        """Those that have noise at all. A variance of zero is structure, and stays."""
        if not len(self.channels):
            raise InputError(
                "Q is zero, so there is no process noise to tune. Give Q = 1, or --process-noise 1."
            )
        deviations = np.sqrt(stated.diagonal()[self.channels])
        values, vectors = np.linalg.eigh(
            stated[np.ix_(self.channels, self.channels)] / np.outer(deviations, deviations)
        )
        self._root = np.zeros((len(stated), len(self.channels)))
        self._root[self.channels] = (
            deviations[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        )
        blocks = [self._effect(column[:, None]) for column in self._root.T]
        self._columns = np.hstack(blocks)
        self._owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])

    def _effect(self, column: Floats) -> Floats:
        model = self.model
        if model.stepped_noise is None:
            return column if model.G is None else model.G @ column
        Q = model.stepped_noise(column @ column.T)
        root = square_root(Q)
        shares = np.abs(root) / np.sqrt(np.maximum(Q.diagonal(), 1e-300))[:, None]
        return root[:, shares.max(axis=0) > _NEGLIGIBLE]

    def stated_Q(self, factors: Floats) -> Floats:
        return symmetric((self._root * factors) @ self._root.T)

    def Q(self, factors: Floats) -> Floats:
        return symmetric((self._columns * factors[self._owners]) @ self._columns.T)

    def along_channels(self, matrix: Floats) -> Floats:
        """tr(Lⱼᵀ matrix Lⱼ) for each channel."""
        each = (self._columns * (matrix @ self._columns)).sum(axis=0)
        return np.bincount(self._owners, each, len(self.channels)).astype(float)

    def tuned(self, factors: Floats, R: Floats) -> Model:
        model = self.model
        if model.stepped_noise is None:
            return model.replace(G=model.G, Q=self.stated_Q(factors), R=R)
        return model.replace(Q=self.Q(factors), R=R)
