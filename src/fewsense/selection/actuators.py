"""Choosing actuators. The controllability Gramian of (A, B) is the observability Gramian of (Aᵀ, Bᵀ)."""

import dataclasses
from typing import Any

import numpy as np

from fewsense.errors import InputError
from fewsense.models.files import load_model
from fewsense.models.model import Model
from fewsense.selection.choose import select
from fewsense.selection.plans.plan import Plan
from fewsense.selection.request import one_of


def select_actuators(
    model: Any,
    *,
    continuous: bool = False,
    dt: float | None = None,
    candidates: str = "outputs",
    **options: Any,
) -> Plan:
    """Choose columns of B, or with `candidates="states"` states to push on. Other keywords are `select`'s.

    The plan's "sensors" are the actuators, and the reduced input matrix is `plan.reduced.C.T`. The dual's Q
    and R, the weights on state and on effort, are 1 unless `process_noise` or `measurement_noise` gives them.
    """
    one_of("--candidates", candidates, ("outputs", "states"))
    if options.get("reduce") is not None:
        raise InputError("--reduce keeps what sensors see, so it does not go with --actuators. Drop one.")
    # Asking for a sensor on each state lets a file without C, Q or R load.
    plant = load_model(
        model, continuous=continuous, dt=dt, candidates="states", process_noise=1.0, measurement_noise=1.0
    )
    B, names = (np.eye(plant.n), plant.states) if candidates == "states" else (plant.B, plant.inputs)
    if not B.any():
        raise InputError("the model has no B to choose from. Add it, or give --candidates states.")
    dual = Model(plant.A.T, B.T, 1.0, 1.0, plant.dt, sensors=names, states=plant.states)
    try:
        return dataclasses.replace(select(dual, **options), actuators=True)
    except InputError as error:
        raise InputError(
            f"{error}\nHere, sensors stand for actuators, and unseen for out of reach."
        ) from None
