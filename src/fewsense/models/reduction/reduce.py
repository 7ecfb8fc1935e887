"""Keep the strongest directions of a projected plant, and count the rest as the sensors' noise.

Modes that do not decay are parted from the others and kept whole. Of the rest, with the covariance Σ, the
strongest components U are kept. F = Uᵀ A U, and Q = Uᵀ Σ U − F Uᵀ Σ U Fᵀ gives them their true spread. What a
sensor reads beyond them is added to its R. What an input does beyond them is added to D, so that a lasting
input has its true effect.
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import block_diag, schur, solve_sylvester

from fewsense.arrays import Floats, doublings, row_variances, square_root, symmetric
from fewsense.errors import InputError, notice
from fewsense.models import checks
from fewsense.models.reduction.pencil import LASTING
from fewsense.models.reduction.projection import LARGEST, Projection
from fewsense.models.reduction.sparse_model import SparseModel

# `auto` takes the fewest states, up to the most, that leave so little: of the noise, as a share of the
# sensors' own variance, and of any input's step response, as a share of its largest.
_SMALL_NOISE, _SMALL_MISS, _MOST_AUTO = 0.05, 0.01, 60
_REPLACED = (*"ABCDGQ", "offset", "x0", "P0", "x_op", "dx_op", "states")


def reduced_fields(fields: Mapping[str, Any], mass: Any, continuous: bool, size: Any) -> dict[str, Any]:
    """The keys of a discrete model with `size` states, or as many as it takes for "auto"."""
    if size != "auto" and not (isinstance(size, Integral) and 1 <= int(size) <= LARGEST):
        raise InputError(f"--reduce is {size}, but must be auto, or a number of states from 1 to {LARGEST}.")
    large = SparseModel(fields, mass, continuous)
    m, projection = large.C.shape[0], Projection(large)
    by_C = f"C has {m:,} rows"
    if "R" not in fields:
        notice("The model has no R, so the sensor noise is the identity. Give R or --measurement-noise.")
    if "P0" in fields:
        notice("P0 is not kept by --reduce. The filter starts from the plant's own long-run spread.")
    R = checks.covariance("R", fields.get("R", 1), m, by_C, definite=True)
    own = R if R.ndim == 1 else R.diagonal()

    plant = _Parted(projection, large.C @ projection.V)
    count = plant.enough(own) if size == "auto" else plant.stable_among(int(size))
    A, pushes, Q, beyond, miss = *plant.reduced(count), plant.miss(count)
    kept = plant.kept(count)
    dropped = (
        plant.dropped(count)
        if projection.whole
        else projection.unexplained(projection.V @ np.linalg.qr(kept)[0])
    )
    _mention(large.n, len(A), float(dropped.mean()), float(own.mean()), miss)

    p = pushes.shape[1] - 1
    D = (
        checks.matrix("D", fields["D"], m, p or None, by_C)
        if checks.numbers("D", fields.get("D", 0)).any()
        else np.zeros((m, p))
    )
    u_op = checks.vector("u_op", fields.get("u_op", 0), p, f"B has {p} columns") if p else np.zeros(0)
    offset = checks.vector("offset", fields.get("offset", 0), m, by_C) + large.C @ large.x_op
    small = {
        "A": A,
        "C": plant.C @ kept,
        "Q": Q,
        "R": R + (dropped if R.ndim == 1 else np.diag(dropped)),
        "offset": offset + beyond @ np.append(-u_op, 1),
        "dx_op": pushes[:, p],
        "x0": np.linalg.lstsq(kept, projection.V.T @ large.x0)[0],
        "states": [f"z{at}" for at in range(len(A))],
    }
    if D.size:
        small |= {"B": pushes[:, :p], "D": D + beyond[:, :p]} if p else {"D": D}
    return {key: value for key, value in fields.items() if key not in _REPLACED} | small


class _Parted:
    """In coordinates where the lasting modes come first, and the stable ones follow, strongest first."""

    def __init__(self, plant: Projection, C: Floats) -> None:
        form, basis, self._lasting = schur(plant.A, sort=lambda re, im: np.hypot(re, im) > 1 - LASTING)
        k, self.C = self._lasting, C
        if 0 < k < len(form):  # T₁₁ X − X T₂₂ = −T₁₂ leaves each part to move on its own
            basis[:, k:] += basis[:, :k] @ solve_sylvester(form[:k, :k], -form[k:, k:], -form[:k, k:])
        inverse, F = np.linalg.inv(basis), form[k:, k:]
        spread, driven = _gramian(F, inverse[k:] @ plant.Q @ inverse[k:].T), (inverse @ plant.pushes)[k:]
        # Inputs have no known size, so together they count as much as the noise.
        each = [_gramian(F, np.outer(push, push)) for push in driven.T if push.any()]
        weight = spread / (spread.trace() or 1) + sum(W / W.trace() / len(each) for W in each)
        turn = block_diag(np.eye(k), np.linalg.eigh(weight)[1][:, ::-1])
        self._basis, inverse = basis @ turn, turn.T @ inverse
        self._A, self._Q = turn.T @ block_diag(form[:k, :k], F) @ turn, inverse @ plant.Q @ inverse.T
        self._pushes, self._spread = inverse @ plant.pushes, turn[k:].T @ spread @ turn[k:]
        self._settled = np.linalg.solve(np.eye(len(F)) - self._A[k:, k:], self._pushes[k:])
        self._seen = self._basis.T @ (C.T @ C) @ self._basis / len(C)

    def stable_among(self, size: int) -> int:
        if size < self._lasting:
            raise InputError(
                f"{self._lasting} modes do not decay, and must be kept. Give --reduce more than that."
            )
        return min(size, len(self._A))

    def enough(self, variances: Floats) -> int:
        most = self.stable_among(max(_MOST_AUTO, self._lasting))
        for count in range(min(self._lasting + 1, most), most):
            noise = np.vdot(self._seen[count:, count:], self._spread[count:, count:])
            if noise <= _SMALL_NOISE * variances.mean() and self.miss(count) <= _SMALL_MISS:
                return count
        return most

    def kept(self, count: int) -> Floats:
        return np.asarray(self._basis[:, :count])

    def dropped(self, count: int) -> Floats:
        """Each sensor's variance beyond the first `count` states."""
        return row_variances(
            self.C, self._basis[:, count:] @ self._spread[count:, count:] @ self._basis[:, count:].T
        )

    def reduced(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """A, the pushes, Q, and what each push adds to each sensor beyond the states that are kept."""
        k, F, spread = self._lasting, self._A[:count, :count], self._spread[:count, :count]
        Q = self._Q[:count, :count].copy()
        Q[k:, k:] = (spread - F @ spread @ F.T)[k:, k:]
        root = square_root(
            symmetric(Q)
        )  # directions kept for an input's sake can leave it a little indefinite
        beyond = self.C @ (self._basis[:, count:] @ self._settled[count - k :])
        return F, self._kept_pushes(count), root @ root.T, beyond

    def _kept_pushes(self, count: int) -> Floats:
        k = self._lasting
        settled = self._settled[: count - k]
        return np.vstack([self._pushes[:k], settled - self._A[k:count, k:count] @ settled])

    def miss(self, count: int) -> float:
        """The sensors' largest RMS error after a step of one input, as a share of its largest effect."""
        k, settled = self._lasting, self._settled[:, self._settled.any(axis=0)]
        if not settled.size:
            return 0.0
        seen, A, F = self._seen[k:, k:], self._A[k:, k:], self._A[k:count, k:count]
        errors, effects = [], []
        for _ in range(40):
            gap, effect = A @ settled, settled - A @ settled
            gap[: count - k] -= F @ settled[: count - k]
            errors.append(row_variances(gap.T, seen))
            effects.append(row_variances(effect.T, seen))
            if np.abs(A).max() < 1e-3:
                break
            A, F = A @ A, F @ F
        return float(np.sqrt(np.max(errors, axis=0) / np.maximum(np.max(effects, axis=0), 1e-300)).max())


def _gramian(A: Floats, Q: Floats) -> Floats:
    """Σ Aᵏ Q Aᵏᵀ for a stable A."""
    return next(
        symmetric(total) for power, total in doublings(A, Q) if not np.abs(power).max(initial=0) > 1e-8
    )


def _mention(before: int, after: int, dropped: float, own: float, miss: float) -> None:
    text = (
        f"Reduced {before:,} states to {after}. What is dropped counts as sensor noise: "
        f"{dropped**0.5:.3g} RMS, beside their own {own**0.5:.3g}."
    )
    if miss > 2 * _SMALL_MISS:
        text += f" After a step of an input, estimates are for a while off by up to {miss:.0%} of its effect."
    if miss > 2 * _SMALL_MISS or dropped > own:
        text += " More states would lessen that."
    notice(text)
