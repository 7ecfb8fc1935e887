"""A plan: the chosen sensors, what they are good for, and the full model they came from.

The runtime imports this file, so it needs nothing heavier than numpy.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError
from fewsense.models import labels
from fewsense.models.model import Model
from fewsense.selection.constraints.limits import Limits, limits_for
from fewsense.selection.constraints.objective import Goal, Objective
from fewsense.selection.constraints.rules import Rules
from fewsense.selection.plans import notebook, pictures
from fewsense.selection.plans.figures import Alternative, Certificate, Predicted
from fewsense.selection.plans.plan_format import read_record, write_plan
from fewsense.storage import StrPath
from fewsense.text import listing

# A looser lower bound mostly lies as far below the true optimum, and says nothing of the search.
_TIGHT = 0.1


@dataclass(frozen=True)
class ChosenSensor:
    """`weight` is the sensor's entry of Π. Only the sampling methods have a count and a probability."""

    name: str
    index: int
    weight: float = 1.0
    count: int | None = None
    probability: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """`sensors` are always heard, and sorted by index. A plan for `actuators` holds the dual model.

    `rotation` names the extra sensors of each step: step round(t / dt) hears the entry at that number modulo
    its length. `positions` is m × 2: planar x and y on one scale, with NaN where a place is unknown.
    """

    model: Model
    method: str
    sensors: tuple[ChosenSensor, ...]
    certificate: Certificate
    predicted: Predicted
    goal: Goal = field(default_factory=Goal)
    objective: Objective = field(default_factory=Objective)
    rules: Rules = field(default_factory=Rules)
    seed: int = 0
    samples: int | None = None
    expected_distinct: float | None = None
    unweighted: bool = False
    actuators: bool = False
    rotation: tuple[tuple[str, ...], ...] = ()
    positions: Floats | None = None

    def __repr__(self) -> str:
        rotating = f" + {self.goal.rotating} rotating" if self.rotation and self.goal.rotating else ""
        epsilon = "" if self.method == "min-error" else f"ε={self.certificate.epsilon:.3g}, "
        return (
            f"Plan({self.method}: {len(self.sensors)} of {self.model.m}{rotating}, {epsilon}"
            f"error {self.predicted.chosen:.3g} = ×{self.predicted.ratio:.3g}; {listing(self.names, 4)})"
        )

    def _repr_html_(self) -> str:
        return notebook.table(self)

    @property
    def worst_text(self) -> str:
        """The worst unchosen sensor, with its error and any limit. Empty if there is none."""
        if (name := self.predicted.worst_sensor) is None:
            return ""
        at = self.model.sensor_index[name]
        error, limit = self.predicted.sensor_errors[at], self.limits.sensors[at]
        amount = f"{error:.4g} {self.model.facts.units[at]}".strip() if math.isfinite(error) else "unbounded"
        return f"{name!r}: {amount}" + f", with a limit of {limit:g}" * math.isfinite(limit)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(sensor.name for sensor in self.sensors)

    @cached_property
    def indices(self) -> Indices:
        indices = np.array([sensor.index for sensor in self.sensors], dtype=np.intp)
        indices.flags.writeable = False
        return indices

    @cached_property
    def weights(self) -> Floats:
        weights = np.array([sensor.weight for sensor in self.sensors], dtype=float)
        weights.flags.writeable = False
        return weights

    @cached_property
    def turns(self) -> tuple[Indices, ...]:
        """`rotation`, by the sensors' indices."""
        index = self.model.sensor_index
        return tuple(np.array([index[name] for name in turn], dtype=np.intp) for turn in self.rotation)

    @cached_property
    def heard(self) -> Floats:
        """The share of the steps at which each sensor of the model is heard."""
        turns = np.concatenate([self.indices[:0], *self.turns])
        shares = np.bincount(turns, minlength=self.model.m) / (len(self.turns) or 1)
        shares[self.indices] = 1.0
        return shares

    @cached_property
    def limits(self) -> Limits:
        return limits_for(self.model, self.goal, self.objective, self.rules)

    @property
    def one_scale(self) -> bool:
        """Whether the sensors' errors may be compared as they are."""
        return not (self.objective.normalise or pictures.mixed_units(self.model))

    @property
    def unit(self) -> str:
        """The unit of the objective's errors, if they have one that is known."""
        return pictures.common_unit(self.model) if self.objective.kind == "sensors" and self.one_scale else ""

    @property
    def by_readings(self) -> bool:
        """Whether the error that matters is `predicted.unchosen`, as a replay measures it."""
        comparable = all(
            other is None or other.unchosen for other in (self.predicted, self.predicted.all_fixed)
        )
        return self.objective.kind == "sensors" and self.goal.max_error_ratio is None and comparable

    def error_of(self, errors: Predicted | Alternative) -> float:
        """The error that matters, of this plan's `predicted` or of an alternative to it."""
        return (errors.unchosen if self.by_readings else None) or errors.chosen

    @property
    def bound_text(self) -> str:
        """How near the error is to the lower bound. Empty unless that is tight."""
        bound, count = self.predicted.lower_bound, len(self.sensors)
        if not bound or count == self.model.m or (excess := self.predicted.chosen / bound - 1) > _TIGHT:
            return ""
        return f"within {max(1, math.ceil(1000 * excess)) / 10:g}% of the best possible with {count:,}"

    @property
    def rotation_gain(self) -> float | None:
        """The share by which the rotation beats as many fixed sensors; below zero if it loses to them."""
        if (fixed := self.predicted.all_fixed) is None:
            return None
        return 1 - self.error_of(self.predicted) / self.error_of(fixed) if fixed.chosen else 0.0

    @property
    def objective_text(self) -> str:
        """Whose error `predicted` holds, in words."""
        objective, model = self.objective, self.model
        text = "the estimated sensors" if objective.kind == "sensors" else "the states"
        if objective.states:
            few = len(objective.states) <= 6
            text = ", ".join(model.states[at] for at in objective.states) if few else "the named states"
        return text + " in the dual filter" * self.actuators + ", normalised" * objective.normalise

    @property
    def Pi(self) -> Floats:
        """Π as a matrix with one row per chosen sensor and one column per sensor, built on request."""
        matrix = np.zeros((len(self.sensors), self.model.m))
        matrix[np.arange(len(self.sensors)), self.indices] = self.weights
        return matrix

    @cached_property
    def reduced(self) -> Model:
        """The plant as the chosen sensors see it: C̄ = ΠC and R̄ = ΠRΠᵀ. Feed its filters `rescale(y)`."""
        return self.model.subset(self.indices, self.weights)

    def rescale(self, y: ArrayLike) -> Floats:
        """ȳ = Πy. The last axis of y holds the readings of all sensors, or of just the chosen ones.

        A dict, Series or DataFrame goes by its labels. What is absent or masked becomes NaN.
        """
        readings = np.atleast_1d(labels.ordered("y", y, self.names, ignored=self.model.sensors))
        if readings.shape[-1] == self.model.m:
            readings = readings[..., self.indices]
        elif readings.shape[-1] != len(self.sensors):
            raise InputError(
                f"y has {readings.shape[-1]} readings. Give those of all {self.model.m} sensors, "
                f"or of the {len(self.sensors)} chosen ones."
            )
        scaled: Floats = readings * self.weights
        return scaled

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row per sensor. `error` is the RMS error when it is estimated."""
        return notebook.frame(self)

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Draw the estimated sensors' "errors", or a "map" of them, which is the default given positions."""
        return notebook.plot(self, ax, kind)

    def save(self, path: StrPath) -> None:
        write_plan(self, path)


