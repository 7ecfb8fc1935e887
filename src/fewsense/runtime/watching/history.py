"""The recent steps of both filters and of the truth, joined by their time, in bounded memory."""

import math
from collections import OrderedDict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.spread import UNKNOWN, Spread
from fewsense.models.model import Model
from fewsense.runtime.core.checks.shadow_check import Gap, Study
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.widths import Widths

STEPS_KEPT = 600
STEPS_SHOWN = 80
"""The true error on a live display is over this many steps, so that it follows a fault and its repair."""
# For the covariances, and again for the shadow's readings.
_BUDGET_BYTES = 2e6
_NOBODY: Mapping[int, float] = {}


@dataclass(slots=True)
class Sample:
    step: int
    t: float
    x: Floats
    std: Floats
    spread: Spread
    """Of this step, or in a large model of one shortly before."""
    u: Floats | None
    sensors: Indices
    readings: Floats
    in_turn: Mapping[int, float]
    model: Model | None
    widths: Widths
    restlessness: float
    truth: Floats | None = None
    shadow: Floats | None = None
    shadow_std: Floats | None = None
    all_readings: Floats | None = None


class TrueError(NamedTuple):
    """RMS over the states and the recent steps whose truth is known, beside the filter's own prediction."""

    measured: float
    predicted: float
    steps: int


class History:
    def __init__(self, model: Model) -> None:
        self._dt = model.dt
        self.samples: deque[Sample] = deque()
        self.gaps: deque[Gap] = deque(maxlen=STEPS_KEPT // 2)
        self._by_time: dict[int, Sample] = {}
        self._early_truths: OrderedDict[int, Floats] = OrderedDict()
        self._covariance_stride = math.ceil(STEPS_KEPT * 16 * model.n**2 / _BUDGET_BYTES)
        self._with_readings: deque[Sample] = deque()
        self._readings_kept = int(np.clip(_BUDGET_BYTES / (8 * model.m), 2, STEPS_KEPT))
        self._errors: dict[str, deque[tuple[float, float]]] = {
            name: deque(maxlen=STEPS_KEPT) for name in ("main", "shadow")
        }

    def add(self, step: Step) -> None:
        samples, spread, key = self.samples, step.estimate.spread, self._key(step.t)
        kept = samples[-1].spread if samples and step.step % self._covariance_stride else spread.sharing(None)
        turn = step.turn
        in_turn = dict(zip(turn.sensors.tolist(), turn.readings.tolist(), strict=True)) if turn else _NOBODY
        sample = Sample(
            step.step, step.t, step.estimate.x, spread.std, kept, step.u, step.sensors, step.readings,
            in_turn, step.model, step.widths, step.restlessness,
        )  # fmt: skip
        if len(samples) >= STEPS_KEPT:
            self._by_time.pop(self._key(samples.popleft().t), None)
        samples.append(sample)
        self._by_time[key] = sample
        if self._early_truths and (truth := self._early_truths.pop(key, None)) is not None:
            self.add_truth(step.t, truth)

    def add_shadow(self, finding: Study) -> None:
        self.gaps.append(finding.gap)
        shadow = finding.pair.shadow
        if (sample := self._by_time.get(self._key(finding.pair.main.t))) is None:
            return
        sample.shadow, sample.shadow_std = shadow.estimate.x, shadow.estimate.spread.std
        sample.all_readings = shadow.readings
        self._with_readings.append(sample)
        if len(self._with_readings) > self._readings_kept:
            self._with_readings.popleft().all_readings = None
        if sample.truth is not None:
            self._score("shadow", sample.shadow - sample.truth, sample.shadow_std)

    def add_truth(self, t: float, x: Floats) -> None:
        key = self._key(t)
        if (sample := self._by_time.get(key)) is None:
            self._early_truths[key] = x
            if len(self._early_truths) > STEPS_KEPT:
                self._early_truths.popitem(last=False)
        elif sample.truth is None:
            sample.truth = x
            self._score("main", sample.x - x, sample.std)
            if sample.shadow is not None and sample.shadow_std is not None:
                self._score("shadow", sample.shadow - x, sample.shadow_std)

    def true_error(self, which: str, steps: int = STEPS_KEPT) -> TrueError | None:
        """Of the "main" or the "shadow" filter; None unless a simulator publishes the truth."""
        if not (errors := list(self._errors[which])[-steps:]):
            return None
        measured, predicted = (math.sqrt(sum(column) / len(errors)) for column in zip(*errors, strict=True))
        return TrueError(measured, predicted, len(errors))

    def _key(self, t: float) -> int:
        """Not `round`, which takes steps at half past in pairs."""
        return math.floor(t / self._dt + 0.499)

    def _score(self, which: str, error: Floats, std: Floats) -> None:
        if (predicted := float(std.dot(std))) < UNKNOWN**2 / 2:
            self._errors[which].append((float(error.dot(error)) / len(std), predicted / len(std)))
