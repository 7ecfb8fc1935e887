"""The best estimate of each step in hindsight, by two filters.

All that the later readings say about x[k] is kept as n white readings, z = H x[k] + v. They are carried back
through time, and joined with the forward filter's estimate by an ordinary update. Neither P nor A is
inverted, so singular models, exact sensors and a diffuse start need nothing special.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, cancelled
from fewsense.estimators import diffuse, updates
from fewsense.estimators.batch import Block, Pass, block_steps, forward, recur
from fewsense.estimators.kernels import blas, lapack
from fewsense.estimators.recursion import SETTLED, KalmanRecursion
from fewsense.estimators.shelf import Shelf
from fewsense.estimators.spread import Diffuse, Estimate
from fewsense.estimators.whitening import Present, Rows

Row = tuple[Floats, Floats | None, Floats | None]
"""One step's readings, their variances or None for the model's, and its inputs or None."""


class Later(NamedTuple):
    H: Floats
    z: Floats


def smooth_stream(kalman: KalmanRecursion, rows: Iterable[Row]) -> Iterator[Estimate]:
    """One estimate for each row, once all have been read. Until then they wait in a temporary file."""
    model, source = kalman.model, iter(rows)
    unstated, still = np.full(model.m, np.nan), model.u_op
    with Shelf() as blocks:
        while batch := list(itertools.islice(_copied(source), block_steps(model.n, model.m))):
            Y, noise, U = zip(*batch, strict=True)
            stated = [unstated if row is None else row for row in noise]
            blocks.append(np.array(Y), np.array(stated), np.array([still if u is None else u for u in U]))
        for block, done in smooth_blocks(kalman, blocks):
            used = np.isfinite(block.Y).sum(axis=1).tolist()
            yield from map(Estimate, done.x, done.spreads, used)


def _copied(rows: Iterator[Row]) -> Iterator[tuple[Floats | None, ...]]:
    """A source may fill one array again and again."""
    return (tuple(None if part is None else np.array(part, dtype=float) for part in row) for row in rows)


def smooth_blocks(kalman: KalmanRecursion, blocks: Shelf | Sequence[Block]) -> Iterator[tuple[Block, Pass]]:
    """A first sweep backward keeps only what each block needs from those after it."""
    n, count = kalman.model.n, len(blocks)
    later, prior = Later(np.zeros((n, n)), np.zeros(n)), kalman.initial()
    with Shelf() as ends:
        for at in range(count - 1, 0, -1):
            ends.append(*later)
            later = _backward(kalman, Block(*blocks[at]), later)[2]
        for at in range(count):
            block = Block(*blocks[at])
            done = forward(kalman, prior, block)
            prior = done.next_prior
            H, z, _ = _backward(kalman, block, Later(*ends[count - 1 - at]) if at else later)
            _join(done, H, z)
            yield block, done


def _backward(kalman: KalmanRecursion, block: Block, later: Later) -> tuple[list[Floats], Floats, Later]:
    """Each step's H and z, and `later` moved from the state after the block to its first one."""
    Hs, zs = list[Floats](), []
    for own, part in block.by_model(kalman)[::-1]:
        more, z, later = _backward_with_one_model(own, part, later)
        Hs += more
        zs.append(z)
    return Hs[::-1], np.concatenate(zs[::-1]), later