def load_plan(path: StrPath, *, actuators: bool = False) -> Plan:
    """Read a plan file. One that chose actuators cannot be run, so it loads only with `actuators=True`."""
    plan = read_record(Plan, path, _check)
    if plan.actuators and not actuators:
        raise InputError(f"{path}: this plan chose actuators, not sensors. Select again without --actuators.")
    return plan


def _check(plan: Plan) -> None:
    model, rules = plan.model, plan.rules
    if not plan.sensors:
        raise InputError("sensors is empty.")
    previous = -1
    for at, sensor in enumerate(plan.sensors):
        if model.sensor_index.get(sensor.name) != sensor.index:
            raise InputError(
                f"sensors[{at}] says {sensor.name!r} has index {sensor.index}, unlike the model."
            )
        if sensor.index <= previous:
            raise InputError(f"sensors[{at}] is repeated or out of order.")
        if sensor.weight <= 0:
            raise InputError(f"sensors[{at}].weight must be above zero.")
        previous = sensor.index
    free = model.sensor_index.keys() - plan.names
    for at, turn in enumerate(plan.rotation):
        if len(free.intersection(turn)) < len(turn):
            raise InputError(f"rotation[{at}] must name unchosen sensors of the model, each only once.")
    if plan.positions is not None and plan.positions.shape != (model.m, 2):
        raise InputError("positions must hold [x, y] for each sensor.")
    if rules.spacing and (len(places := rules.spacing.places) != model.m or {*map(len, places)} - {0, 2}):
        raise InputError("rules.spacing.places must hold [x, y] or [] for each sensor.")
    named = [*rules.required, *rules.forbidden, *(index for group in rules.groups for index in group)]
    if not all(0 <= index < model.m for index in named) or not all(rules.groups):
        raise InputError("rules names a sensor that the model lacks, or has an empty group.")
    if rules.costs is not None and (len(rules.costs) != model.m or min(rules.costs) < 0):
        raise InputError("rules.costs must hold one cost per sensor, none below zero.")
    objective = plan.objective
    if objective.kind not in ("states", "sensors") or not all(0 <= i < model.n for i in objective.states):
        raise InputError("objective names something that the model lacks.")
    errors, worst = plan.predicted.sensor_errors, plan.predicted.worst_sensor
    if (errors or worst) and (len(errors) != model.m or worst not in (None, *model.sensors)):
        raise InputError("predicted does not match the model's sensors.")
    names = {*model.sensors, *model.states}
    if not all(tolerance.name in names and tolerance.limit > 0 for tolerance in rules.tolerances):
        raise InputError("rules.tolerances must give sensors or states a limit above zero.")
    if plan.certificate.horizon < 1:
        raise InputError("certificate.horizon must be 1 or more.")
