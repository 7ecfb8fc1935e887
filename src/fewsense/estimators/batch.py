"""The Kalman filter over many steps at once. Where the gain has settled, a run of steps is a few products."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators import gappy
from fewsense.estimators.recursion import KalmanRecursion, Steady
from fewsense.estimators.spread import Diffuse, Estimate, Spread
from fewsense.models.model import Model

_BLOCK_NUMBERS = 2_000_000
# So many steps with the same sensors are worth waiting for the gain to settle.
_LONG_RUN = 150
_SHORTEST_STRETCH = 8


class Block(NamedTuple):
    """Steps in a row: the readings, and any variances and inputs. NaN variances mean the model's."""

    Y: Floats
    noise: Floats | None = None
    U: Floats | None = None

    def row(self, k: int) -> tuple[Floats, Floats | None, Floats | None]:
        """y, u and the variances."""
        noise = None if self.noise is None or math.isnan(self.noise[k, 0]) else self.noise[k]
        return self.Y[k], None if self.U is None else self.U[k], noise

    def drive(self, model: Model, start: int, stop: int) -> tuple[Floats, Floats]:
        """y − D u − offset, and B u + b, for these steps."""
        U = None if self.U is None else self.U[start:stop]
        centred = self.Y[start:stop] - model.level(U)
        return centred, np.tile(model.push(None), (len(centred), 1)) if U is None else model.push(U)

    def part(self, start: int, stop: int) -> "Block":
        return Block(self.Y[start:stop], *(None if rows is None else rows[start:stop] for rows in self[1:]))

    def by_model(self, kalman: KalmanRecursion) -> list[tuple[KalmanRecursion, "Block"]]:
        """The stretches of steps that share one linear model, each with its filter."""
        if self.U is None or not len(self.U):
            return [(kalman.at(None), self)]
        edges = [0, *kalman.model.switches(self.U).tolist(), len(self.U)]
        return [(kalman.at(self.U[start]), self.part(start, stop)) for start, stop in pairwise(edges)]

    def breaks(self) -> Indices:
        """The steps that differ in their sensors from the step before, and one past each end."""
        present = np.isfinite(self.Y)
        differs = (present[1:] != present[:-1]).any(axis=1)
        if self.noise is not None:
            own = ~np.isnan(self.noise[:, 0])
            differs |= own[1:] | own[:-1]
        return np.concatenate([[0], np.flatnonzero(differs) + 1, [len(self.Y)]])


@dataclass
class Pass:
    """A block's estimates. Steps in a settled run share one Spread."""

    x: Floats
    spreads: list[Spread]
    log_likelihood: float
    next_prior: Estimate


def block_steps(n: int, m: int) -> int:
    """How many steps to hold at once, with a few n × n matrices for each."""
    return max(8, min(20_000, _BLOCK_NUMBERS // (2 * n * n + m + 100)))


def forward(kalman: KalmanRecursion, prior: Estimate, block: Block) -> Pass:
    """The log-likelihood is −½ Σ (ln 2π per reading + ln det S + νᵀ S⁻¹ ν), over the innovations ν."""
    passes = []
    for own, part in block.by_model(kalman):
        passes.append(_forward(own, prior, part))
        prior = passes[-1].next_prior
    if len(passes) == 1:
        return passes[0]
    x, spreads = np.concatenate([one.x for one in passes]), [s for one in passes for s in one.spreads]
    return Pass(x, spreads, sum(one.log_likelihood for one in passes), prior)


def _forward(kalman: KalmanRecursion, prior: Estimate, block: Block) -> Pass:
    steps, breaks = len(block.Y), block.breaks()
    x, spreads, misfit, k = np.empty((steps, kalman.model.n)), list[Spread](), 0.0, 0
    long_runs = np.append(breaks[:-1][np.diff(breaks) >= _LONG_RUN], steps)
    retry, patience = 0 if gappy.suits(kalman.model) else steps, _SHORTEST_STRETCH
    while k < steps:
        if k >= retry and not (prior.spread.delicate or isinstance(prior.spread, Diffuse)):
            stop = min(
                int(long_runs[long_runs.searchsorted(k)]), k + _BLOCK_NUMBERS // (8 * kalman.model.C.size)
            )
            retry = int(breaks[breaks.searchsorted(k, "right")])
            if stop >= k + _SHORTEST_STRETCH and retry < k + _LONG_RUN:
                means, more_spreads, more = _gappy_stretch(kalman, prior, block, k, stop)
                x[k : k + len(means)], misfit, k = means, misfit + more, k + len(means)
                spreads += more_spreads
                if more_spreads:
                    prior = kalman.predict(Estimate(x[k - 1], spreads[-1]), block.row(k - 1)[1])
                # What stopped it early is likely to do so again.
                retry, patience = (k, patience) if k == stop else (k + patience, 4 * patience)
                continue
        y, u, noise = block.row(k)
        estimate, more = kalman.scored_update(prior, y, u, noise)
        x[k], misfit, k = estimate.x, misfit + more, k + 1
        spreads.append(estimate.spread)
        if type(steady := estimate.spread.memory) is Steady:
            stop = int(breaks[breaks.searchsorted(k)])
            if stop > k:
                misfit += _settled_run(kalman, steady, block, x, k, stop)
                spreads += [steady.posterior] * (stop - k)
                estimate, u, k = Estimate(x[stop - 1], steady.posterior), block.row(stop - 1)[1], stop
        prior = kalman.predict(estimate, u)
    misfit += math.log(2 * math.pi) * np.count_nonzero(np.isfinite(block.Y))
    return Pass(x, spreads, -0.5 * float(misfit), prior)


def _gappy_stretch(
    kalman: KalmanRecursion, prior: Estimate, block: Block, start: int, stop: int
) -> tuple[Floats, list[Spread], float]:
    model, variances = kalman.model, kalman.model.variances
    if block.noise is not None:
        variances = np.where(np.isnan(block.noise[start:stop]), variances, block.noise[start:stop])
    centred, pushes = block.drive(model, start, stop)
    return gappy.run(model, prior.x, prior.spread.P, centred, variances, pushes, kalman.std_limit**2)


def _settled_run(
    kalman: KalmanRecursion, steady: Steady, block: Block, x: Floats, start: int, stop: int
) -> float:
    """Fill x[start:stop] by x ← (I − K C)(A x + B u + b) + K y, and return those steps' misfit."""
    model, present = kalman.model, steady.present
    centred, pushes = block.drive(model, start - 1, stop)
    centred, pushes = centred[1:], pushes[:-1]
    if pushes.any():
        centred -= pushes @ model.C.T
    x[start:stop] = (centred if present.complete else centred[:, present.mask]) @ steady.gain.T + pushes
    recur(steady.closed_loop, x[start - 1 : stop])
    centred -= x[start - 1 : stop - 1] @ (model.C @ model.A).T
    return steady.solved.misfit(present.white(centred)) + len(centred) * present.log_determinant


def recur(F: Floats, rows: Floats) -> None:
    """rows[k] += F rows[k − 1] for each k in turn, by doubling: each pass takes in twice as many terms."""
    reach, power = 1, F.T
    while reach < len(rows) and 0 < (size := np.abs(power).max()) < 1e100:
        rows[reach:] += rows[:-reach] @ power
        power = power @ power
        power[np.abs(power) < 1e-60] = 0  # so old a term is gone, and subnormal numbers are slow
        reach *= 2
    if reach < len(rows) and size:  # powers of an unstable F overflow even where the rows do not
        for k in range(reach, len(rows), reach):
            rows[k : k + reach] += (rows[k - reach : k] @ power)[: len(rows) - k]