def _backward_with_one_model(
    kalman: KalmanRecursion, block: Block, later: Later
) -> tuple[list[Floats], Floats, Later]:
    """The same, with the last step's H first."""
    model, breaks, steps = kalman.model, block.breaks(), len(block.Y)
    centred, pushes = block.drive(model, 0, steps)
    carry = _Carry(kalman)
    Hs, z = list[Floats](), np.empty((steps, model.n))
    for stop, start in itertools.pairwise(breaks[::-1].tolist()):
        y, _, noise = block.row(start)
        present = Present(kalman.sensors, np.isfinite(y), noise)
        white = present.white(centred[start:stop])
        mark, marked, k = None, stop, stop - 1
        while k >= start:
            H, column = carry(later.H, (later.z - later.H.dot(pushes[k]))[:, None])
            z[k] = column[:, 0]
            Hs.append(H)
            # As in the forward filter, a growing span lets real drift stand out from rounding.
            if k > start and (span := marked - k) >= max(4, (stop - k) // 4):
                run = white[1 : k - start + 1], pushes[start:k], z[start : k + 1]
                if mark is not None and _alike(H, mark, span) and carry.settled_run(H, present, *run):
                    Hs += [H] * (k - start)
                    k = start
                mark, marked = H, k
            later = Later(np.concatenate([present.H, H]), np.concatenate([white[k - start], z[k]]))
            k -= 1
    return Hs, z, later


class _Carry:
    """One step back. As x' = A x + L w, QR of [[H L, H A, z], [I, 0, 0]] leaves n rows on x alone."""

    def __init__(self, kalman: KalmanRecursion) -> None:
        root, n = kalman.process_root, kalman.model.n
        self._moves, self._q, self._n = np.hstack([root, kalman.model.A]), root.shape[1], n
        self._below, self._upper = np.eye(self._q, self._q + n), np.triu(np.ones((n, n)))
        self._careful = bool(kalman.model.exact.any())

    def __call__(self, H: Floats, z: Floats) -> tuple[Floats, Floats]:
        """The new H, and the new z for each column of z."""
        q, n = self._q, self._n
        stacked = np.zeros((len(H) + q, q + n + z.shape[1]), order="F")
        stacked[: len(H), : q + n], stacked[: len(H), q + n :] = H.dot(self._moves), z
        stacked[len(H) :, : q + n] = self._below
        if self._careful:
            rows = _eliminated(_eliminated(stacked, q)[q:, q:], n)[:n]
            rows *= np.copysign(1.0, rows[np.arange(n), np.abs(rows[:, :n]).argmax(axis=1)])[:, None]
        else:
            rows = lapack.dgeqrf(stacked, 32 * stacked.shape[1], 1)[0][q : q + n, q:]
            rows = rows * np.copysign(1.0, rows.diagonal())[:, None]
            rows[:, :n] *= self._upper
        if (size := blas.dasum(rows.diagonal())) > 1e100:  # an unstable mode that no noise reaches
            rows *= 1e100 / size
        return rows[:, :n], rows[:, n:]

    def settled_run(self, H: Floats, present: Present, white: Floats, pushes: Floats, z: Floats) -> bool:
        """Fill all but the last z, if a step leaves H as it is: each is then one linear map of the next."""
        rows = np.concatenate([present.H, H])
        # Only the span of the readings' rows matters, so nothing need be sensors × sensors.
        basis = np.eye(present.count) if self._careful else np.linalg.qr(present.H)[0]
        width = basis.shape[1]
        columns = np.zeros((len(rows), width + self._n))
        columns[: present.count, :width], columns[present.count :, width:] = basis, np.eye(self._n)
        again, mapping = self(rows, columns)
        if not _alike(again, H, 100):
            return False
        on_white = basis @ mapping[:, :width].T
        z[:-1] = white @ on_white - pushes @ (present.H.T @ on_white + H.T @ mapping[:, width:].T)
        recur(mapping[:, width:], z[::-1])
        return True


def _alike(H: Floats, other: Floats, steps: int) -> bool:
    return bool((np.abs(H - other) <= SETTLED * steps * np.abs(H).max(axis=0)).all())


def _eliminated(rows: Floats, columns: int) -> Floats:
    """Qᵀ rows, for the QR of the first columns. It is sorted and pivoted, so large rows swamp no others."""
    if not columns:
        return rows
    rows = rows[np.argsort(-np.abs(rows[:, :columns]).max(axis=1), kind="stable")]
    packed, pivots, reflectors, _, _ = lapack.dgeqp3(rows[:, :columns], lwork=64 * (columns + 1))
    rows[:, columns:] = lapack.dormqr("L", "T", packed, reflectors, rows[:, columns:], 64 * rows.shape[1])[0]
    rows[:, pivots - 1] = np.triu(packed)
    return rows


def _join(done: Pass, Hs: list[Floats], z: Floats) -> None:
    """Turn a forward pass into the smoothed one."""
    k, keys = 0, list(zip(map(id, done.spreads), map(id, Hs), strict=True))
    for _, same in itertools.groupby(keys):
        stop, spread, H = k + len(list(same)), done.spreads[k], Hs[k]
        if isinstance(spread, Diffuse):
            H = cancelled(H, 1e-4 * np.abs(H).max(axis=0))  # rows of mere rounding must reveal nothing
            for at in range(k, stop):
                smoothed, correction, _ = diffuse.update(
                    spread, done.x[at], Rows(H), z[at] - H.dot(done.x[at])
                )
                done.x[at] += correction
        elif stop == k + 1:
            smoothed, correction, _ = updates.update(spread, Rows(H), z[k] - H.dot(done.x[k]))
            done.x[k] += correction
        else:
            solved = updates.Solved(updates.factor(spread), H)
            smoothed = solved.posterior
            done.x[k:stop] += solved.correction(z[k:stop] - done.x[k:stop] @ H.T)
        done.spreads[k:stop] = [smoothed] * (stop - k)
        k = stop
