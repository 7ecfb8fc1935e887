"""Good sets where there are about as many sensors as states, found by exchanges from many random starts.

Greedy growth is at its worst there, since only the last sensor brings every state into sight. One step from
a prior P₀ gives P = (P₀⁻¹ + HᵀH)⁻¹, and what an exchange does to tr(MP) follows from two rank-one updates.
With d = H P Hᵀ and g = H P M P Hᵀ over all sensors, putting j in the place of i changes it by

    ((1 + dⱼⱼ) gᵢᵢ − 2 dᵢⱼ gᵢⱼ − (1 − dᵢᵢ) gⱼⱼ) / ((1 + dⱼⱼ)(1 − dᵢᵢ) + dᵢⱼ²),

whose denominator is what it does to det P⁻¹: the volume. Each start first climbs the volume, and then lowers
the error. That is Fedorov's exchange for D-optimal, and then for A-optimal designs.
"""

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, row_variances

# Floating-point operations for all the starts together, and the most starts.
_EFFORT, _MOST_STARTS, _FEWEST_STARTS = 2e11, 300, 8
# The prior counts as no broader than this, in the variance of a reading, or rounding would decide.
_BROADEST = 1e7


def exchanged_sets(
    rows: Floats, weight: Floats, kept: Indices, free: Mask, count: int, rng: "np.random.Generator"
) -> list[Indices]:
    """Sets of `count` that hold `kept`, and otherwise `free` sensors, the least error first.

    `rows` are whitened, and they and `weight` are in coordinates where P₀ = I.
    """
    (m, n), pool = rows.shape, np.flatnonzero(free)
    starts = min(_MOST_STARTS, int(_EFFORT / (8 * count * m * n * (n + count))))
    if starts < _FEWEST_STARTS or not len(kept) < count <= len(kept) + len(pool):
        return []
    prior = np.eye(n) * max(1.0, float(np.square(rows).sum(axis=1).mean()) / n / _BROADEST)
    found: dict[tuple[int, ...], float] = {}
    for start in range(starts):
        staying = kept
        if start >= starts // 3:  # the later starts keep most of the best set, and so go further
            best = np.setdiff1d(min(found, key=found.__getitem__), kept)
            staying = np.concatenate([kept, rng.choice(best, 3 * len(best) // 4, replace=False)])
        joining = rng.choice(np.setdiff1d(pool, staying), count - len(staying), replace=False)
        members = np.concatenate([staying, joining])
        for by_volume in (True, False):
            for _ in range(4 * count):
                P = np.linalg.inv(prior + rows[members].T @ rows[members])
                if not _exchange(rows, P, None if by_volume else weight, members, len(kept), free):
                    break
        found[tuple(sorted(members.tolist()))] = float(f"{np.vdot(weight, P):.6g}")
    return [np.array(members) for members in sorted(found, key=found.__getitem__)]


def _exchange(
    rows: Floats, P: Floats, weight: Floats | None, members: Indices, kept: int, free: Mask
) -> bool:
    """Make the best exchange in `members`, by the volume if there is no weight. False if none helps."""
    leaving, spread = members[kept:], rows @ P
    d, across = np.vecdot(spread, rows), spread[leaving] @ rows.T
    left = np.maximum(1 - d[leaving], 0)[:, None]
    volume = (1 + d) * left + across**2
    if weight is None:
        gains = volume - 1
    else:
        g, both = row_variances(spread, weight), spread[leaving] @ weight @ spread.T
        gains = (2 * across * both + left * g - (1 + d) * g[leaving, None]) / np.maximum(volume, 1e-12)
        gains = np.where(volume > 1e-6, gains / np.vdot(weight, P), 0.0)
    gains[:, ~free] = gains[:, members] = 0.0
    place, joining = np.unravel_index(gains.argmax(), gains.shape)
    if helps := bool(gains[place, joining] > 1e-4):
        members[kept + place] = joining
    return helps
