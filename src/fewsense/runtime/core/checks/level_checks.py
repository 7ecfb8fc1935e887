"""The errors whose levels are watched."""

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, row_sums
from fewsense.estimators.spread import Diffuse, Estimate, Spread
from fewsense.runtime.core.checks.block import Block, Residuals
from fewsense.runtime.core.checks.bounds import Spectrum
from fewsense.runtime.core.checks.level import PATIENCE, Level, Measure
from fewsense.runtime.core.finding import Cause

# Squared errors are cut off here, so that one wild reading is not a verdict. In a turn it is alone.
_LARGEST_POWER, _LARGEST_IN_TURN = 10.0**2, 4.5**2


class InnovationLevel(Level):
    """Readings against their forecasts. They may all move together, so a step has one degree of freedom."""

    def _measure(self, block: Block) -> Measure | None:
        residuals = block.residuals
        level, steps, _ = _mean(residuals.surprise, residuals.largest_surprise, _counted(residuals), block)
        return Measure(level, steps) if steps else None


class ResidualLevel(Level):
    """Readings against each other. Weighted by their shares, residuals are nearly independent."""

    def _measure(self, block: Block) -> Measure | None:
        residuals = block.residuals
        weights = np.minimum(residuals.share, _counted(residuals))
        level, steps, weight = _mean(residuals.residual, residuals.largest_residual, weights, block)
        dof = weight if weight > steps and not block.model.correlated else steps
        return Measure(level, dof) if steps else None


class TurnLevel(Level):
    """Rotating sensors against their virtual values."""

    def _measure(self, block: Block) -> Measure | None:
        if block.virtual is None:
            return None
        powers, heard, _ = _virtual_powers(block)
        if not heard.any():
            return None
        return Measure(float(np.minimum(powers[heard], _LARGEST_IN_TURN).mean()), heard.any(axis=1).sum())


class VirtualLevel(Level):
    """All that the shadow hears against virtual values. Two filters can share a wrong model and agree."""

    _explained = 0

    def _measure(self, block: Block) -> Measure | None:
        main = block.mains[-1]
        # One faulty sensor in the main filter explains its errors. Several at once are no coincidence, and
        # under a wrong model one may well stand out for a while.
        alone = len(block.rests_on(block.blamed)) == 1
        self._explained = self._explained + 1 if alone else 0
        if alone:
            if not self.raised or self._explained > PATIENCE:
                self.reset()
            return None
        powers, heard, sensors = _virtual_powers(block)
        if not heard.any():
            return None
        weights = np.zeros(len(block.sensors))
        weights[sensors] = heard.sum(axis=0) / np.count_nonzero(heard)
        level = float(np.minimum(powers[heard], _LARGEST_POWER).mean())
        return Measure(level, ceiling=_virtual_ceiling(block, main.estimate.spread, weights))


class GapLevel(Level):
    """The main filter's state against the shadow's, in deviations, so that units do not matter."""

    cause = Cause.DIVERGING

    def __init__(self, what: str, patience: int, *, optimal: bool) -> None:
        super().__init__(what, patience)
        self._optimal = optimal
        self._spreads: tuple[Spread, Spread] | None = None

    def covariance(self, main: Estimate, shadow: Estimate) -> Floats:
        """Least squares is not optimal, so for it only the bound on any difference of two errors holds."""
        P, P_shadow = main.spread.P, shadow.spread.P
        return P - P_shadow if self._optimal else 2 * (P + P_shadow)

    def _measure(self, block: Block) -> Measure | None:
        power = expected = ceiling = 0.0
        for step, main in zip(block.steps, block.mains, strict=True):
            ours, theirs = main.estimate, step.estimate
            if theirs.used < ours.used or isinstance(ours.spread, Diffuse):
                continue
            if self._spreads != (ours.spread, theirs.spread):
                self._spreads = ours.spread, theirs.spread
                std = np.maximum(ours.spread.std, theirs.spread.std)
                self._scale = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
                self._spectrum = Spectrum.of(
                    self.covariance(ours, theirs) * np.outer(self._scale, self._scale)
                )
                # Two connections do not lose the same messages: a gap within the shadow's error is no news.
                self._slack = float(np.square(theirs.spread.std * self._scale).sum())
            width = max(1.0, float(np.mean(main.widths.of(step.sensors, main.restlessness))))
            power += float(np.square((ours.x - theirs.x) * self._scale / width).sum())
            expected += self._spectrum.trace + 0.1 * self._slack
            ceiling += self._spectrum.ceiling + self._slack
        return Measure(power / expected, ceiling=ceiling / expected) if expected > 0 else None


def _counted(residuals: Residuals) -> Floats:
    """1 or 0. A few rejected readings are spikes. When most are rejected, the model is in question."""
    fused, heard = residuals.fused, residuals.heard
    if not residuals.complete and np.count_nonzero(fused) < np.count_nonzero(heard):
        fused = fused | (heard & (2 * fused.sum(axis=1) < heard.sum(axis=1))[:, None])
    return fused.astype(float)


def _mean(errors: Floats, peak: float, weights: Floats, block: Block) -> tuple[float, int, float]:
    """The mean over steps of each step's weighted mean square, the steps that had any weight, and that."""
    powers = errors * errors
    capped = np.minimum(powers, _LARGEST_POWER) if peak * peak > _LARGEST_POWER else powers
    totals = row_sums(weights)
    if block.blamed:
        # The filter passes a fault on to the other sensors: excuse them as much again as the blamed show.
        blamed = np.isin(block.sensors, list(block.blamed))
        others, own, total = capped * weights @ ~blamed, powers * weights @ blamed, weights @ ~blamed
        means = np.maximum(others - own, np.minimum(others, total)) / total
    else:
        means = row_sums(capped * weights) / totals
    levels = [level for level in means.tolist() if level == level]
    return sum(levels) / (len(levels) or 1), len(levels), sum(totals.tolist())


def _virtual_powers(block: Block) -> tuple[Floats, Mask, Indices]:
    """Squared scores, which of them count, and the sensor of each column."""
    if (virtual := block.virtual) is None:
        return np.zeros((0, 0)), np.zeros((0, 0), dtype=bool), np.arange(0)
    powers = np.square(virtual.errors / virtual.deviations)
    heard = np.isfinite(powers)
    if blamed := {*block.blamed, *block.mains[-1].faulty}:
        heard[:, np.isin(virtual.sensors, list(blamed))] = False
    return powers, heard, virtual.sensors


def _virtual_ceiling(block: Block, spread: Spread, weights: Floats) -> float:
    """Virtual sensors all err with the same state, so their mean square has few degrees of freedom."""
    rows = block.rows
    scale = weights / (rows.variances(spread) + rows.noise)
    seen = (rows.C * np.sqrt(scale)[:, None]) @ spread.root
    state, own = Spectrum.of(seen.T @ seen), scale * rows.noise
    if rows.model.correlated:
        noise = float(np.linalg.norm(rows.model.noise * np.outer(np.sqrt(scale), np.sqrt(scale))))
        # The estimate's error then shares noise with these sensors, which can double the variance.
        return 2 * Spectrum(1.0, state.frobenius + noise, state.largest + noise).ceiling
    return Spectrum(
        1.0, state.frobenius + float(np.linalg.norm(own)), state.largest + float(own.max())
    ).ceiling
