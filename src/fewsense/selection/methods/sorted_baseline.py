"""`sorted`: the paper's greedy baseline. Rank sensors by a metric of their own Gramians, and take them in
that order until the metric of the set reaches (1 − ε) times that of all sensors."""

from bisect import bisect_left

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.selection.analysis.gramian import Gramian, factor
from fewsense.selection.searches.task import Choice, Task

METRICS = ("min-eig", "trace", "max-eig")


def choose(task: Task) -> Choice:
    task.progress("Ranking the sensors", None)
    metric = task.options.metric
    order = ranking(task.gramian, metric)
    count = task.goal.budget or enough(task.gramian, metric, order, task.goal.epsilon or 0)
    return Choice(np.sort(order[:count]))


def metric_of(gramian: Gramian, metric: str, indices: Indices) -> float:
    """The metric of a set's unweighted Gramian, on the subspace that all sensors see."""
    return float(_metrics(gramian, metric, gramian.C[indices][None])[0])


def _metrics(gramian: Gramian, metric: str, rows: Floats) -> Floats:
    if metric != "min-eig":
        order = 2 if metric == "max-eig" else None
        return np.asarray(np.linalg.norm(factor(gramian.A, rows, gramian.horizon), order, axis=(1, 2)) ** 2)
    # λmin(G) is 1 / λmax(G⁻¹), which whitening gives accurately however far it lies below λmax(G).
    _, strengths, directions = np.linalg.svd(gramian.whitened_factor(rows), full_matrices=False)
    if strengths.shape[1] < gramian.rank:
        return np.zeros(len(rows))
    singular = strengths[:, -1] <= 1e-13 * strengths[:, 0]
    strengths[singular] = 1.0
    inverse_roots = directions / strengths[:, :, None] @ gramian.inverse_root.T
    return np.where(singular, 0.0, np.linalg.norm(inverse_roots, 2, axis=(1, 2)) ** -2.0)


def ranking(gramian: Gramian, metric: str) -> Indices:
    """Sensors from best to worst. Those that cannot see everything alone tie at λmin = 0, and go by trace."""
    m, n = gramian.C.shape
    shares = gramian.raw_shares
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
