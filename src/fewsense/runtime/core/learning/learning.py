"""What the core learns while it runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.finding import Finding
from fewsense.runtime.core.learning.calibrator import Calibrator
from fewsense.runtime.core.learning.learner import Learner
from fewsense.runtime.core.learning.promise import Promise
from fewsense.runtime.core.learning.stated_noise import StatedNoise
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.core.widths import Widths
from fewsense.runtime.event import Event
from fewsense.selection.plans.plan import Plan


class Learning:
    def __init__(self, plan: Plan, settings: Settings, events: list[Event]) -> None:
        model, self._events = plan.model, events
        self._fitted = model
        wanted = model.learns if settings.learn is None else settings.learn
        # Noise that a user states is taken at its word. What `fit` states is itself only an estimate.
        self._adapts = wanted or model.fitted
        self.calibrator = Calibrator(model, adapts=self._adapts)
        able = settings.estimator == "kalman" and model.model_for(None) is model
        self.learner = Learner(model) if wanted and able else None
        if settings.learn and not able:
            message = "Only a Kalman filter with one linear model learns. The intervals are still calibrated."
            events.append(Event("settings", message))
        self._noise = None if self._adapts else StatedNoise()
        self._told: dict[int, float] = {}
        self.switch_to(plan)

    def switch_to(self, plan: Plan) -> None:
        self.promise = Promise(plan) if self._adapts else None

    @property
    def model(self) -> Model:
        return self.learner.model if self.learner else self._fitted

    @property
    def widths(self) -> Widths:
        return self.calibrator.widths

    @property
    def findings(self) -> list[Finding]:
        return self.promise.findings if self.promise else []

    @np.errstate(all="ignore")
    def add(self, block: Block, standings: Standings) -> None:
        """A block of the main filter's steps, or of the shadow's, once the checks have seen it."""
        self.calibrator.add(block, standings.faulty, standings.suspects)
        if self.promise and block.mains is block.steps:
            self.promise.add(block.steps[0])
        if self._noise and block.mains is block.steps and (event := self._noise.add(block)):
            self._events.append(event)
        if self.learner:
            self.learner.add(block, standings.suspects.union(standings.faulty, standings.disputed))
            self._tell_of_creep(self.learner.creep.crept)

    def work(self) -> None:
        if self.learner:
            self.learner.work()

    def discard(self) -> None:
        if self.learner:
            self.learner.discard()

    def saved(self) -> dict[str, Any]:
        learnt = self.learner.saved() if self.learner else None
        return {"model": self._fitted.fingerprint, "widths": self.calibrator.saved(), "learnt": learnt}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """What was learnt of one model says nothing of another, and widths go with their model."""
        if saved["model"] == self._fitted.fingerprint and (self.learner or not saved["learnt"]):
            self.calibrator.restore(saved["widths"])
            if self.learner and saved["learnt"]:
                self.learner.restore(saved["learnt"])
                self._told = dict(self.learner.creep.crept)

    def _tell_of_creep(self, crept: Mapping[int, float]) -> None:
        """Once, and again whenever the amount has doubled."""
        for sensor, amount in crept.items():
            if abs(amount) > 2 * abs(self._told.get(sensor, 0.0)):
                self._told[sensor], name = amount, self._fitted.sensors[sensor]
                size = f"{abs(amount):.2g} {self._fitted.facts.units[sensor]}".strip()
                side = "higher" if amount > 0 else "lower"
                message = (
                    f"Sensor {name!r} has crept to read about {size} {side} than the fitted model expects, "
                    "and the estimates follow it. Check the sensor, or the plant near it."
                )
                self._events.append(Event("sensor_crept", message, name))
