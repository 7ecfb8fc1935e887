"""What a filter carries from step to step, and what each closed step says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.estimators.base import Estimate
from fewsense.models.model import Model
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.widths import AS_STATED, Widths

Status = Literal["ok", "degraded", "coasting"]


class Latest(NamedTuple):
    """Each of these sensors' latest normalised innovation and weighted reading, since rejections began."""

    sensors: Indices
    surprise: Floats
    readings: Floats


class GateMemory(NamedTuple):
    restlessness: float = 1.0
    """The recent size of a typical innovation, in the deviations that the model states."""
    streaks: Mapping[int, int] = {}
    """Rejections in a row, by sensor."""
    latest: Latest | None = None
    unsure: bool = False
    """Something is rejected that may well be true, since nothing contradicts it."""


@dataclass(slots=True, eq=False)
class Belief:
    """All that a filter carries from one step to the next."""

    estimate: Estimate
    predicted: bool = False
    """Whether `estimate` is already the next step's prior."""
    u: Floats | None = None
    gate: GateMemory = field(default=GateMemory())


class Timing(NamedTuple):
    """Of a step whose readings were not one each, at its own time. One entry per sensor, in its unit."""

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
    """As the model states them."""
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
    """Something is amiss that hearing more sensors would help to settle."""
    faulty: frozenset[int] = frozenset()
    """The sensors named as faulty."""
    model: Model | None = field(default=None, repr=False)
    """The model of this very step: as fitted, as learnt, or as scheduled."""
    source: Model | None = field(default=None, repr=False)
    """The model that `model` was taken from, which differs from it only if it is scheduled."""
    rows: PredictedSensors | None = field(default=None, repr=False)
    """`sensors`, in that model."""
    rejected: Sequence[int] = ()
    """Those of `sensors` whose readings were beyond the gate."""
    disputed: frozenset[int] = frozenset()
    """Sensors that read something possible which the others contradict. Their virtual values are in doubt."""
    widths: Widths = field(default=AS_STATED, repr=False)
    restlessness: float = 1.0

    @property
    def aligned(self) -> Floats:
        """The readings as of the step's own time."""
        return self.readings if self.timing is None else self.timing.aligned

    @property
    def virtual(self) -> Mapping[str, "Virtual"]:
        """What each sensor of the model would read, by name."""
        if (model := self.model) is None:
            return {}
        values, stds = PredictedSensors(model, np.arange(model.m)).virtual(self)
        columns = zip(model.sensors, values.tolist(), stds.tolist(), strict=True)
        return {name: Virtual(value, std, self.trusts(at)) for at, (name, value, std) in enumerate(columns)}

    def trusts(self, sensor: int) -> bool:
        """Whether this sensor's virtual value is trusted."""
        return self.trusted and sensor not in self.disputed

    def width(self, sensor: int) -> float:
        """The factor on the deviation that the model states for this sensor."""
        return float(np.ravel(self.widths.of(np.array([sensor]), self.restlessness))[0])

    def score(self, sensor: int) -> tuple[float, float] | None:
        """A reading less its estimate, and the calibrated deviation of that; None if it was not heard."""
        width = self.width(sensor)
        if (turn := self.turn) and (found := np.flatnonzero(turn.sensors == sensor)).size:
            return float(turn.errors[found[0]]), float(turn.deviations[found[0]]) * width
        slot = int(self.sensors.searchsorted(sensor))
        if sensor not in self.sensors[slot : slot + 1] or np.isnan(self.readings[slot]) or not self.rows:
            return None
        noise = self.timing.noise if self.timing else self.rows.noise
        variance = float(self.rows.variances(self.estimate.spread)[slot] + noise[slot])
        return float(self.aligned[slot] - self.rows.values(self)[slot]), variance**0.5 * width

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


@dataclass(frozen=True, slots=True)
class Pair:
    """One step as the two filters saw it."""

    main: Step
    shadow: Step
    audit: int
    """Counts the spells of listening, from 1."""

    def message(self) -> dict[str, Any]:
        x = self.shadow.estimate.x
        gap = float(np.linalg.norm(self.main.estimate.x - x))
        return {
            "step": self.main.step,
            "t": self.main.t,
            "x": x,
            "std": self.shadow.estimate.spread.std,
            "gap": gap,
        }
