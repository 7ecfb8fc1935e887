"""Find the likeliest variances, in logarithms z.

A few rounds of z += ln(seen / expected), which is MacKay's update, cross any number of decades quickly, where
EM would take hundreds. L-BFGS then follows the ridges along which Q and R trade off.

A log often cannot tell a small variance from none, and the likeliest R is then zero, which makes a filter
sure and wrong. So each z is held weakly to the mean of its kind.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.estimators import batch
from fewsense.estimators.recursion import KalmanRecursion
from fewsense.estimators.spread import Diffuse, Estimate, Spread
from fewsense.fitting.tuning.noise_family import NoiseFamily
from fewsense.fitting.tuning.slopes import Slopes, slopes
from fewsense.models.model import Model
from fewsense.progress import Progress

# The deviation of z among variances of one kind: a factor of e² is ordinary, and evidence outweighs far more.
_SPREAD = 2.0
_TRIAL_ROUNDS, _ROUNDS, _MOST_STEPS = 4, 5, 60
# The longest move of z in a round, and in the whole of L-BFGS.
_LONGEST_MOVE, _REACH = 4.0, 12.0
# A reading this many deviations from what the others say is a glitch, and would swell its sensor's noise.
_GLITCH = 6.0
# R stays above this share of a reading's change per step, below which the slopes lose their digits.
_SHARPEST = 1e-6
# The first steps only find the state, since the model's own prior may be far off.
_SETTLING_STEPS = 10
# A gain in log-likelihood this small, for each variance, changes no estimate.
_ENOUGH = 0.002


class Search:
    """`model` has independent noise, and only sensors that are in the block. `families` are of its points."""

    def __init__(self, model: Model, families: list[NoiseFamily], block: batch.Block) -> None:
        self._model, self._families = model, families
        self._block, self._q = block._replace(Y=block.Y.copy()), len(families[0].channels)
        self.glitches = 0
        moves = np.array([np.square(np.diff(y[np.isfinite(y)])).mean() for y in block.Y.T])
        self._lowest = np.concatenate([np.full(self._q, -np.inf), np.log(_SHARPEST * moves)])
        self._free = np.concatenate([np.ones(self._q, dtype=bool), ~model.exact])
        # How much of each reading's change a channel would explain, with a factor of 1.
        rows, family = model.C / np.sqrt(moves)[:, None], families[len(families) // 2]
        reach = family.along_channels(rows.T @ rows + (rows @ model.A).T @ (rows @ model.A)) / model.m
        alike = np.full(self._q, 1 / (reach.sum() or 1.0))
        each = np.divide(1 / self._q, reach, out=alike.copy(), where=reach > 0)
        R = np.where(model.exact, _SHARPEST, 0.25) * moves
        self._centre, self._by_channel = (np.log(np.concatenate([q / 2, R])) for q in (alike, each))

    def run(self, progress: Progress) -> tuple[Floats, Floats]:
        """The factors of the channels of Q, and the variances R.

        One start keeps the proportions of the stated Q. The other does not depend on the states' units.
        """
        progress("Tuning the noise", 0.0)
        starts = [self._rounds(z, _TRIAL_ROUNDS, screen=False) for z in (self._centre, self._by_channel)]
        z = self._rounds(
            min(starts, key=lambda z: self._cost(z, self._slopes(z, *self._settled(z)))), _ROUNDS
        )
        first, prior = self._settled(z)
        expected = self._sums(z, self._slopes(z, first, prior))[1]
        base, scale, costs = z, np.sqrt(expected / 2 + 1 / _SPREAD**2), list[float]()

        def cost(scaled: Floats) -> tuple[float, Floats]:
            z = base + scaled / scale
            found = self._slopes(z, first, prior)
            seen, expected = self._sums(z, found)
            return self._cost(z, found), (self._apart(z) / _SPREAD**2 - (seen - expected) / 2) / scale

        def watch(intermediate_result: OptimizeResult) -> None:
            costs.append(intermediate_result.fun)
            progress("Tuning the noise", (_ROUNDS + len(costs)) / (_ROUNDS + _MOST_STEPS))
            if len(costs) > 3 and costs[-4] - costs[-1] < 3 * _ENOUGH * len(base):
                raise StopIteration

        reach = np.column_stack([np.maximum(self._lowest - base, -_REACH), np.full(len(z), _REACH)])
        bounds, options = (
            reach * (scale * self._free)[:, None],
            {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 0},
        )
        best = minimize(
            cost, 0 * z, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=watch
        )
        variances = np.exp(base + best.x / scale)
        return variances[: self._q], variances[self._q :]

    def _rounds(self, z: Floats, count: int, screen: bool = True) -> Floats:
        for _ in range(count):
            first, prior = self._settled(z)
            found = self._slopes(z, first, prior)
            if screen:
                self._drop_glitches(found.surprises, first)
            (seen, expected), pull = self._sums(z, found), self._apart(z) / _SPREAD**2
            ratio = (seen + 1 + 2 * np.maximum(-pull, 0)) / (expected + 1 + 2 * np.maximum(pull, 0))
            z = np.maximum(
                z + self._free * np.clip(np.log(ratio), -_LONGEST_MOVE, _LONGEST_MOVE), self._lowest
            )
        return z

    def _cost(self, z: Floats, found: Slopes) -> float:
        return float(np.square(self._apart(z) / _SPREAD).sum() / 2 - found.log_likelihood)

    def _filter(self, z: Floats) -> KalmanRecursion:
        factors, R, families = np.exp(z[: self._q]), np.exp(z[self._q :]), iter(self._families)
        return KalmanRecursion(
            self._model.each(lambda own: own.replace(G=None, Q=next(families).Q(factors), R=R))
        )

    def _settled(self, z: Floats) -> tuple[int, Estimate]:
        """The first step that counts, and its prior."""
        kalman, steps = self._filter(z), len(self._block.Y)
        first, prior = 0, kalman.initial()
        while not first or isinstance(prior.spread, Diffuse):
            if first > steps // 2:
                raise InputError(
                    "the log's sensors leave an unstable or marginal state unknown for over half of it. "
                    "Give a log of more sensors, or a P0."
                )
            part = self._block.part(first, first := first + _SETTLING_STEPS)
            prior = batch.forward(kalman, prior, part).next_prior
        return first, Estimate(prior.x, Spread(prior.spread.P))

    def _slopes(self, z: Floats, first: int, prior: Estimate) -> Slopes:
        return slopes(self._filter(z), prior, self._block.part(first, len(self._block.Y)))

    def _sums(self, z: Floats, found: Slopes) -> tuple[Floats, Floats]:
        """For each z, twice the slope is the first less the second. The second counts its evidence."""

        def both(of_Q: Floats, of_R: Floats) -> Floats:
            channels = np.sum(
                [family.along_channels(X) for family, X in zip(self._families, of_Q, strict=True)], 0
            )
            sums: Floats = np.maximum(np.concatenate([channels, of_R]), 0.0) * np.exp(z)
            return sums

        return both(found.seen_Q, found.seen_R), both(found.expected_Q, found.expected_R)

    def _apart(self, z: Floats) -> Floats:
        """How far each z has moved from the stated proportions, beyond the mean of its kind."""
        apart: Floats = (z - self._centre) * self._free
        for kind in (slice(self._q), slice(self._q, None)):
            apart[kind] -= self._free[kind] * apart[kind].sum() / max(self._free[kind].sum(), 1)
        return apart

    def _drop_glitches(self, surprises: Floats, first: int) -> None:
        """A glitch makes its neighbours look wrong too, so only the worst of each three steps goes."""
        sizes = np.abs(surprises)
        worst = np.pad(sizes.max(axis=1), 1)
        around = np.maximum(np.maximum(worst[:-2], worst[2:]), worst[1:-1])
        glitches = (sizes > _GLITCH) & (sizes >= around[:, None])
        self._block.Y[first:][glitches] = np.nan
        self.glitches += int(glitches.sum())
