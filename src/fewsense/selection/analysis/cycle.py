"""The Kalman error when the sensors that are heard change from step to step, in a cycle.

The covariance recursion P ← update(APAᵀ + Q) then settles into a cycle of its own, which is averaged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats, Indices, row_variances
from fewsense.estimators import riccati
from fewsense.selection.analysis.forecast import Forecast

WARM_UP_STEPS = 300
_MOST_STEPS, _EFFORT = 3000, 2e11
_SETTLED = 1e-4


@dataclass(frozen=True)
class Cycle:
    """Means over the steps. For each sensor, `gaps` is cPcᵀ + r over the `unheard` share of them."""

    posterior: Floats
    gaps: Floats
    unheard: Floats

    def unchosen(self, weights: Floats) -> float | None:
        """The RMS gap between estimate and reading, over all the readings that are not heard."""
        if not (some := self.unheard > 0).any():
            return None
        value = np.sqrt(np.average(self.gaps[some] * weights[some], weights=self.unheard[some]))
        return float(value) if np.isfinite(value) else None


def step_cost(forecast: Forecast, heard: float) -> float:
    n = forecast.model.n
    return 14 * n**3 + 8 * heard * n * n + 3e6


def settled_cycle(forecast: Forecast, fixed: Indices, posterior: Floats, turns: Sequence[Indices]) -> Cycle:
    """`posterior` is that of the fixed sensors alone. P only falls from there, so stopping early is safe."""
    each = [_settled(point, fixed, P, turns) for point, P in forecast.points(posterior)]
    if len(each) == 1:
        return each[0]
    gaps = np.mean([one.gaps for one in each], axis=0)
    return Cycle(np.array([one.posterior for one in each]), gaps, each[0].unheard)


def _settled(forecast: Forecast, fixed: Indices, posterior: Floats, turns: Sequence[Indices]) -> Cycle:
    plant, length = forecast.plant, len(turns) or 1
    heard = np.bincount(np.concatenate([fixed[:0], *turns]), minlength=plant.m)
    heard[fixed] = length
    mean, while_heard = posterior, np.zeros(plant.m)
    if turns:
        mean, while_heard = _means(forecast, fixed, posterior, turns)
    gaps, unheard = forecast.reading_variances(mean), 1 - heard / length
    sometimes = (unheard > 0) & (unheard < 1)
    overall = row_variances(plant.C[sometimes], mean)
    gaps[sometimes] += (overall - while_heard[sometimes]) / unheard[sometimes] - overall
    return Cycle(mean, gaps, unheard)


def _means(forecast: Forecast, fixed: Indices, P: Floats, turns: Sequence[Indices]) -> tuple[Floats, Floats]:
    """The mean of P, and for each sensor the mean of cPcᵀ with zero at the steps that do not hear it."""
    plant = forecast.plant_beside(fixed)
    always = riccati.whitened_rows(plant, fixed)

    def stepped(P: Floats, turn: Indices) -> Floats:
        if plant.correlated:
            rows = riccati.whitened_rows(plant, np.concatenate([fixed, turn]))
        else:
            rows = np.vstack([always, riccati.whitened_rows(plant, turn)])
        return riccati.updated(plant.A @ P @ plant.A.T + plant.Q, rows)

    for turn in turns[-WARM_UP_STEPS:]:
        P = stepped(P, turn)
    steps = min(_MOST_STEPS, _EFFORT / step_cost(forecast, len(fixed)))
    for _ in range(max(1, int(steps / len(turns)))):
        start, total, while_heard = P, np.zeros_like(P), np.zeros(plant.m)
        for turn in turns:
            P = stepped(P, turn)
            total += P
            while_heard[turn] += row_variances(plant.C[turn], P)
        if (np.abs(start - P).diagonal() <= _SETTLED * min(1, len(turns) / 100) * P.diagonal()).all():
            break
    return total / len(turns), while_heard / len(turns)
