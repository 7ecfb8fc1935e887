"""Hand a filter's belief to another model, through the sensors that both have.

The old belief says what those sensors' quantities are now, and will be over the next few steps: z = O x + o,
with O = [C; CA; …]. The new state is the regression x′ = x̄ + K (z − o′ − O′x̄), and its covariance is what
that leaves open plus K O P Oᵀ Kᵀ. The states of the two models need have nothing in common.
"""

import numpy as np

from fewsense.arrays import Floats, Indices, row_variances, square_root, symmetric
from fewsense.estimators.spread import Diffuse, Estimate, Spread
from fewsense.estimators.updates import solve_stacked
from fewsense.models.model import Model
from fewsense.runtime.core.step import Belief

_HORIZON = 4
# Of a sensor's noise variance: how closely the two models are taken to agree, unless they show otherwise.
_AGREEMENT = 0.01
_ANYWHERE = 1e12


def shared_sensors(old: Model, new: Model) -> dict[int, int]:
    """From each shared sensor's old index to its new one."""
    return {at: new.sensor_index[name] for at, name in enumerate(old.sensors) if name in new.sensor_index}


def carry_over(belief: Belief, old: Model, new: Model) -> Belief | None:
    """None if there is nothing to go by."""
    if old.fingerprint == new.fingerprint:
        return Belief(belief.estimate, belief.predicted, belief.u)
    shared, estimate = shared_sensors(old, new), belief.estimate
    if not shared or isinstance(estimate.spread, Diffuse):
        return None
    there, here = np.array(list(shared)), np.array(list(shared.values()))
    u = None
    if belief.u is not None and new.p:
        inputs = dict(zip(old.inputs, belief.u.tolist(), strict=True))
        u = np.array([inputs.get(name, usual) for name, usual in zip(new.inputs, new.u_op, strict=True)])
    same = (
        (old.A, new.A),
        (old.drift, new.drift),
        (old.C[there], new.C[here]),
        (old.offset[there], new.offset[here]),
    )
    if all(np.array_equal(one, other) for one, other in same):
        return Belief(Estimate(estimate.x, estimate.spread.sharing(None)), belief.predicted, u)

    (old_rows, old_level), (rows, level) = _outlook(old, there, belief.u), _outlook(new, here, u)
    moved = row_variances(new.C[here], new.Q)
    slack = np.concatenate([_AGREEMENT * (new.variances[here] + ahead * moved) for ahead in range(_HORIZON)])
    spread = new.stationary_covariance
    if spread is None or not spread.diagonal().all():
        spread = new.P0 * _ANYWHERE
    basis, surplus = square_root(spread), old_rows @ estimate.x + old_level - level - rows @ new.x_op
    for _ in range(2):
        deviations = np.sqrt(slack)
        root, turn, _ = solve_stacked(basis, np.vstack([rows / deviations[:, None] @ basis, np.eye(new.n)]))
        gain = root @ turn[: len(rows)].T / deviations
        x = gain @ surplus
        # What the new model cannot reproduce shows how far apart the two really are.
        slack = slack * max(1.0, float(np.sum((rows @ x - surplus) ** 2 / slack)) / new.n)
    carried = gain @ old_rows
    P = symmetric(root @ root.T + carried @ estimate.spread.P @ carried.T)
    return (
        Belief(Estimate(new.x_op + x, Spread(P)), belief.predicted, u)
        if np.isfinite(P.sum() + x.sum())
        else None
    )


def _outlook(model: Model, sensors: Indices, u: Floats | None) -> tuple[Floats, Floats]:
    """O and o, with the input held."""
    rows, levels = [model.C[sensors]], [model.level(u)[sensors]]
    for _ in range(_HORIZON - 1):
        levels.append(levels[-1] + rows[-1] @ model.push(u))
        rows.append(rows[-1] @ model.A)
    return np.vstack(rows), np.concatenate(levels)
