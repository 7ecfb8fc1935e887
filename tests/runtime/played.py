"""A site whose every message is sent by hand to a DryRun, so that any of them can be spoilt or withheld."""

import json

import numpy as np

import fewsense
from fewsense.runtime.config.settings import Settings
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.plants import Plant
from tests.runtime.bench import START


def rooms_model(m=12, n=3, seed=0, memory=0.98):
    """Each room has a variance of 1, and reads it to 0.05."""
    C = np.random.default_rng(seed).normal(size=(m, n))
    C /= np.linalg.norm(C, axis=1, keepdims=True)
    return fewsense.Model(memory * np.eye(n), C, 1 - memory**2, 0.05**2, offset=np.full(m, 21.0))


def stamped(name, k, value):
    return f"sensors/{name}", json.dumps({"t": START + k, "v": float(value)}).encode()


class Played:
    """The model's dt must be 1. `steps` and `truth` are by step, counted from 0."""

    def __init__(self, plan, seed=0, **settings):
        self.model, self.run = plan.model, DryRun(plan, Settings(**settings))
        self.plant = Plant(self.model, np.random.default_rng(seed))
        self.k, self.steps, self.truth = 0, {}, {}

    def play(self, count, bias=None, silent=(), message=stamped):
        """`bias` is added to readings, by sensor. Returns the steps that closed."""
        model, closed = self.model, []
        for _ in range(count):
            readings = self.plant.read(np.zeros(0))
            self.truth[self.k] = model.C @ self.plant.x + model.offset
            for sensor, amount in (bias or {}).items():
                readings[sensor] += amount
            heard = [at for at in range(model.m) if at not in silent]
            closed += self.send([message(model.sensors[at], self.k, readings[at]) for at in heard])
            closed += self.take(self.run.wait_until(START + self.k + 0.75))
            self.plant.step(np.zeros(0))
            self.k += 1
        return closed

    def send(self, messages, **options):
        return self.take(self.run.send(max(START + self.k, self.run.now), messages, **options))

    def take(self, steps):
        steps = list(steps)
        self.steps |= {round(step.t - START): step for step in steps}
        return steps

    def scores(self, steps, sensor):
        """How many deviations off each of its trusted virtual values is."""
        values = [(step.virtual[self.model.sensors[sensor]], round(step.t - START)) for step in steps]
        return np.array([abs(v.value - self.truth[k][sensor]) / v.std for v, k in values if v.trusted])

    def said(self, kind):
        return [event.message for event in self.run.events if event.kind == kind]

    @property
    def standings(self):
        return self.run.engine.standings
