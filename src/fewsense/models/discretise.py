"""From E x' = A x + B u to one step of dt seconds, exactly, with the input held and the noise integrated.

With E taken out, that is e^(A dt), ∫ e^(A s) B ds and ∫ e^(A s) Q e^(Aᵀ s) ds.
"""

import math

import numpy as np
import scipy.linalg

from fewsense.arrays import Floats, symmetric
from fewsense.errors import InputError

# Up to this ‖A‖ dt, plain squaring loses nothing that matters and keeps even the tiny entries exact.
_MILD = 1e3


def remove_mass(E: Floats, A: Floats, B: Floats) -> tuple[Floats, Floats]:
    """E⁻¹A and E⁻¹B."""
    rows = np.abs(E).max(axis=1, keepdims=True)
    columns = np.abs(E / np.where(rows > 0, rows, 1.0)).max(axis=0)
    # Equations and states may be in any units, so judge E once those are divided out.
    if not (rows.all() and columns.all()) or np.linalg.cond(E / rows / columns) > 1e14:
        raise InputError(
            "E is singular, so some equations are constraints and not dynamics. "
            "Eliminate the constrained states, and give the system that remains."
        )
    solved = np.linalg.solve(E / rows, np.hstack([A, B]) / rows)
    return solved[:, : len(A)], solved[:, len(A) :]


def discretise(A: Floats, B: Floats, Q: Floats, dt: float) -> tuple[Floats, Floats, Floats]:
    """e^(A dt), ∫ e^(A s) B ds and ∫ e^(A s) Q e^(Aᵀ s) ds, over 0 ≤ s ≤ dt.

    Van Loan's block exponential holds e^(−A s), which overflows for a stiff A. So it is taken over a step
    too short for that, and the step is then doubled. Doubling e^(A s) − I in place of e^(A s) keeps the
    slow modes, which over the short step differ from 1 by less than rounding.
    """
    n = len(A)
    with np.errstate(all="ignore"):
        A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
        reach = float(np.linalg.norm(A, 1) * dt)
        if not math.isfinite(reach):
            raise _overflow(dt)
        halvings = max(0, math.frexp(reach)[1] + 1)
        short = math.ldexp(dt, -halvings)
        zero, eye = np.zeros((n, n)), np.eye(n)

        mean_flow = scipy.linalg.expm(np.block([[A * short, eye], [zero, zero]]))[:n, n:]
        change, gain = mean_flow @ A * short, mean_flow @ (B / units[:, None]) * short
        Q = Q / np.outer(units, units)
        level = np.abs(Q).max() or 1.0
        block = scipy.linalg.expm(np.block([[-A * short, Q / level], [zero, A.T * short]]))
        noise = block[n:, n:].T @ block[:n, n:] * (level * short)
        for _ in range(halvings):
            flow = eye + change
            noise = symmetric(noise + flow @ noise @ flow.T)
            gain = gain + flow @ gain
            change = 2 * change + change @ change
        flow = scipy.linalg.expm(A * dt) if reach <= _MILD else eye + change
        result = flow * units[:, None] / units, gain * units[:, None], noise * np.outer(units, units)
    if not all(np.isfinite(part).all() for part in result):
        raise _overflow(dt)
    return result[0], result[1], _semidefinite(symmetric(result[2]))


def _semidefinite(noise: Floats) -> Floats:
    """Take out the rounding that leaves a state which noise hardly reaches with an impossible variance."""
    scale = np.sqrt(np.maximum(noise.diagonal(), 0.0))
    if scale.all() and np.linalg.eigvalsh(noise / np.outer(scale, scale))[0] > -1e-10:
        return noise
    values, vectors = np.linalg.eigh(noise)
    return symmetric((vectors * np.maximum(values, 0.0)) @ vectors.T)


def _overflow(dt: float) -> InputError:
    return InputError(
        f"A grows past the largest number within one step of {dt:g} s. "
        "Give a smaller --dt, or leave out --continuous if A is discrete already."
    )
