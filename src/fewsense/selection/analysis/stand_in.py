"""The plant whose steady-state Kalman error answers the question, where the model's own would not.

- Sensors get the noise of `noise.py`.
- A marginal motion that no sensor sees and the objective does not depend on, such as a grid's reference
  angle, is stopped: with P the projector onto it, A becomes A(I − P). Nothing else's error changes.
- A static state (A = I, Q = 0) is in the end known exactly from any set. Drawn afresh at each step from a
  very broad prior, it has the least-squares error (HᵀH)⁻¹ of one reading from each sensor.
"""

from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.estimators import riccati
from fewsense.models.model import Model
from fewsense.selection.analysis.detectability import Detectability
from fewsense.selection.constraints.objective import Objective

BROAD = 1e11
"""A static state's prior variance, over that of its estimate from all sensors."""


def is_static(model: Model) -> bool:
    return not model.Q.any() and np.allclose(model.A, np.eye(model.n), rtol=0, atol=1e-14)


@dataclass(frozen=True)
class StandIn:
    """The states and sensors that are `adrift` move with a stopped motion: their true error is unbounded."""

    plant: Model
    detectability: Detectability
    states_adrift: Mask
    sensors_adrift: Mask


def stand_in(model: Model, variances: Floats, objective: Objective, usable: Indices) -> StandIn:
    """`variances` replaces the diagonal of R, and `usable` are the sensors that may be heard."""
    plant = with_variances(model, variances)
    detectability = Detectability(plant)
    states, sensors = np.zeros(model.n, dtype=bool), np.zeros(model.m, dtype=bool)
    if (drift := detectability.drift(usable)) is not None:
        counted = drift.sensors if objective.kind == "sensors" else drift.states[objective.counted]
        if not counted.any():
            plant = _changed(plant, model.A - model.A @ drift.projector, model.Q, plant.noise)
            detectability, states, sensors = Detectability(plant), drift.states, drift.sensors
    if is_static(model):
        scale = detectability.clarity
        root = np.linalg.pinv(riccati.whitened_rows(plant, np.arange(model.m)) / scale) / scale[:, None]
        plant = _changed(plant, np.zeros_like(model.A), BROAD * root @ root.T, plant.noise)
    return StandIn(plant, detectability, states, sensors)


def with_variances(model: Model, variances: Floats) -> Model:
    if np.array_equal(variances, model.variances):
        return model
    noise = model.noise + np.diag(variances - model.variances) if model.correlated else variances
    return _changed(model, model.A, model.Q, noise)


def _changed(model: Model, A: Floats, Q: Floats, noise: Floats) -> Model:
    return Model(A, model.C, Q, noise, model.dt, sensors=model.sensors, states=model.states)
