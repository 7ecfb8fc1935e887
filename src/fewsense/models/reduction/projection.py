"""A large plant on an orthonormal basis V of a few hundred directions, stepped exactly: x ≈ V z.

V spans the Gramians of the noise and of each input. Noise with many channels is stood in for by a few random
mixtures of them, whose Gramian is its own on average.
"""

from collections.abc import Iterable

import numpy as np

from fewsense.arrays import Floats, shortened
from fewsense.errors import InputError
from fewsense.models.discretise import discretise, remove_mass
from fewsense.models.reduction.pencil import LASTING, Pencil, factored
from fewsense.models.reduction.sparse_model import SparseModel

LARGEST = 320
"""The most directions. A plant with no more states than that is taken whole."""
_PROBES, _SPARE = 32, 96
# Directions weaker than this, beside the strongest, are rounding.
_FAINTEST = 1e-7


class Projection:
    """z ← A z + `pushes` [u; 1] + w, with w ~ N(0, Q)."""

    def __init__(self, model: SparseModel) -> None:
        self._model, self._random = model, np.random.default_rng(0)
        self._pencil = Pencil(model) if model.n > LARGEST else None
        self.V = np.eye(model.n) if self._pencil is None else self._basis(self._pencil)
        self._step()
        # On its weakest directions a projection can have growing modes that the plant has not.
        while self._pencil and (np.abs(np.linalg.eigvals(self.A)) > 1 - LASTING).sum() > self._pencil.lasting:
            if self.V.shape[1] < 4:
                raise InputError("--reduce found no stable model of this plant. Check A and E.")
            self.V = self.V[:, : 3 * self.V.shape[1] // 4]
            self._step()

    def _step(self) -> None:
        """The equations are weighed by V if E is symmetric, which keeps a stable diffusion stable."""
        model, V, E = self._model, self.V, self._model.E
        symmetric = abs(E - E.T).max() <= 1e-12 * abs(E).max() and E.diagonal().min() > 0
        weights = V if symmetric else factored(E).solve(V, "T")
        moves = np.hstack([weights.T @ model.pushes, shortened(model.noise.T @ weights).T])
        self.A, moves = remove_mass(weights.T @ (E @ V), weights.T @ (model.A @ V), moves)
        self.pushes, noise = np.hsplit(moves, [model.pushes.shape[1]])
        self.Q: Floats = noise @ noise.T
        if model.continuous:
            self.A, self.pushes, self.Q = discretise(self.A, self.pushes, self.Q, model.dt)

    @property
    def whole(self) -> bool:
        """Whether V holds all that the noise moves, so that nothing need be measured on the large plant."""
        return self._pencil is None or self._model.noise.shape[1] <= _PROBES

    def unexplained(self, kept: Floats) -> Floats:
        """Each sensor's variance outside the orthonormal columns `kept`, measured with fresh probes."""
        assert self._pencil is not None
        variances = np.zeros(self._model.C.shape[0])
        for Z in self._pencil.blocks(self._probes(2 * _PROBES)):
            variances += np.square(self._model.C @ (Z - kept @ (kept.T @ Z))).sum(axis=1)
        return variances

    def _probes(self, count: int) -> Floats:
        noise = self._model.noise
        if noise.shape[1] <= count:
            return np.asarray(noise.toarray())
        return np.asarray(noise @ self._random.choice([-1.0, 1.0], (noise.shape[1], count)) / count**0.5)

    def _basis(self, pencil: Pencil) -> Floats:
        """Inputs have no known size, so each is scaled to push as hard as the noise does."""
        probes, pushes = self._probes(_PROBES), self._model.pushes
        pushes = pushes[:, pushes.any(axis=0)]
        pushes = pushes * (np.linalg.norm(probes) / np.linalg.norm(pushes, axis=0))
        strongest = _strongest(pencil.blocks(np.hstack([probes, pushes])), len(probes))
        strongest /= np.linalg.norm(strongest, axis=0)
        return np.asarray(strongest @ np.linalg.inv(np.linalg.cholesky(strongest.T @ strongest)).T)


def _strongest(blocks: Iterable[Floats], n: int) -> Floats:
    """Orthogonal columns, strongest first, with about the same Z Zᵀ. It works in place, to save memory."""
    held, count = np.empty((n, LARGEST + _SPARE), order="F"), 0

    def squeezed(Z: Floats) -> int:
        values, vectors = np.linalg.eigh(Z.T @ Z)
        turn = vectors[:, values > _FAINTEST**2 * values[-1]][:, ::-1][:, :LARGEST].copy()
        for rows in np.array_split(Z, 16):
            rows[:, : turn.shape[1]] = rows @ turn
        return int(turn.shape[1])

    for block in blocks:
        for column in block.T:
            count = squeezed(held) if count == held.shape[1] else count
            held[:, count], count = column, count + 1
    return held[:, : squeezed(held[:, :count])]
