"""Recursive least squares: the batch estimate of the first state, carried to the present step.

The recursion stays in the present step's coordinates and never inverts A or a Gramian, so it neither
overflows when A is unstable nor fails when A is singular.
"""

from dataclasses import dataclass, replace

import numpy as np

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.estimators.base import Estimate, Estimator, Spread
from fewsense.estimators.updates import solve_stacked
from fewsense.models.model import Model

# A direction seen more faintly than this is rounding, as with numpy.linalg.lstsq's rcond.
_FAINT = 1e-10
# Forgetting may inflate a direction by this factor and no more. Its square is the error that this costs.
_WIND_UP = 1e5
_LONGEST_CARRY = 1000


@dataclass(frozen=True, slots=True)
class Fit:
    """What the readings so far leave open: x = x̂ + known a + unseen b, where a ~ N(0, I) and b is free."""

    known: Floats
    unseen: Floats
    """Aᵏ times an orthonormal basis of the first states that no reading has touched yet."""
    power: Floats
    """Aᵏ on the scale of `unseen`, to tell what in it is rounding."""
    ceiling: float


class LeastSquares(Estimator):
    """x̂[k] = Aᵏ G⁻¹ Ōᵀ ȳ, where a reading of age j has the weight `forgetting`ʲ.

    As in the paper, the estimate uses neither Q nor R, so Π matters. Until G has full rank it is the
    solution nearest to x0. `std` is the estimate's true error under Q and R, not the fit's own G⁻¹.
    """

    def __init__(self, model: Model, forgetting: float = 1.0) -> None:
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting is {forgetting}, but must be above 0 and at most 1.")
        super().__init__(model)
        self.forgetting = forgetting
        self._process_root = Spread(model.Q).root
        self._noise_root = np.linalg.cholesky(model.noise) if model.correlated else np.sqrt(model.noise)

    def predict(self, estimate: Estimate, u: Floats | None = None) -> Estimate:
        A, fit = self.model.A, self._fit(estimate)
        known = A @ fit.known / np.sqrt(self.forgetting)
        if np.linalg.norm(known) > fit.ceiling:
            directions, sizes, _ = np.linalg.svd(known, full_matrices=False)
            known = directions * np.minimum(sizes, fit.ceiling)
        known[np.abs(known) < 1e-150] = 0  # subnormal numbers are slow
        unseen, power = fit.unseen, fit.power
        if unseen.size:
            unseen, power = A @ unseen, A @ power
            growth = max(1.0, float(np.abs(power).max()))
            unseen, power = unseen / growth, power / growth
            if np.abs(unseen).max() < _FAINT**2:
                unseen = unseen[:, :0]

        x = self._mean_ahead(estimate.x, u)
        spread = Spread(root=_triangular(A @ estimate.spread.root, self._process_root))
        if spread.std.max() > self._std_limit:
            x, P = self._saturate(estimate.x, x, spread.P)
            spread = Spread(P)
        spread.memory = Fit(known, unseen, power, fit.ceiling)
        return Estimate(x, spread)

    def skip(self, estimate: Estimate, steps: int, u: Floats | None = None) -> Estimate:
        """The fit is carried across a short gap. After a long one it starts afresh."""
        if steps > _LONGEST_CARRY:
            return super().skip(estimate, steps, u)
        for _ in range(steps):
            estimate = self.predict(estimate, u)
        return estimate

    def update(self, prior: Estimate, y: Floats, u: Floats | None = None) -> Estimate:
        present = np.isfinite(y)
        C = self.model.C[present]
        fit = self._fit(prior)
        revealed, unseen = _split(fit.unseen, C)
        basis = np.hstack([fit.known, revealed])
        if not (len(C) and basis.size):
            return Estimate(prior.x, prior.spread, len(C))
        remembered = np.eye(fit.known.shape[1], basis.shape[1])
        known, gain = solve_stacked(basis, np.vstack([C @ basis, remembered]), len(C))
        fit = replace(fit, known=known, unseen=unseen)
        if revealed.size:
            fit = replace(fit, ceiling=max(fit.ceiling, _WIND_UP * float(np.linalg.norm(known))))

        noise = self._noise_root[present]
        root = prior.spread.root
        root = _triangular(root - gain @ (C @ root), gain @ noise if noise.ndim == 2 else gain * noise)
        x = prior.x + gain @ (self._centred(y, u)[present] - C @ prior.x)
        return Estimate(x, Spread(root=root, memory=fit), len(C))

    def _fit(self, estimate: Estimate) -> Fit:
        """An estimate from elsewhere, such as the prior, stands for a fit with no readings yet."""
        memory, identity = estimate.spread.memory, np.eye(self.model.n)
        return memory if isinstance(memory, Fit) else Fit(identity[:, :0], identity, identity, 0.0)


def _split(unseen: Floats, C: Floats) -> tuple[Floats, Floats]:
    """The directions of `unseen` that these sensors reveal, and the rest."""
    if not (unseen.size and len(C)):
        return unseen[:, :0], unseen
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    seen = np.linalg.qr(C / np.where(lengths > 0, lengths, 1.0) @ unseen, mode="r")
    _, sizes, directions = np.linalg.svd(seen)
    rank = int(np.count_nonzero(sizes > _FAINT))
    return unseen @ directions[:rank].T, unseen @ directions[rank:].T


def _triangular(*roots: Floats) -> Floats:
    """A square factor of the sum of the covariances that `roots` are factors of."""
    return np.asarray(np.linalg.qr(np.hstack(roots).T, mode="r")).T
