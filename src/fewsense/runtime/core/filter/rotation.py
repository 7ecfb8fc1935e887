"""Rotating sensors: a few extra readings a step, each scored against its virtual value and then fused."""

import math
from collections import Counter
from collections.abc import Container, Sequence

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.estimators.spread import Estimate
from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.intake.open_steps import OpenStep
from fewsense.runtime.core.step import Turn

# A sensor that is heard once in a while gets no second reading to contradict it, so where the noise is as the
# model states, its gate is narrower. A fitted model's errors have long tails, and those are what a turn
# mends.
_STATED_GATE = 4.5


class Rotation:
    def __init__(self, model: Model, turns: Sequence[Indices], settings: Settings) -> None:
        self._model, self._turns = model, [frozenset(turn.tolist()) for turn in turns]
        self.everyone = frozenset().union(*self._turns)
        self._all = Roster(model, None, settings)
        width = settings.gate_width(model.largest_move) or math.inf
        self._width = width if model.fitted or settings.gate is not None else _STATED_GATE
        self._phases: dict[int, float] = {}
        self._turns_missed: Counter[int] = Counter()

    def at(self, number: int) -> frozenset[int]:
        """The sensors of the step whose round(t / dt) is `number`."""
        return self._turns[number % len(self._turns)]

    def between(self, first: int, last: int) -> frozenset[int]:
        if last - first >= len(self._turns):
            return self.everyone
        return frozenset().union(*map(self.at, range(first, last + 1)))

    def open_until(self, turn: frozenset[int], heard: Container[int]) -> float | None:
        """How far past the step's time its turn's readings are taken, going by each sensor's last turn.

        None if none is worth waiting for: all are here, or have missed their last turns too.
        """
        phases = {sensor: self._phases.get(sensor, 0.0) for sensor in turn if self._turns_missed[sensor] < 2}
        return max((phase for s, phase in phases.items() if s not in heard or phase >= 0.5), default=None)

    def note(self, turn: frozenset[int], taken: OpenStep) -> None:
        for sensor in turn if taken.values else ():  # a silent site says nothing of any one sensor
            if sensor in taken.values:
                self._phases[sensor] = 0.5 if sensor in taken.several else taken.offsets.get(sensor, 0.0)
                self._turns_missed.pop(sensor, None)
            else:
                self._turns_missed[sensor] += 1

    def fuse(
        self,
        own: Estimate,
        u: Floats | None,
        turn: frozenset[int],
        taken: OpenStep,
        barred: Container[int],
        together_with: tuple[Estimate, Indices, Floats],
    ) -> tuple[Estimate, Turn]:
        """Add a turn to the estimate of the sensors that are always heard.

        `together_with` is their prior, indices and fused readings, since correlated noise allows no two
        stages.
        """
        model = self._model
        sensors = np.array(sorted(turn & taken.values.keys()), dtype=np.intp)
        values, noise = np.reshape([self._one(taken, sensor) for sensor in sensors.tolist()], (-1, 2)).T
        rows, valid = model.C[sensors], model.facts.valid[sensors]
        errors = values - rows @ own.x - model.offset[sensors] - (0 if u is None else model.D[sensors] @ u)
        deviations = np.sqrt(own.spread.variances(rows) + noise)
        plausible = ((valid[:, 0] <= values) & (values <= valid[:, 1])) | (self._width == math.inf)
        within = np.abs(errors) <= deviations * np.where(plausible, self._width, _STATED_GATE)
        fused = within & np.array([sensor not in barred for sensor in sensors.tolist()], dtype=bool)
        outcome = Turn(sensors, values, errors, deviations, within, fused, own)
        if not fused.any():
            return own, outcome
        y, variances = np.full(model.m, np.nan), model.variances.copy()
        y[sensors[fused]], variances[sensors] = values[fused], noise
        prior = own
        if model.correlated:
            prior, others, y[others] = together_with
        joined = self._all.estimator.update(Estimate(prior.x, prior.spread), y, u, variances)
        return Estimate(joined.x, joined.spread, own.used + int(fused.sum())), outcome

    def _one(self, taken: OpenStep, sensor: int) -> tuple[float, float]:
        """A sensor's value in the step, and its variance."""
        model, noise = self._model, float(self._model.variances[sensor])
        if sensor not in taken.offsets:
            return taken.values[sensor], noise
        moved, facts = float(self._all.movement[sensor]), model.facts
        one = taken.readings_of(sensor).combined(float(facts.movement[sensor]) or moved / noise)
        if model.fitted:
            return one.value, noise + moved * max(0.0, one.distance - 2 * float(facts.timing[sensor]))
        return one.value, noise * one.variance
