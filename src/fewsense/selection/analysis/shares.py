"""Every sensor's own Gramian, for any number of sensors, without storing one matrix each."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fewsense.arrays import Floats, Indices, shortened

_CHUNK_FLOATS = 100_000


class Shares:
    """The Gramians Mₖ = ZᵀWₖZ in a basis Z.

    With C = UF from a QR, sensor k's block is Σⱼ Uₖⱼ Ψⱼ, where Ψⱼ stacks Fⱼ AᵗZ over time. So Ψ, whose size
    does not depend on m, and one row of U give any Mₖ.
    """

    def __init__(self, A: Floats, C: Floats, horizon: int, basis: Floats) -> None:
        self._U, rows = _orthonormal_split(C)
        self.size = basis.shape[1]
        history = np.empty((0, len(rows) * self.size))
        remaining = horizon
        while remaining and rows.any():
            steps = np.empty((min(remaining, max(32, len(history))), history.shape[1]))
            for step in steps:
                step[:] = (rows @ basis).ravel()
                rows = rows @ A
            history = _without_repetition(np.vstack([history, steps]))
            remaining -= len(steps)
        self._psi = np.ascontiguousarray(history.reshape(len(history), len(rows), -1).transpose(1, 0, 2))
        self.cost = 4.0 * self._psi.size
        """Floating-point operations for one pass over Ψ."""

    def blocks(self, indices: Indices | slice) -> Floats:
        """Bₖ with BₖᵀBₖ = Mₖ, stacked on the first axis."""
        blocks: Floats = np.tensordot(self._U[indices], self._psi, axes=1)
        return blocks

    def matrices(self, indices: Indices) -> Floats:
        blocks = self.blocks(indices)
        return blocks.transpose(0, 2, 1) @ blocks

    def products(self, S: Floats) -> Floats:
        """tr(Mₖ S) for every sensor, at the cost of one quadratic form each."""
        flat = self._psi.reshape(len(self._psi), -1)
        form = (self._psi.reshape(-1, self.size) @ S).reshape(flat.shape) @ flat.T
        return np.concatenate([np.einsum("ij,ij->i", U @ form, U) for U in chunks(self._U)])

    @cached_property
    def traces(self) -> Floats:
        return np.maximum(self.products(np.eye(self.size)), 0.0)

    def small_grams(self) -> Iterator[Floats]:
        """For the sensors in chunks, the smaller of BₖᵀBₖ and BₖBₖᵀ. Both have Mₖ's nonzero eigenvalues."""
        chunk = max(16, _CHUNK_FLOATS // self._psi[0].size)
        for start in range(0, len(self._U), chunk):
            blocks = self.blocks(slice(start, start + chunk))
            flipped = blocks.transpose(0, 2, 1)
            yield blocks @ flipped if blocks.shape[1] < self.size else flipped @ blocks

    def largest_eigenvalues(self) -> Floats:
        return np.concatenate([_largest_eigenvalues(grams) for grams in self.small_grams()])


def chunks(rows: Floats) -> list[Floats]:
    """Pieces that fit the cache, which for many sensors is several times faster than one product."""
    return np.array_split(rows, 1 + rows.size // _CHUNK_FLOATS)


def _orthonormal_split(C: Floats) -> tuple[Floats, Floats]:
    """U and F with C = UF, where F has n rows at most and U has orthonormal columns."""
    if len(C) <= C.shape[1]:
        return np.eye(len(C)), C
    upper = shortened(C)
    lengths = np.linalg.norm(upper, axis=0)
    if lengths.all() and np.linalg.cond(upper / lengths) < 1e3:
        return C @ np.linalg.inv(upper), upper
    U, upper = np.linalg.qr(C)
    U[~C.any(axis=1)] = 0.0
    return U, upper


def _largest_eigenvalues(grams: Floats) -> Floats:
    """For a stack of semidefinite matrices. Squaring isolates the top eigenvector in half LAPACK's time."""
    sizes = np.einsum("kii->k", grams)
    power = grams / np.where(sizes > 0, sizes, 1.0)[:, None, None]
    for _ in range(6):
        power = power @ power
    with np.errstate(all="ignore"):
        power /= np.einsum("kii->k", power)[:, None, None]
        power = power @ power
        purity = np.einsum("kii->k", power)
        values: Floats = np.einsum("kij,kij->k", power, grams) / purity
    # Where a second eigenvalue is close, it still shows, and LAPACK has to part them.
    close = ~(purity > 1 - 1e-6)
    values[close] = np.abs(np.linalg.eigvalsh(grams[close])[:, -1])
    return values


def _without_repetition(history: Floats) -> Floats:
    """Fewer rows with the same Gram matrix. At most n are left, since Aⁿ is a sum of lower powers."""
    energies, mixtures = np.linalg.eigh(history @ history.T)
    kept: Floats = mixtures[:, energies > 2e-15 * energies[-1]].T @ history
    return kept
