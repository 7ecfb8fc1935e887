"""Each step's best estimate given the whole log, from the readings that the core accepted."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.kalman import KalmanFilter
from fewsense.estimators.spread import Estimate
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.step import Step
from fewsense.selection.plans.plan import Plan

Row = tuple[Floats, Floats | None, Floats | None]


def smoothed(plan: Plan, engine: Engine, steps: Iterable[Step]) -> Iterator[Estimate]:
    """`steps` are the engine's own, and are all read before the first estimate comes."""
    model = plan.model
    heard = (
        np.arange(model.m)
        if engine.settings.failover or engine.settings.shadow != "off"
        else np.unique(np.hstack([plan.indices, *plan.turns]))
    )
    subset = model.subset(heard)

    def row(step: Step) -> Row:
        y, noise, slots = np.full(subset.m, np.nan), None, heard.searchsorted(step.sensors)
        y[slots] = np.where(step.fused, step.aligned, np.nan)
        if step.timing:
            noise = subset.variances.copy()
            noise[slots] = step.timing.noise
        if turn := step.turn:
            y[heard.searchsorted(turn.sensors)] = np.where(turn.fused, turn.readings, np.nan)
        return y, noise, step.u

    return KalmanFilter(subset).smooth_stream(map(row, _settled(engine, steps)))


def _settled(engine: Engine, played: Iterable[Step]) -> Iterator[Step]:
    """Each step once it is too old for a faulty sensor's readings to be taken out of it."""
    recent: deque[Step] = deque()
    for one in played:
        recent.append(one)
        while len(recent) >= engine.timeline.depth:
            yield engine.revised(recent.popleft())
    yield from map(engine.revised, recent)
