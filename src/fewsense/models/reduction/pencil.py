"""The poles of a sparse E x' = A x + W w, and a factor of its Gramian, by solving with A − sE alone.

The factor is that of the low-rank ADI iteration (Li and White, SIAM J. Matrix Anal. Appl. 24, 2002). Each
shift s gives a block Z = √(2 Re s) V, where V = (A − sE)⁻¹ W, and leaves W ← W + 2 Re(s) E V.
The Gramian is Σ Z Zᴴ once nothing of W is left.

A discrete plant has the Gramian of the continuous one with A − E, A + E and √2 W.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.models.reduction.sparse_model import Sparse, SparseModel

# Shifts this far apart leave 0.05% of the variance of any mode that does not oscillate.
_SHIFT_RATIO = 3.0
# The iteration ends when this share of each column of W is left, or is given up after so many more shifts.
_LEFT, _MOST_MORE_SHIFTS = 0.03, 60
_SLOW_POLES = 12
LASTING = 1e-9
"""A mode that decays by less than this share a step does not decay."""


class Pencil:
    def __init__(self, model: SparseModel) -> None:
        A, E = model.A, model.E
        self._A, self._E, self._gain = (A, E, 1.0) if model.continuous else (A - E, A + E, math.sqrt(2))
        self._step = model.dt if model.continuous else 2.0
        self._random = np.random.default_rng(0)
        self._mass = factored(self._E)
        poles = self._slow_poles()
        lasting = poles.real * self._step > -LASTING
        self.lasting = int(lasting.sum())
        """How many modes do not decay."""
        if lasting.all():
            raise InputError(
                f"more than {_SLOW_POLES - 1} modes do not decay, which is too many to --reduce. {_CHECK}"
            )
        slowest = float(np.abs(poles[~lasting]).min())
        # With every pole moved left by the leak there is a Gramian, in which the lasting modes stand out.
        leak = max(2 * poles.real.max(), slowest / 10) if self.lasting else 0.0
        self._A = self._A - leak * self._E
        low, high = float(np.abs(poles - leak).min()), self._fastest()
        count = 2 + math.ceil(math.log(max(high / low, 1), _SHIFT_RATIO))
        self._shifts: list[complex] = np.geomspace(max(high, low), low, count).tolist()

    def blocks(self, W: Floats) -> Iterator[Floats]:
        """Real blocks Z. While much is left, its poles become further shifts."""
        left, used, real = self._gain * W, 0, len(self._shifts)
        sizes = np.linalg.norm(self._mass.solve(left), axis=0)
        while True:
            for shift in self._shifts[used:]:
                V = factored(self._A - shift * self._E, _UNSTABLE).solve(left.astype(type(shift)))
                used += 1
                if isinstance(
                    shift, complex
                ):  # with its conjugate, in real numbers (Benner, Kürschner and Saak)
                    slope = shift.real / shift.imag
                    V, other = V.real + slope * V.imag, V.imag * math.hypot(slope, 1)
                    yield 2 * math.sqrt(shift.real) * other
                weight = 2 * shift.real * (1 + isinstance(shift, complex))
                yield math.sqrt(weight) * V
                left = left + weight * (self._E @ V)
            rest = self._mass.solve(left)
            share = float((np.linalg.norm(rest, axis=0) / np.where(sizes > 0, sizes, 1)).max())
            if share <= _LEFT:
                return
            if used >= real + _MOST_MORE_SHIFTS or not share < 1e6:
                raise InputError(_UNSTABLE if not share < 2 else _RINGING)
            self._shifts += self._poles_of(rest)

    def _moved(self, x: Floats) -> Floats:
        return np.asarray(self._mass.solve(self._A @ x))

    def _poles_of(self, rest: Floats) -> list[complex]:
        """The plant's mirrored poles on the strongest directions of `rest`, and on where they move."""
        strongest = np.linalg.svd(rest, full_matrices=False)[0][:, :2]
        basis = np.linalg.qr(np.hstack([strongest, self._moved(strongest)]))[0]
        poles = np.linalg.eigvals(basis.T @ self._moved(basis)).astype(complex).tolist()
        shifts = [
            complex(max(abs(pole.real), 1e-3 * abs(pole)), pole.imag) for pole in poles if pole.imag >= 0
        ]
        return [shift if shift.imag > 1e-3 * shift.real else shift.real for shift in shifts]

    def _slow_poles(self) -> Any:
        near, n = 1e-7 / self._step, self._A.shape[0]
        solver = factored(self._A - near * self._E, _UNSTABLE)
        inverse = LinearOperator((n, n), lambda x: solver.solve(self._E @ x), dtype=float)
        start = self._random.standard_normal(n)
        try:
            values = eigs(inverse, _SLOW_POLES, v0=start, tol=1e-6, maxiter=50, return_eigenvectors=False)
        except ArpackNoConvergence as partial:  # poles that crowd together, as those of a flow do
            values = np.append(partial.eigenvalues, -_power(inverse.matvec, start))
        return near + 1 / values

    def _fastest(self) -> float:
        return _power(self._moved, self._random.standard_normal(self._A.shape[0]))


_CHECK = "Check the sign of A, and give --continuous if it is continuous-time."
_UNSTABLE = f"--reduce keeps modes that grow slowly, but this plant has one that grows fast. {_CHECK}"
_RINGING = (
    "the noise or an input drives too many lightly damped modes for --reduce. Give a G that reaches fewer, "
    "or reduce it by its modes, and add the variance of those that are dropped to R."
)
_SINGULAR = (
    "E is singular, so some equations are constraints and not dynamics. "
    "Eliminate the constrained states, and give the system that remains."
)


def factored(matrix: Sparse, if_singular: str = _SINGULAR) -> Any:
    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        raise InputError(if_singular) from None


def _power(apply: Any, x: Floats) -> float:
    """About the largest size of an eigenvalue."""
    for _ in range(20):
        x = apply(x / np.linalg.norm(x))
    return float(np.linalg.norm(x))
