"""How the sensors answer the control inputs: states that the inputs alone drive, x ← A x + B u.

The readings are first regressed on a wide bank of the inputs' past: their last values, then a chain of
ever slower averages. Balanced truncation keeps the combinations of those that the readings show most, as
many as help on the end of the log.
"""

from dataclasses import dataclass, replace

import numpy as np

from fewsense.arrays import Floats, Indices, block_diag, square_root, symmetric
from fewsense.estimators.batch import recur
from fewsense.fitting.dynamics import Dynamics
from fewsense.fitting.gaps import Filled
from fewsense.fitting.regression import regress, remainder

_MOST_DELAYS, _ROWS_A_WEIGHT = 24, 12
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# More states must lower the held-out error by this share.
_MARGIN = 0.01
# Without any process noise, a filter could never make up for an input that it had missed.
_DOUBT = 1e-4


@dataclass(frozen=True)
class Response:
    """In states measured from where the inputs' mean would leave them."""

    A: Floats
    B: Floats
    usual: Floats
    """The inputs' mean."""
    signals: Floats
    """For each step of the log, the states and then the inputs less their mean."""

    @classmethod
    def none(cls, steps: int) -> "Response":
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros((steps, 0)))

    def added_to(self, rest: Dynamics, weights: Floats) -> tuple[Dynamics, Floats, Floats]:
        """With the weights of the signals: the whole model, and its B and D for the inputs as logged."""
        n = len(self.A)
        C, D, states = weights[:n].T, weights[n:].T, self.signals[:, :n]
        settled = np.linalg.solve(np.eye(n) - self.A, self.B @ self.usual)
        spread = states.T @ states / len(states)
        moves = np.diff(states, axis=0)
        whole = replace(
            rest,
            A=block_diag(rest.A, self.A),
            C=np.hstack([rest.C, C]),
            Q=block_diag(rest.Q, _DOUBT * moves.T @ moves / len(moves)),
            mean=rest.mean - C @ settled - D @ self.usual,
            x0=np.concatenate([rest.x0, settled + np.hstack([self.A, self.B]) @ self.signals[-1]]),
            P0=block_diag(rest.P0, spread),
        )
        return whole, np.vstack([np.zeros((len(rest.A), len(self.usual))), self.B]), D


def learn_response(filled: Filled, inputs: Floats, rows: Indices) -> Response:
    """`inputs` has a row for every step, and `rows` are the steps that `filled` has."""
    usual, scale = inputs.mean(axis=0), inputs.std(axis=0)
    u = (inputs - usual) / scale
    early = np.cumsum(filled.heard) <= 0.7 * filled.heard.sum()
    past = replace(filled, heard=filled.heard & early)
    A, B = _balanced(past, u, rows)
    errors = []
    for order in _ORDERS[: np.searchsorted(_ORDERS, len(A)) + 1]:
        signals = _signals(A[:order, :order], B[:order], u)[rows]
        left = remainder(filled, signals, regress(past, signals)).values[filled.heard & ~early]
        errors.append(np.log(left.var(axis=0) * np.diff(left, axis=0).var(axis=0) + 1e-30).mean() / 4)
    order = _ORDERS[int(np.argmax(np.array(errors) <= min(errors) + _MARGIN))]
    A, B = _balanced(filled, u, rows)
    A, B = A[:order, :order], B[:order] / scale
    return Response(A, B, usual, _signals(A, B, inputs - usual)[rows])


def _bank(rows: int, inputs: int) -> tuple[Floats, Floats]:
    """For each input a chain of states, each following the last: x[i] ← a[i] x[i] + (1 − a[i]) x[i − 1]."""
    slow = 1 - 2.0 ** -np.arange(1, max(2, np.log2(rows / 20)))
    delays = int(np.clip(rows / _ROWS_A_WEIGHT / inputs - len(slow), 1, _MOST_DELAYS))
    keep = np.concatenate([np.zeros(delays), slow])
    chain = np.diag(keep) + np.diag(1 - keep[1:], -1)
    return block_diag(*[chain] * inputs), block_diag(*[np.eye(len(keep), 1)] * inputs)


def _signals(A: Floats, B: Floats, u: Floats) -> Floats:
    states = np.vstack([np.zeros(len(A)), u[:-1] @ B.T])
    recur(A, states)
    return np.hstack([states, u])


def _balanced(filled: Filled, u: Floats, rows: Indices) -> tuple[Floats, Floats]:
    """The bank's A and B, with states in order of Hankel singular value. Any first few are stable."""
    from scipy.linalg import solve_discrete_lyapunov  # slow to import, and only inputs need it

    A, B = _bank(int(filled.heard.sum()), u.shape[1])
    C = regress(filled, _signals(A, B, u)[rows], ridge=0.01)[: len(A)].T
    reach, sight = (
        square_root(symmetric(solve_discrete_lyapunov(a, b @ b.T))) for a, b in ((A, B), (A.T, C.T))
    )
    left, sizes, right = np.linalg.svd(sight.T @ reach)
    kept = int(np.count_nonzero(sizes > 1e-4 * sizes[0] + 1e-9))
    to_few = (sight @ left[:, :kept] / np.sqrt(sizes[:kept])).T
    to_many = reach @ right[:kept].T / np.sqrt(sizes[:kept])
    return to_few @ A @ to_many, to_few @ B
