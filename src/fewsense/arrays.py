"""Array types, and the few matrix helpers that every layer needs."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def until(happens: Mask | np.bool_) -> int:
    """The number of entries before the first that is true."""
    return int(np.append(happens, True).argmax())


def median(values: Floats) -> float:
    """numpy's own takes ten times as long on a few values, and its first call imports numpy.ma."""
    ranked = np.sort(values)
    return float(ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2


def largest(values: Floats) -> float:
    """NaN if any is. On a few values, this and the next three take a quarter of numpy's own time."""
    return values.item(values.argmax())


def everywhere(mask: Mask) -> bool:
    return 0 not in mask.tobytes()


def column_sums(table: Floats | Mask) -> Floats:
    sums: Floats = _ones(len(table)).dot(table)
    return sums


def row_sums(table: Floats) -> Floats:
    sums: Floats = table.dot(_ones(table.shape[-1]))
    return sums


@lru_cache(maxsize=64)
def _ones(count: int) -> Floats:
    return np.ones(count)


def symmetric(matrix: Floats) -> Floats:
    return 0.5 * (matrix + matrix.T)


def block_diag(*blocks: Floats) -> Floats:
    """As scipy's, whose import takes a tenth of the time of a small fit."""
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(corners[-1])
    for block, (top, left) in zip(blocks, corners, strict=False):
        whole[top : top + block.shape[0], left : left + block.shape[1]] = block
    return whole


def square_root(covariance: Floats) -> Floats:
    """L with L Lᵀ = covariance, also when that is singular or its states differ hugely in scale."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    root: Floats = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    return root


def any_root(covariance: Floats) -> Floats:
    """The same by Cholesky where that works, in a tenth of the time."""
    try:
        return np.asarray(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        return square_root(covariance)


def shortened(rows: Floats) -> Floats:
    """At most n rows with the same Gram matrix, by QR; a tall matrix in slabs that stay in the cache."""
    count, n = rows.shape[-2:]
    slab = max(4 * n, 25_000 // n)
    if rows.ndim == 2 and count > 2 * slab:
        return shortened(np.vstack([shortened(rows[at : at + slab]) for at in range(0, count, slab)]))
    return np.asarray(np.linalg.qr(rows, mode="r")) if count > n else rows


def row_variances(C: Floats, P: Floats) -> Floats:
    """The diagonal of C P Cᵀ, without forming it."""
    variances: Floats = np.vecdot(C.dot(P), C)
    return np.maximum(variances, 0.0)


def doublings(A: Floats, Q: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Aᴺ, and Σ Aᵏ Q Aᵏᵀ over k < N, for N = 1, 2, 4, 8, …"""
    while True:
        yield A, Q
        A, Q = A.dot(A), Q + A.dot(Q).dot(A.T)


def cancelled(total: Floats, terms: Floats) -> Floats:
    """`total`, with zero where it is only the rounding left by `terms`. Units do not matter to that."""
    return np.where(np.abs(total) > 1e-9 * terms, total, 0.0)


def cancelled_product(left: Floats, right: Floats) -> Floats:
    return cancelled(left @ right, np.abs(left) @ np.abs(right))
