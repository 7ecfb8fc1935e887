"""Drive an engine by hand, on made-up time."""

import numpy as np

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.engine import Engine

START = 1_700_000_000


class Bench:
    """The model's dt must be 1. Steps are counted from 0 here; the engine sees them from START."""

    def __init__(self, model, weights=None, **settings):
        self.engine = Engine(model, weights, Settings(**{"max_wait": 0.5} | settings))
        self.steps, self.now = [], START

    def send(self, step, readings, at=None):
        """`readings` is a row with NaN for gaps, or a dict. They arrive at step `at`, or else on time."""
        self.now = START + (step if at is None else at)
        for sensor, value in readings.items() if isinstance(readings, dict) else enumerate(readings):
            if not np.isnan(value):
                self.engine.reading(sensor, float(value), START + step, self.now)
        return self.wait(0)

    def wait(self, seconds):
        self.now += seconds
        before = len(self.steps)
        while closed := self.engine.advance(self.now):
            self.steps += closed
        return self.steps[before:]

    def play(self, rows, first=0):
        for step, row in enumerate(rows, first):
            self.send(step, row)
            self.wait(0.6)
        return self

    @property
    def numbers(self):
        return [step.step - START for step in self.steps]

    @property
    def x(self):
        return np.array([step.estimate.x for step in self.steps])

    def said(self, kind):
        return [event for event in self.engine.events if event.kind == kind]

    @property
    def dropped(self):
        return dropped(self.engine)


def dropped(engine):
    """Counts by reason, having checked that the books balance."""
    totals = engine.ledger.totals()
    received, fused = totals.pop("received"), totals.pop("fused")
    assert received == fused + engine.waiting() + sum(totals.values())
    return {reason: count for reason, count in totals.items() if count}
