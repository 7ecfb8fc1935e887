"""Virtual sensors: what a sensor would read, given an estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fewsense.arrays import row_variances
from fewsense.estimators.base import Spread
from fewsense.runtime.events import Step
from fewsense.runtime.settings import Settings
from fewsense.runtime.topics import Topics
from fewsense.selection.plan import Plan


class VirtualSensors:
    def __init__(self, plan: Plan, settings: Settings) -> None:
        model, topics = plan.model, Topics(settings.name)
        if settings.virtual == "all":
            rows = np.setdiff1d(np.arange(model.m), plan.indices).tolist()
        else:
            rows = [model.find_sensor(name) for name in dict.fromkeys(settings.virtual)]
        self.topics = [topics.virtual(model.sensors[row]) for row in rows]
        self._C, self._D = model.C[rows], model.D[rows]
        self._offset, self._noise = model.offset[rows], model.variances[rows]
        self._spread: Spread | None = None
        self._std: list[float] = []

    def messages(self, step: Step) -> Iterator[tuple[str, dict[str, Any]]]:
        """`std` includes the sensor's own noise, so it describes the reading that the real one would give."""
        estimate = step.estimate
        if estimate.spread is not self._spread:
            self._spread = estimate.spread
            self._std = np.sqrt(row_variances(self._C, estimate.spread.P) + self._noise).tolist()
        values = self._C @ estimate.x + self._offset + (0 if step.u is None else self._D @ step.u)
        for topic, value, std in zip(self.topics, values.tolist(), self._std, strict=True):
            yield topic, {"step": step.step, "t": step.t, "v": value, "std": std, "status": step.status}
