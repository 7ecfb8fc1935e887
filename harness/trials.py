"""A monitored runtime on simulated time, for the alarm tests and the alarm benchmark."""

import numpy as np

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.watching.monitor import Monitor
from fewsense.simulators.dry_run import DryRun
from fewsense.simulators.plants import Plant
from fewsense.simulators.scenario import Scenario
from fewsense.simulators.site import Site


class Trial:
    def __init__(self, plan, observers=(), **settings):
        self.plan, self.monitor = plan, Monitor()
        self.run = DryRun(plan, Settings(**settings), [self.monitor, *observers])
        self.alarms = []
        """The active alarms after each step."""

    def play(self, steps=None, faults=(), seed=0, plant=None, log=None):
        """`plant` is the model that really makes the readings; `log` is the readings themselves."""
        scenario = Scenario(seed=seed, faults=faults)
        site = Site(plant or self.plan.model, scenario, log=None if log is None else (log, None))
        for _ in self.run.play(site, steps):
            self.alarms.append(set(self.monitor.alarms()))
        return self

    @property
    def raised(self):
        """The step and the name of every alarm raised."""
        before = [set(), *self.alarms]
        return [(k, name) for k, active in enumerate(self.alarms) for name in sorted(active - before[k])]

    @property
    def names(self):
        return {name for _, name in self.raised}

    def first(self, name):
        return next((k for k, raised in self.raised if raised == name), None)


def readings_of(*spells, seed=0):
    """One plant's readings as it passes through (model, steps) spells, keeping its state."""
    rng, state, rows = np.random.default_rng(seed), None, []
    for model, steps in spells:
        plant, rest = Plant(model, rng), np.zeros(model.p)
        plant.x = plant.x if state is None else state
        for _ in range(steps):
            rows.append(plant.read(rest))
            plant.step(rest)
        state = plant.x
    return np.array(rows)
