"""A linear or scheduled model as the plant: the site's own, or another with sensors of the same names."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Self

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.models.model import Model
from fewsense.simulators.feeds.feed import Between, Feed, Sample, mention_lacking
from fewsense.simulators.plants import Plant
from fewsense.text import listing


class ModelFeed(Feed):
    def __init__(self, model: Model, plant: Model, needed: Collection[str] = ()) -> None:
        super().__init__(model)
        self._plant, self.states, self._substeps = plant, plant.states, round(model.dt / plant.dt)
        if not self._substeps or abs(self._substeps * plant.dt / model.dt - 1) > 1e-6:
            raise InputError(
                f"the plant's step is {plant.dt:g} s, but must be the plan's {model.dt:g} s or a whole "
                "fraction of it."
            )
        mention_lacking(model, plant.sensor_index, needed, "the plant")
        if unset := [name for name in plant.inputs if name not in model.inputs]:
            notice(f"The plan has no input {listing(unset)}, so the plant's stays at its u_op, or at zero.")
        self._rows = np.array([plant.sensor_index.get(name, -1) for name in model.sensors])
        self._ours = [at for at, name in enumerate(model.inputs) if name in plant.inputs]
        self._theirs = [plant.inputs.index(model.inputs[at]) for at in self._ours]
        self._running: Plant
        self._same_sensors = plant.sensors == model.sensors
        self._same_states = plant is model or (
            plant.states == model.states and not (plant.fitted or model.fitted)
        )

    @contextmanager
    def running(self, rng: np.random.Generator) -> Iterator[Self]:
        run = copy(self)
        run._running = Plant(self._plant, rng)
        yield run

    def advance(self, k: int, u: Floats) -> Sample:
        plant, self._u = self._running, u
        if self._plant is not self.model:
            self._u = self._plant.u_op.copy()
            self._u[self._theirs] = u[self._ours]
        readings, self._path = plant.read(self._u), [plant.x]
        for _ in range(self._substeps):
            plant.step(self._u)
            self._path.append(plant.x)
        if not self._same_sensors:
            readings = np.where(self._rows < 0, np.nan, readings[self._rows])
        return Sample(readings, u, self._path[0] if self._same_states else None)

    def between(self, sensors: Indices, fractions: Floats, rng: np.random.Generator) -> Between:
        if self._substeps == 1:
            states = self._running.between(self._path[0], fractions, rng)
        else:
            states = np.array(self._path)[np.rint(fractions * self._substeps).astype(int)]
        plant, rows = self._plant.model_for(self._u), self._rows[sensors]
        noise = np.sqrt(plant.variances[rows]) * rng.standard_normal(len(rows))
        readings = np.vecdot(plant.C[rows], states) + plant.level(self._u)[rows] + noise
        return Between(
            sensors, fractions, np.where(rows < 0, np.nan, readings), states if self._same_states else None
        )

    def jump(self, states: Mask, size: float) -> None:
        self._running.x = self._running.x + size * states
