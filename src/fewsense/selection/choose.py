"""The front door of selection."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fewsense.models.model import Model
from fewsense.selection.gramian import Gramian, checked_horizon
from fewsense.selection.plan import Certificate, ChosenSensor, Plan, Predicted
from fewsense.selection.riccati import steady_covariances


def plan_for(model: Model, names: Iterable[str], weights: Iterable[float] | None = None) -> Plan:
    """The plan for sensors chosen by hand."""
    names = list(names)
    given = [1.0] * len(names) if weights is None else [float(weight) for weight in weights]
    pairs = sorted(zip(map(model.find_sensor, names), given, strict=True))
    indices, scale = np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])
    gramian = Gramian(model, checked_horizon(model.A, None), whitened=True)
    chosen, full = (steady_covariances(model, rows)[1].diagonal() for rows in (indices, np.arange(model.m)))
    return Plan(
        model,
        "given",
        tuple(ChosenSensor(model.sensors[index], index, weight) for index, weight in pairs),
        Certificate(gramian.epsilon(indices, scale), gramian.horizon, True, gramian.rank),
        Predicted(
            float(chosen.mean() ** 0.5),
            float(full.mean() ** 0.5),
            tuple(np.sqrt(chosen).tolist()),
            tuple(np.sqrt(full).tolist()),
        ),
    )


def select(model: Model, *, budget: int | None = None, epsilon: float = 0.5, **_: Any) -> Plan:
    """Take sensors greedily until the budget is spent or the weighted Gramian is within ε."""
    gramian = Gramian(model, checked_horizon(model.A, None), whitened=True)
    chosen: list[int] = []
    G = 1e-6 * np.eye(gramian.rank)
    while len(chosen) < min(model.m, budget or model.m):
        scores = gramian.shares.products(np.linalg.inv(G))
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        G += gramian.shares.matrices(np.array(chosen[-1:]))[0]
        low, high = np.linalg.eigvalsh(G)[[0, -1]]
        if budget is None and (high - low) / (high + low) < epsilon:
            break
    weight = 1.0 if budget else float(np.sqrt(2 / (low + high)))
    return plan_for(model, [model.sensors[index] for index in chosen], [weight] * len(chosen))
