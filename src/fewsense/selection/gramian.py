"""Observability Gramians, W = Σₜ (Aᵗ)ᵀCᵀC Aᵗ, held as square roots.

W is never formed, let alone inverted: its condition number is the square of its factor's. Whitening maps
the numerically observable subspace to coordinates in which W = I.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError
from fewsense.models.model import Model

# Directions seen more faintly than this, relative to the clearest, drown in the factor's rounding.
_FAINTEST = 1e-12
_LARGEST_GROWTH = 1e100
_CHUNK_FLOATS = 500_000


def factor(A: Floats, rows: Floats, horizon: int) -> Floats:
    """F with FᵀF = Σ_{t<horizon} (Aᵗ)ᵀ rowsᵀ rows Aᵗ, in log T steps of QR. `rows` may be a stack."""
    first = total = shortened(rows)
    power = A
    for bit in bin(horizon)[3:]:
        total = shortened(np.concatenate([total, total @ power], axis=-2))
        power = power @ power
        if bit == "1":
            total = shortened(np.concatenate([first, total @ A], axis=-2))
            power = power @ A
    return total


def shortened(rows: Floats) -> Floats:
    """At most n rows with the same Gram matrix."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[-2] > rows.shape[-1] else rows


def spectral_radius(A: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def checked_horizon(A: Floats, horizon: int | None) -> int:
    """The horizon given, or n; either must keep an unstable plant's powers within floating point."""
    radius = spectral_radius(A)
    longest = max(1, int(math.log(_LARGEST_GROWTH) / math.log(radius))) if radius > 1 + 1e-12 else math.inf
    if horizon is None:
        return int(min(len(A), longest))
    if horizon > longest:
        raise InputError(
            f"--horizon {horizon} is too long: the plant grows {radius:.4g}-fold a step, which overflows. "
            f"Give {longest} at most."
        )
    return horizon


class Gramian:
    """The Gramian of all sensors, against which any weighted set is measured."""

    def __init__(self, model: Model, horizon: int, *, whitened: bool) -> None:
        self.A, self.horizon, self.whitened = model.A, horizon, whitened
        self.C = model.C / np.sqrt(model.variances)[:, None] if whitened else model.C
        self.factor = factor(self.A, self.C, horizon)
        # Equal column norms make the rank independent of the states' units.
        scale = np.linalg.norm(self.factor, axis=0)
        if not np.isfinite(scale).all():
            raise InputError(f"the Gramian over {horizon} steps overflows. Give a shorter --horizon.")
        if not scale.any():
            raise InputError("C is all zeros, so no sensor sees anything. Check C.")
        scale[scale == 0] = 1.0
        _, strengths, directions = np.linalg.svd(self.factor / scale, full_matrices=False)
        self.rank = int((strengths > _FAINTEST * strengths[0]).sum())
        self.whitener: Floats = directions[: self.rank].T / strengths[: self.rank] / scale[:, None]
        """Z of shape (n, rank), with ZᵀWZ = I."""
        self._seen = directions[: self.rank].T * scale[:, None]
        self.rounding = float(1e-10 + 1e-15 * strengths[0] / strengths[self.rank - 1])
        """About how far rounding may move a computed ε."""

    @cached_property
    def observable(self) -> Floats:
        """An orthonormal basis of the range of W."""
        return np.eye(self.rank) if self.rank == len(self.A) else np.linalg.qr(self._seen)[0]

    def root(self, indices: Indices, weights: Floats) -> Floats:
        """A factor of the whitened G = Σ weightᵢ² Wᵢ."""
        return factor(self.A, self.C[indices] * weights[:, None], self.horizon) @ self.whitener

    def spectrum(self, indices: Indices, weights: Floats) -> Floats:
        """The eigenvalues of the whitened G, rising."""
        values = np.linalg.svd(self.root(indices, weights), compute_uv=False)[::-1] ** 2
        return np.concatenate([np.zeros(self.rank - len(values)), values])

    def epsilon(self, indices: Indices, weights: Floats) -> float:
        """The least ε with (1−ε)W ⪯ G ⪯ (1+ε)W."""
        return float(np.abs(self.spectrum(indices, weights) - 1).max())

    @cached_property
    def shares(self) -> "Shares":
        """Each sensor's whitened Gramian. Together they add up to I."""
        return Shares(self.A, self.C, self.horizon, self.whitener)


class Shares:
    """The sensors' own Gramians Mₖ = ZᵀWₖZ in a basis Z, for any number of sensors.

    With C = UF from a QR, sensor k's block is Σⱼ Uₖⱼ Ψⱼ, where Ψⱼ stacks Fⱼ AᵗZ over time. So Ψ, whose size
    does not depend on m, and one row of U give any Mₖ.
    """

    def __init__(self, A: Floats, C: Floats, horizon: int, basis: Floats) -> None:
        self._U: Floats
        self._U, rows = np.linalg.qr(C) if len(C) > len(A) else (np.eye(len(C)), C)
        self._U[~C.any(axis=1)] = 0.0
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
        products: Floats = np.einsum("ij,ij->i", self._U @ form, self._U)
        return products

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
        return np.concatenate([np.abs(np.linalg.eigvalsh(grams)[:, -1]) for grams in self.small_grams()])


def _without_repetition(history: Floats) -> Floats:
    """Fewer rows with the same Gram matrix. At most n are left, since Aⁿ is a sum of lower powers."""
    energies, mixtures = np.linalg.eigh(history @ history.T)
    kept: Floats = mixtures[:, energies > 2e-15 * energies[-1]].T @ history
    return kept
