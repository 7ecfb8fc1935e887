"""Recursive least squares: the batch estimate of the first state, carried to the present step.

The recursion stays in the present step's coordinates and never inverts A or a Gramian, so it neither
overflows when A is unstable nor fails when A is singular.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fewsense.arrays import Floats, cancelled
from fewsense.errors import InputError
from fewsense.estimators import diffuse
from fewsense.estimators.base import Estimator
from fewsense.estimators.spread import UNKNOWN, Diffuse, Estimate, Spread
from fewsense.estimators.updates import joined, solve_stacked

# A direction seen more faintly than this is rounding, as with numpy.linalg.lstsq's rcond.
_FAINT = 1e-10
# Forgetting may inflate a direction by this factor and no more. Its square is the error that this costs.
_WIND_UP = 1e5
_LONGEST_CARRY = 1000
# States whose sizes are within this factor of each other are taken as they come.
_ALIKE = 1e3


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
    solution nearest to x0, once states of very unlike sizes are scaled alike.
    `std` is the estimate's true error under Q and R, not the fit's own G⁻¹.
    """

    _SETTABLE = ("forgetting",)

    def __init__(self, model: Any, forgetting: float = 1.0) -> None:
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting is {forgetting}, but must be above 0 and at most 1.")
        super().__init__(model)
        self.forgetting, model = forgetting, self.model
        self._units = _state_units(model.A, model.C)[:, None]
        self._noise_root = np.linalg.cholesky(model.noise) if model.correlated else np.sqrt(model.noise)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, forgetting={self.forgetting:g})"

    def at(self, u: Floats | None) -> Self:
        (own := super().at(u)).forgetting = self.forgetting
        return own

    def predict(self, estimate: Estimate, u: Floats | None = None) -> Estimate:
        if self._points is not None:
            return self.at(u).predict(estimate, u)
        A, fit = self.model.A, self._fit(estimate)
        known = A @ fit.known / np.sqrt(self.forgetting)
        if np.linalg.norm(known / self._units) > fit.ceiling:
            directions, sizes, _ = np.linalg.svd(known / self._units, full_matrices=False)
            known = self._units * directions * np.minimum(sizes, fit.ceiling)
        known[np.abs(known) < 1e-150] = 0  # subnormal numbers are slow
        unseen, power = fit.unseen, fit.power
        if unseen.size:
            unseen, power = A @ unseen, A @ power
            growth = max(1.0, float(np.abs(power / self._units).max()))
            unseen, power = unseen / growth, power / growth
            if np.abs(unseen / self._units).max() < _FAINT**2:
                unseen = unseen[:, :0]

        x = self._mean_ahead(estimate.x, u)
        spread = self._adopted(estimate.spread)
        if isinstance(spread, Diffuse):
            x = np.clip(x, -UNKNOWN, UNKNOWN)
            spread = diffuse.predict(spread, A, self.process_root, self.std_limit)
        else:
            spread = Spread(root=joined(A @ spread.root, self.process_root))
            if spread.std.max() > self.std_limit:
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

    def update(
        self, prior: Estimate, y: Floats, u: Floats | None = None, noise: Floats | None = None
    ) -> Estimate:
        if self._points is not None:
            return self.at(u).update(prior, y, u, noise)
        present = np.isfinite(y)
        C = self.model.C[present]
        fit = self._fit(prior)
        revealed, unseen = _split(fit.unseen, C, self._units)
        basis = np.hstack([fit.known, revealed])
        if not (len(C) and basis.size):
            return Estimate(prior.x, prior.spread, len(C))
        remembered = np.eye(fit.known.shape[1], basis.shape[1])
        known, Q, _ = solve_stacked(basis, np.vstack([C @ basis, remembered]))
        gain = known @ Q[: len(C)].T
        fit = replace(fit, known=known, unseen=unseen)
        if revealed.size:
            fit = replace(
                fit, ceiling=max(fit.ceiling, _WIND_UP * float(np.linalg.norm(known / self._units)))
            )

        noise_root = self._noise_root[present]
        weighted = gain if noise is None else gain * np.sqrt(noise / self.model.variances)[present]
        added = weighted @ noise_root if noise_root.ndim == 2 else weighted * noise_root
        root, unknown = _parts(self._adopted(prior.spread))
        root = joined(root - gain @ (C @ root), added)
        if unknown.size:
            seen = gain @ (C @ unknown)
            unknown = cancelled(unknown - seen, np.abs(unknown) + np.abs(gain) @ np.abs(C) @ np.abs(unknown))
        spread = diffuse.remaining(root, unknown)
        spread.memory = fit
        x = prior.x + gain @ (self._centred(y, u)[present] - C @ prior.x)
        return Estimate(x, spread, len(C))

    def _adopted(self, spread: Spread) -> Spread:
        """A checkpoint holds the fit beside P, so here a memory does not show that nothing is UNKNOWN."""
        return spread if self._start is None else self._start.adopt(spread)

    def _fit(self, estimate: Estimate) -> Fit:
        """An estimate from elsewhere, such as the prior, stands for a fit with no readings yet."""
        if isinstance(memory := estimate.spread.memory, Fit):
            return memory
        everything = np.diagflat(self._units)
        return Fit(everything[:, :0], everything, everything, 0.0)


def _state_units(A: Floats, C: Floats) -> Floats:
    """A size s for each state, so that what counts as rounding does not depend on the states' units.

    It minimises Σ ln²|aᵢⱼ sⱼ / sᵢ| + Σ ln²|rₖ cₖⱼ sⱼ| over the entries that are not zero, with r free.
    """
    links, reads = 1.0 * (A != 0), 1.0 * (C != 0)
    log_A, log_C = (np.log(np.abs(np.where(M != 0, M, 1.0))) for M in (A, C))
    shares = reads / np.maximum(reads.sum(axis=1, keepdims=True), 1)
    normal = np.diag((links + links.T).sum(axis=0) + reads.sum(axis=0)) - links - links.T - reads.T @ shares
    pull = log_A.sum(axis=1) - log_A.sum(axis=0) - log_C.sum(axis=0) + log_C.sum(axis=1) @ shares
    logs = np.linalg.lstsq(normal, pull, rcond=1e-12)[0]
    return np.exp(logs) if np.ptp(logs) > np.log(_ALIKE) else np.ones(len(A))


def _split(unseen: Floats, C: Floats, units: Floats) -> tuple[Floats, Floats]:
    """The directions of `unseen` that these sensors reveal, and the rest."""
    if not (unseen.size and len(C)):
        return unseen[:, :0], unseen
    lengths = np.linalg.norm(C * units.T, axis=1, keepdims=True)
    seen = np.linalg.qr(C / np.where(lengths > 0, lengths, 1.0) @ unseen, mode="r")
    _, sizes, directions = np.linalg.svd(seen)
    rank = int(np.count_nonzero(sizes > _FAINT))
    return unseen @ directions[:rank].T, unseen @ directions[rank:].T


def _parts(spread: Spread) -> tuple[Floats, Floats]:
    return (
        (spread.known, spread.unknown) if isinstance(spread, Diffuse) else (spread.root, spread.root[:, :0])
    )
