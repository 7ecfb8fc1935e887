"""Observability Gramians, W = Σₜ (Aᵗ)ᵀCᵀC Aᵗ, held as square roots.

W is never formed, let alone inverted: its condition number is the square of its factor's. Whitening maps
the numerically observable subspace to coordinates in which W = I.
"""

import math
from functools import cached_property, partial

import numpy as np

from fewsense.arrays import Floats, Indices, shortened
from fewsense.errors import InputError
from fewsense.models.model import Model
from fewsense.selection.analysis.shares import Shares

# Directions seen more faintly than this, relative to the clearest, drown in the factor's rounding.
_FAINTEST = 1e-12
_LARGEST_GROWTH = 1e100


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


def state_clarity(A: Floats, rows: Floats, radius: float) -> Floats:
    """√Wⱼⱼ over n steps, with A scaled down to no growth. Scaling by it takes out the states' units."""
    clarity: Floats = np.linalg.norm(factor(A / max(radius, 1.0), rows, len(A)), axis=0)
    shown = clarity >= 1e-100
    clarity[~shown] = clarity[shown].min() if shown.any() else 1.0
    return clarity


def _graded(A: Floats, C: Floats, horizon: int) -> tuple[Floats, Floats] | None:
    """A basis that sorts the modes by their growth, and A in it; None if growth is mild.

    There, a slow mode's column of the factor is computed from slower modes alone, so the rounding of the
    fast ones cannot bury it, however long the horizon. Against exact arithmetic, the spectrum stays right to
    10⁻⁷ where cond(W) is past 10¹⁵.
    """
    radius = spectral_radius(A)
    decades = horizon * math.log10(max(radius, 1.0))
    if decades < 4:
        return None
    from scipy.linalg import schur

    clarity = state_clarity(A, C, radius)
    form, basis = schur(A * clarity[:, None] / clarity)
    size = len(A)
    for decade in np.arange(decades - 2, 1, -2):
        slow = partial(_within, 10 ** (decade / horizon))
        try:
            block, turn, slower = schur(form[:size, :size], sort=slow)
        except np.linalg.LinAlgError:  # eigenvalues too close to part; the next edge will do
            continue
        form[:size, :size], form[:size, size:] = block, turn.T @ form[:size, size:]
        basis[:, :size], size = basis[:, :size] @ turn, slower
        if size < 2:
            break
    return basis / clarity[:, None], form


def _within(edge: float, real: float, imaginary: float) -> bool:
    return math.hypot(real, imaginary) < edge


class Gramian:
    """The Gramian of all sensors, against which any weighted set is measured."""

    def __init__(self, model: Model, horizon: int, *, whitened: bool) -> None:
        self.A, self.horizon, self.whitened = model.A, horizon, whitened
        self.C = model.C / np.sqrt(model.variances)[:, None] if whitened else model.C
        if not self.C.any():
            raise InputError("C is all zeros, so no sensor sees anything. Check C.")
        rows = shortened(self.C)
        graded = _graded(self.A, rows, horizon)
        self._basis, self._A = graded or (np.eye(model.n), self.A)
        rows = rows @ self._basis
        with np.errstate(all="ignore"):
            root = factor(self._A, rows, horizon)
            # Equal column norms make the rank independent of the states' units. After grading, a column may
            # be all rounding, so there each is held against what the best sensor could have seen of it.
            seen = root if graded is None else factor(self._A, np.eye(model.n) * np.abs(rows).max(), horizon)
            scale = np.linalg.norm(seen, axis=0)
        if not np.isfinite(scale).all():
            raise InputError(f"the Gramian over {horizon} steps overflows. Give a shorter --horizon.")
        scale[scale == 0] = 1.0
        _, strengths, directions = np.linalg.svd(root / scale)
        self.rank = rank = int((strengths > _FAINTEST * strengths[0]).sum())
        self._whitener = directions[:rank].T / strengths[:rank] / scale[:, None]
        self._null = self._basis @ (directions[rank:] / scale).T
        self.rounding = float(1e-10 + 1e-15 * strengths[0] / strengths[rank - 1])
        """About how far rounding may move a computed ε."""

    @cached_property
    def inverse_root(self) -> Floats:
        """Z of shape (n, rank), with ZᵀWZ = I, and ZZᵀ the pseudo-inverse of W."""
        whitener, null = self._basis @ self._whitener, np.linalg.qr(self._null)[0]
        root: Floats = whitener - null @ (null.T @ whitener)
        return root

    def whitened_factor(self, rows: Floats) -> Floats:
        """A factor of the Gramian of these rows of measurement, or of a stack of such, where W is I."""
        root: Floats = factor(self._A, rows @ self._basis, self.horizon) @ self._whitener
        return root

    def root(self, indices: Indices, weights: Floats) -> Floats:
        """A factor of the whitened G = Σ weightᵢ² Wᵢ."""
        return self.whitened_factor(self.C[indices] * weights[:, None])

    def spectrum(self, indices: Indices, weights: Floats) -> Floats:
        """The eigenvalues of the whitened G, rising."""
        if len(indices) == len(self.C) and (weights == 1).all():
            return np.ones(self.rank)
        values = np.linalg.svd(self.root(indices, weights), compute_uv=False)[::-1] ** 2
        return np.concatenate([np.zeros(self.rank - len(values)), values])

    def epsilon(self, indices: Indices, weights: Floats) -> float:
        """The least ε with (1−ε)W ⪯ G ⪯ (1+ε)W."""
        return float(np.abs(self.spectrum(indices, weights) - 1).max())

    @cached_property
    def shares(self) -> Shares:
        """Each sensor's whitened Gramian. Together they add up to I."""
        return Shares(self._A, self.C @ self._basis, self.horizon, self._whitener)

    @cached_property
    def raw_shares(self) -> Shares:
        """Each sensor's Gramian Wₖ as it is."""
        return Shares(self.A, self.C, self.horizon, np.eye(len(self.A)))
