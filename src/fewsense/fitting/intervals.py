"""Held-out errors of the chosen model, and the width that its intervals need."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators import batch
from fewsense.estimators.spread import variances_over
from fewsense.fitting.dynamics import Dynamics
from fewsense.fitting.validation import Fold
from fewsense.models.model import Z95

_MOST_STEPS = 1200


@dataclass(frozen=True)
class Trial:
    """Errors, steps × scored sensors, NaN where there is no reading; and the deviations foretold."""

    heard: int
    scored: Indices
    errors: Floats
    deviations: Floats
    rows: Indices


class Stretch(NamedTuple):
    """Rows of readings, less what the inputs explain, and the step of each."""

    z: Floats
    steps: Indices

    def within(self, rows: slice) -> "Stretch":
        return Stretch(self.z[rows], self.steps[rows])


def held_out_trials(model: Dynamics, log: Stretch, fold: Fold) -> list[Trial]:
    """A trial of each of the fold's sets of sensors."""
    return [_trial(model, log, heard, np.setdiff1d(fold.scored, heard)) for heard in fold.sets]


def widening(final: Dynamics, log: Stretch, folds: Sequence[Fold], unseen: Sequence[Trial]) -> float:
    """The factor on every deviation that makes 95% intervals hold 95% of new readings.

    It scales Q, R and P0 alike, so it changes no estimate and no choice of sensors. One estimate of it is
    what the held-out rows needed. That is right if the future is like the end of the log, and wrong if the
    end is a stormy season. The other is what the whole log needs, times how much larger the errors are on
    rows that a model has not seen. Neither is reliably better, so this is their geometric mean.
    """
    final = replace(final, x0=np.zeros_like(final.x0))
    seen = [trial for fold in folds for trial in held_out_trials(final, log.within(fold.rows), fold)]
    at_the_end = _needed(unseen, unseen)
    throughout = held_out_trials(final, log, folds[0])
    overall = _needed(throughout, throughout) * _needed(unseen, seen) / _needed(seen, seen)
    return float(np.sqrt(at_the_end * overall))


def _needed(errors: Iterable[Trial], deviations: Iterable[Trial]) -> float:
    pairs = zip(errors, deviations, strict=True)
    sizes = np.concatenate([np.abs(one.errors / other.deviations).ravel() for one, other in pairs])
    sizes = sizes[np.isfinite(sizes)]
    return max(float(np.quantile(sizes, 0.95)) / Z95, 0.2) if sizes.size else 1.0


def _trial(model: Dynamics, log: Stretch, heard: Indices, others: Indices) -> Trial:
    """The Kalman filter on the rows as they are, gaps and all; on stretches, if there are many."""
    pieces = np.array_split(np.arange(len(log.z)), 1 if len(log.z) <= _MOST_STEPS else 12)
    rows = np.concatenate([piece[: _MOST_STEPS // len(pieces)] for piece in pieces])
    kalman, C = model.filter_for(heard), model.C[others]
    steps, readings = log.steps[rows], log.z[np.ix_(rows, heard)]
    skipped = np.diff(steps, prepend=steps[0] - 1) - 1
    starts = np.union1d(np.flatnonzero(skipped), np.arange(0, len(rows), batch.block_steps(*C.T.shape)))
    prior, passes = kalman.initial(), []
    for start, stop in pairwise([*starts, len(rows)]):
        prior = kalman.skip(prior, int(skipped[start])) if skipped[start] else prior
        done = batch.forward(kalman, prior, batch.Block(readings[start:stop]))
        prior = done.next_prior
        passes.append((done.x, variances_over(done.spreads, C)[0]))
    states, variances = map(np.concatenate, zip(*passes, strict=True))
    errors = states @ C.T + model.mean[others] - log.z[np.ix_(rows, others)]
    return Trial(len(heard), others, errors, np.sqrt(variances + model.R[others]), rows)
