"""The most error that each sensor or state may have, from `--max-error` and the tolerances."""

from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats
from fewsense.models.model import Model
from fewsense.selection.constraints.objective import Goal, Objective
from fewsense.selection.constraints.rules import Rules


@dataclass(frozen=True)
class Limits:
    """RMS errors, each in its own unit, and infinite where there is no limit.

    A sensor's holds while it is unchosen, for the gap √(cPcᵀ + r) between its estimate and its reading.
    """

    sensors: Floats
    states: Floats


def limits_for(model: Model, goal: Goal, objective: Objective, rules: Rules) -> Limits:
    """`max_error` applies to those whose error counts. So does a name that is both sensor and state."""
    limits, on_states = Limits(np.full(model.m, np.inf), np.full(model.n, np.inf)), objective.kind == "states"
    if goal.max_error is not None and on_states:
        limits.states[objective.counted] = goal.max_error
    elif goal.max_error is not None:
        limits.sensors[:] = goal.max_error
    state_index = {name: index for index, name in enumerate(model.states)}
    for tolerance in rules.tolerances:
        name = tolerance.name
        if name in state_index and (on_states or name not in model.sensor_index):
            limits.states[state_index[name]] = tolerance.limit
        else:
            limits.sensors[model.sensor_index[name]] = tolerance.limit
    return limits
