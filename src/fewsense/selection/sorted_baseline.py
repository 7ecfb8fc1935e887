"""`sorted`: the paper's greedy baseline. Rank sensors by a metric of their own Gramians, and take them in
that order until the metric of the set reaches (1 − ε) times that of all sensors."""

from bisect import bisect_left

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.selection.gramian import Gramian, Shares, factor

METRICS = ("min-eig", "trace", "max-eig")


def metric_of(gramian: Gramian, metric: str, indices: Indices, weights: Floats | None = None) -> float:
    """The metric of a set's Gramian, on the subspace that all sensors see."""
    rows = gramian.C[indices] if weights is None else gramian.C[indices] * weights[:, None]
    return float(_metrics(gramian, metric, rows[None])[0])


def _metrics(gramian: Gramian, metric: str, rows: Floats) -> Floats:
    roots = factor(gramian.A, rows, gramian.horizon) @ gramian.observable
    strengths = np.linalg.svd(roots, compute_uv=False)
    if metric != "min-eig":
        return np.asarray(strengths[:, 0] ** 2 if metric == "max-eig" else (strengths**2).sum(axis=1))
    # Only after whitening can a faint direction be told from a missed one.
    whitened = np.linalg.svd(roots @ (gramian.observable.T @ gramian.whitener), compute_uv=False)
    full_rank = (whitened[:, -1] > 1e-13 * whitened[:, 0]) & (strengths.shape[1] == gramian.rank)
    return np.where(full_rank, strengths[:, -1] ** 2, 0.0)


def ranking(gramian: Gramian, metric: str) -> Indices:
    """Sensors from best to worst. Those that cannot see everything alone tie at λmin = 0, and go by trace."""
    m, n = gramian.C.shape
    shares = Shares(gramian.A, gramian.C, gramian.horizon, np.eye(n))
    own = shares.largest_eigenvalues() if metric == "max-eig" else np.zeros(m)
    if metric == "min-eig" and gramian.horizon >= gramian.rank:
        chunks = np.array_split(gramian.C[:, None, :], min(m, 1 + m * n * n // 500_000))
        own = np.concatenate([_metrics(gramian, metric, chunk) for chunk in chunks])
    return np.lexsort((-shares.traces, -own))


def enough(gramian: Gramian, metric: str, order: Indices, epsilon: float) -> int:
    """How many from the top of this order reach the metric's target."""
    target = (1 - epsilon) * metric_of(gramian, metric, order)
    counts = range(1, len(order))
    return 1 + bisect_left(counts, target, key=lambda count: metric_of(gramian, metric, order[:count]))
