"""What a filter carries from step to step, and what each closed step says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.estimators.base import Estimate
from fewsense.models.model import Model
from fewsense.runtime.core.filter.gate import GateMemory
from fewsense.runtime.core.filter.predicted_sensors import PredictedSensors

Status = Literal["ok", "degraded", "coasting"]


@dataclass(frozen=True, slots=True)
class Belief:
    """All that a filter carries from one step to the next."""

    estimate: Estimate
    predicted: bool = False
    """Whether `estimate` is already the next step's prior."""
    u: Floats | None = None
    gate: GateMemory = field(default_factory=GateMemory)


class Timing(NamedTuple):
    """Of a step whose readings were not one each and on the beat. One entry per sensor, in its own unit."""

    aligned: Floats
    """Each reading, moved to the step's time by the estimate."""
    noise: Floats
    """The variance that each was fused with."""
    seen: Floats
    """The variance of the estimate of each, as the update reckoned it: the diagonal of HPHᵀ."""
    held: Mask
    """Values that were held, not reported."""


class Turn(NamedTuple):
    """The rotating sensors that were heard in a step, each scored before any of them was fused."""

    sensors: Indices
    readings: Floats
    errors: Floats
    """Reading less virtual value."""
    deviations: Floats
    within: Mask
    """Passed the gate."""
    fused: Mask
    without: Estimate
    """The step's estimate from the sensors that are always heard."""


@dataclass(slots=True)
class Step:
    """One closed step. `readings`, `surprise` and `fused` each have one entry per index in `sensors`."""

    step: int
    t: float
    estimate: Estimate
    status: Status
    sensors: Indices
    readings: Floats
    """In the sensors' own units; NaN where none came."""
    surprise: Floats
    """Innovations divided by their expected deviations, rejected readings included; NaN where none came."""
    fused: Mask
    u: Floats | None
    before: Belief
    ready_at: float
    """When the step could first have been closed, on the engine's clock."""
    timing: Timing | None = None
    turn: Turn | None = None
    trusted: bool = False
    """False whenever the error may be well beyond `std`. It agrees with /healthz."""
    suspect: bool = False
    """A fault is suspected, and more witnesses would help to name it."""
    faulty: frozenset[int] = frozenset()
    """The sensors named as faulty."""
    model: Model | None = field(default=None, repr=False)

    @property
    def aligned(self) -> Floats:
        """The readings as of the step's own time."""
        return self.readings if self.timing is None else self.timing.aligned

    @property
    def virtual(self) -> Mapping[str, "Virtual"]:
        """What each sensor of the model would read, by name."""
        if (model := self.model) is None:
            return {}
        sensors = PredictedSensors(model, np.arange(model.m))
        columns = sensors.expected([self])[0].tolist(), sensors.deviations(self.estimate.spread).tolist()
        return {
            name: Virtual(value, std, self.trusted)
            for name, value, std in zip(model.sensors, *columns, strict=True)
        }

    def message(self) -> dict[str, Any]:
        """What the estimate topic carries, ready for `json.dumps`."""
        estimate = self.estimate
        return {
            "step": self.step,
            "t": self.t,
            "x": estimate.x.tolist(),
            "std": estimate.spread.std.tolist(),
            "used": estimate.used,
            "status": self.status,
            "trusted": self.trusted,
        }


class Virtual(NamedTuple):
    value: float
    std: float
    """Of a real reading from `value`, so with the sensor's own noise."""
    trusted: bool
