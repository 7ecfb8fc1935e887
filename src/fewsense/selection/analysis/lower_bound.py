"""An error that no set of K sensors can beat.

Relax the choice to weights 0 ≤ wᵢ ≤ 1 that sum to K. With whitened rows hᵢ, let P be the steady posterior for
the information S = Σ wᵢhᵢᵀhᵢ. Then f = tr(MP) is convex in w, and its slope is −gᵢ = −hᵢPΛPhᵢᵀ, with
Λ = Σₜ (Fᵗ)ᵀMFᵗ and F = A − PSA. A convex function lies above its tangent, so at any w every set of K has

    f(set) ≥ f + g·w − (the sum of the K largest g).

Stepping w ← w√g leads toward the relaxed optimum, where this is tightest.
"""

import math

import numpy as np

from fewsense.arrays import Floats, row_variances, shortened, square_root
from fewsense.estimators import riccati
from fewsense.selection.analysis.forecast import Forecast

_EFFORT, _MOST_STEPS, _FEWEST_STEPS = 6e10, 80, 3
_CLOSE_ENOUGH = 1e-3


def lower_bound(forecast: Forecast, count: int) -> float | None:
    """Site rules and gaps only raise the error, so they are left out. None if it would take too long."""
    plant, weight = forecast.plant, forecast.weight
    n, m = plant.n, plant.m
    steps = min(_MOST_STEPS, int(_EFFORT / (400 * n**3 + 12 * m * n * n)))
    if steps < _FEWEST_STEPS or not plant.Q.any():
        return None
    rows, noise_root = _independent_rows(forecast), square_root(plant.Q)
    shares, best = np.full(m, count / m), 0.0
    for _ in range(steps):
        heard = shortened(rows * np.sqrt(shares)[:, None])
        prior, rounds = riccati.settle(plant.A, plant.Q, heard, noise_root, 1e-12)
        if prior is None:
            break
        P, information = riccati.update(square_root(prior), heard)
        closed_loop = plant.A - prior @ information @ plant.A
        slopes = row_variances(rows, P @ riccati.summed(closed_loop, weight, rounds + 2) @ P)
        value = float(np.vdot(weight, P))
        if not np.isfinite(slopes).all():
            break
        best = max(best, value + slopes @ shares - np.partition(slopes, -count)[-count:].sum())
        if best >= (1 - _CLOSE_ENOUGH) * value:
            break
        shares = _capped(shares * np.sqrt(slopes / slopes.max() + 1e-12), count)
    return math.sqrt(best) * (1 - 1e-9) if best > 0 else None


def _independent_rows(forecast: Forecast) -> Floats:
    """Correlated noise is at least λmin(correlation) times its diagonal, so that much bounds every set."""
    model, variances = forecast.model, forecast.model.variances
    if model.correlated:
        correlation = model.noise / np.sqrt(np.outer(variances, variances))
        variances = variances * max(np.linalg.eigvalsh(correlation)[0], 1e-12)
    rows: Floats = model.C / np.sqrt(variances)[:, None]
    return rows


def _capped(values: Floats, count: int) -> Floats:
    """min(1, λ values), with λ such that they sum to `count`."""
    values = np.maximum(values, 1e-12 * values.max())
    falling = np.sort(values)[::-1]
    # With the first j at the cap, the rest share count − j. Take the first j that leaves them below it.
    factors = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    capped: Floats = np.minimum(1.0, values * factors[np.argmax(factors * falling[:count] <= 1 + 1e-12)])
    return capped
