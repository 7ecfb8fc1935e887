"""The update for readings that were not taken at the step's own time.

A reading d steps after it sees x + d s + d(d−1)/2 Δs, with Δ = A − I and the step s = Δx + B u + b, and d
steps' worth of process noise.
One δ steps before it sees (1−δ) x + δ x′, where the last state x′ follows from this one by the smoother's
gain J = P′Aᵀ P⁻¹. Either way it is h·x plus noise, and for a random walk its variance is r + |d| cQcᵀ.

The gain treats those noises as independent. They are not: sensors at one phase all see the same movement,
cᵢQcⱼᵀ min(|dᵢ|, |dⱼ|). So the covariance is that of the gain's real error, with the shared part added.
"""

import numpy as np

from fewsense.arrays import Floats, Mask, row_variances, symmetric
from fewsense.estimators.spread import Diffuse, Estimate, Spread
from fewsense.estimators.updates import solve_stacked
from fewsense.runtime.core.filter.observed import Observed
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.step import Belief, Timing

# Readings on one side of the step's time are taken in this many groups, by their distance.
_GROUPS = 4
_RISE_GATE = 5.0


class OffBeat:
    """One step's readings as rows H, in the roster's weighted units."""

    def __init__(
        self, roster: Roster, observed: Observed, before: Belief, prior: Estimate, u: Floats | None
    ) -> None:
        assert observed.offsets is not None and observed.noise is not None and observed.wander is not None
        self._roster, self._observed, self._u = roster, observed, u
        model, (smooth, slope, curve, rough, usual_change) = roster.model, roster.slopes
        ahead, self._behind = np.maximum(observed.offsets, 0), np.maximum(-observed.offsets, 0)
        self._own, self._wander = observed.noise * model.variances, observed.wander
        self._last_given_this: Floats | None = None

        self._unknown = isinstance(prior.spread, Diffuse)
        if self._unknown:  # nothing is known yet of how the plant moves within a step
            ahead = self._behind = np.zeros(model.m)
        self._rows = rows = model.C + ahead[:, None] * slope + (ahead * (ahead - 1) / 2)[:, None] * curve
        self._level = model.level(u)
        expected = rows @ prior.x + self._level
        self._push = model.push(u)
        expected += ahead * (smooth @ self._push + (ahead - 1) / 2 * (slope @ self._push))
        unexplained = np.zeros(model.m)
        if self._behind.any() and not before.predicted:
            behind, last = self._behind, before.estimate
            gain, self._last_given_this = _smoother(model.A, model.Q, last.spread.P, prior.spread.P)
            rows += behind[:, None] * (smooth @ gain - smooth)
            bend = curve @ last.x + slope @ model.push(before.u)
            expected += behind * (smooth @ (last.x - prior.x) - (1 - behind) / 2 * bend)
            self._wander = np.maximum(self._wander - behind**2, 0)
            unexplained = behind**2 * row_variances(smooth, self._last_given_this)
        self._rough_change: Floats | None = None
        if rough is not None and usual_change is not None and not self._unknown:
            change = model.A - np.eye(model.n)
            coming = change @ prior.x + self._push
            # Which way a rough mode goes within the step is unknown, so its usual change counts as well.
            self._rough_change = np.outer(coming, coming) + change @ prior.spread.P @ change.T + usual_change
            # Readings spread over a step lie on average three times their mean's wander from its time.
            distance = observed.wander * np.where(np.asarray(observed.counts) > 1, 3, 1)
            self._reach = np.maximum(np.abs(observed.offsets), np.minimum(distance, 0.5))
            unexplained += self._reach**2 * row_variances(rough, self._rough_change)
        self.noise = self._own + self._wander * roster.movement + unexplained
        self.innovations = observed.values * roster.weights - expected
        self.deviations = np.sqrt(prior.spread.variances(rows) + self.noise)

    def update(self, prior: Estimate, fused: Mask) -> tuple[Estimate, Timing]:
        roster, model = self._roster, self._roster.model
        if self._unknown or not (roster.exact and fused.any()):
            as_if_on_time = np.where(fused, model.C @ prior.x + self._level + self.innovations, np.nan)
            estimate = roster.estimator.update(prior, as_if_on_time, self._u, self.noise)
            timing = self._timing(prior, estimate, model.C, estimate.spread)
            return estimate, timing
        count, basis = int(np.count_nonzero(fused)), prior.spread.root
        parts = self._rows[fused], self.innovations[fused], self.noise[fused], self._own[fused]
        rows, innovations, noise, own = (
            self._with_rises(parts, prior, fused) if self._observed.rises else parts
        )
        deviations = np.sqrt(noise)
        white = rows / deviations[:, None] @ basis
        root, turn, _ = solve_stacked(basis, np.vstack([white, np.eye(basis.shape[1])]))
        gain = root @ turn[: len(white)].T / deviations
        spread = reckoned = Spread(root=root)
        if self._rough_change is not None or np.count_nonzero(self._wander[fused] + self._behind[fused]) > 1:
            kept = basis - gain @ (rows @ basis)
            spread = Spread(
                symmetric(kept @ kept.T + (gain * own) @ gain.T + self._shared(gain[:, :count], fused))
            )
        estimate = Estimate(prior.x + gain @ innovations, spread, count)
        return estimate, self._timing(prior, estimate, self._rows, reckoned)

    def _with_rises(self, parts: tuple[Floats, ...], prior: Estimate, fused: Mask) -> tuple[Floats, ...]:
        """How much a fast sensor rose within the step measures its slope, apart from what its mean says."""
        roster, model, rises = self._roster, self._roster.model, self._observed.rises
        slots = [slot for slot in rises if fused[slot]]
        rise, span, variance = np.reshape([rises[slot] for slot in slots], (-1, 3)).T
        rows = span[:, None] * roster.slopes.first[slots]
        pushed = span * (roster.slopes.smooth[slots] @ self._push)
        noise = variance * model.variances[slots]
        if (rough := roster.slopes.rough) is not None and self._rough_change is not None:
            noise += row_variances(rough[slots], self._rough_change)
        innovations = rise * roster.weights[slots] - rows @ prior.x - pushed
        # A spike among a step's readings may hide in their mean, but not here.
        sound = np.square(innovations) < _RISE_GATE**2 * (prior.spread.variances(rows) + noise)
        extra = rows, innovations, noise, noise
        return tuple(np.concatenate([part, more[sound]]) for part, more in zip(parts, extra, strict=True))

    def _shared(self, gain: Floats, fused: Mask) -> Floats:
        """K R Kᵀ for the plant's movement: ∫ M Q Mᵀ ds, where M sums Kᵢcᵢ over the readings beyond s."""
        model = self._roster.model
        C, wander, behind = model.C[fused], self._wander[fused], self._behind[fused]
        total = np.zeros((model.n, model.n))
        if self._last_given_this is not None:
            pull = (gain * behind) @ self._roster.slopes.smooth[fused]
            total += pull @ self._last_given_this @ pull.T
        farthest_first = np.argsort(-wander)
        across = np.zeros(model.m, dtype=bool)
        across[list(self._observed.rises)] = True
        across = across[fused]
        for side in (across, (behind > 0) & ~across, (behind == 0) & ~across):
            if (rough := self._roster.slopes.rough) is not None and self._rough_change is not None:
                pull = (gain * (side * self._reach[fused])) @ rough[fused]
                total += pull @ self._rough_change @ pull.T
            order = farthest_first[(side & (wander > 0))[farthest_first]]
            size = -(-len(order) // _GROUPS)
            groups = [order[at : at + size] for at in range(0, len(order), size or 1)]
            reaches = [float(wander[group].sum()) / len(group) for group in groups]
            pull = np.zeros_like(total)
            for group, reach, nearer in zip(groups, reaches, [*reaches[1:], 0.0], strict=False):
                pull += gain[:, group] @ C[group]
                if reach > nearer:
                    total += (reach - nearer) * (pull @ model.Q @ pull.T)
        return total

    def _slack(self, rows: Floats, spread: Spread) -> Floats:
        """The part of each residual that held values may explain, being off by as much as their bands b.

        That error is the same at every step, so it would pass for a bias: on a held sensor itself, and by
        hᵢ P hⱼᵀ bⱼ / Vⱼ on any other sensor i that it pulls.
        """
        roster, bands = self._roster, self._observed.bands
        assert bands is not None
        widths = bands * roster.weights
        pulls = rows * (widths / (roster.model.variances + widths**2 / 6))[:, None]
        moved = spread.P @ (pulls.T @ pulls) @ spread.P
        slack: Floats = bands + np.sqrt(row_variances(rows, moved)) / roster.weights
        return slack

    def _timing(self, prior: Estimate, estimate: Estimate, rows: Floats, spread: Spread) -> Timing:
        observed, weights = self._observed, self._roster.weights
        assert observed.bands is not None
        residual = (self.innovations - rows @ (estimate.x - prior.x)) / weights
        if observed.bands.any():
            residual = np.sign(residual) * np.maximum(np.abs(residual) - self._slack(rows, spread), 0)
        aligned = (self._roster.model.C @ estimate.x + self._level) / weights + residual
        held = np.asarray(observed.counts == 0)
        return Timing(aligned, self.noise / weights**2, spread.variances(rows) / weights**2, held)


def _smoother(A: Floats, Q: Floats, last: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """J, and the covariance of the last state given this one, in a form that no rounding makes negative."""
    scale = np.sqrt(prior.diagonal())
    scale = np.where(scale > 0, scale, 1.0)
    unit = prior / np.outer(scale, scale) + 1e-12 * np.eye(len(A))
    gain: Floats = (np.linalg.solve(unit, A @ last / scale[:, None]) / scale[:, None]).T
    kept = np.eye(len(A)) - gain @ A
    return gain, kept @ last @ kept.T + gain @ Q @ gain.T
