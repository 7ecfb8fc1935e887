"""Drive the runtime's core with recorded readings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.spread import Estimate
from fewsense.readings.recorded import Reports, steps_of
from fewsense.readings.source import Source
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.shadow import Shadow
from fewsense.runtime.core.step import Step
from fewsense.runtime.inline_driver import InlineDriver
from fewsense.selection.plans.plan import Plan

Report = tuple[int, float, float]


class Playback(InlineDriver):
    """`values` has a row per step and a column per sensor of the full model, with NaN for gaps.

    Sensors in `reports` are played reading by reading instead, as they were taken. NaN in `inputs` holds the
    last value. Other keywords are those of `Settings`; None is ignored, and `failover` and `shadow` are off
    unless given.
    """

    def __init__(
        self,
        plan: Plan,
        values: Floats,
        *,
        inputs: Floats | None = None,
        reports: Mapping[int, Reports] | None = None,
        first_step: int = 0,
        **settings: Any,
    ) -> None:
        self._values, self._inputs, self._reports = values, inputs, reports or {}
        on_change = {
            plan.model.sensors[s]: Source(on_change=True) for s, r in self._reports.items() if r.on_change
        }
        fixed = {"clock": "data", "lateness": 0, "max_wait": 0, "sensors": on_change or None}
        super().__init__(plan, Settings(failover=False, shadow="off").replace(**settings | fixed))
        self.engine.next_step = first_step
        self.audited = False
        """Whether the shadow heard the latest row."""
        self._starts: dict[int, list[int]] = {}

    def steps(self) -> Iterator[Step]:
        """One row at a time."""
        for at, row in enumerate(self._values):
            engine, changes = self.engine, _changes(self._inputs, at)
            readings, reports = row[engine.roster.indices], []
            for slot, sensor in enumerate(engine.members) if self._reports else ():
                if sensor in self._reports:
                    readings[slot] = np.nan
                    reports += self._reports_in(at, sensor)
            for sensor in engine.next_turn if engine.rotation else ():
                reports += self._reports_in(at, sensor)
            step = self.core.row(readings, changes, reports)
            if self.shadow:
                self._feed(self.shadow, at, step, changes)
            self._pass_on(step)
            if self.shadow or self.settings.failover:
                self._settle(float(at))
            yield step

    def _feed(self, shadow: Shadow, at: int, step: Step, inputs: Mapping[int, float]) -> None:
        """The shadow gets the row as it would get messages."""
        self.audited = shadow.wants_readings
        if shadow.wants_readings:
            shadow.set_subscribed(True)
            dt = self.plan.model.dt
            for index, value in inputs.items():
                shadow.engine.input(index, value, step.t, at)
            for sensor in range(self.plan.model.m):
                for _, offset, value in self._reports_in(at, sensor):
                    shadow.engine.reading(sensor, value, step.t + offset * dt, at)

    def _reports_in(self, row: int, sensor: int) -> list[Report]:
        if (reports := self._reports.get(sensor)) is None:
            value = float(self._values[row, sensor])
            return [(sensor, 0.0, value)] if value == value else []
        if sensor not in self._starts:
            rows = steps_of(reports.positions).searchsorted(np.arange(len(self._values) + 1))
            self._starts[sensor] = rows.tolist()
        taken = range(*self._starts[sensor][row : row + 2])
        return [(sensor, reports.positions.item(at) - row, reports.values.item(at)) for at in taken]


def _changes(inputs: Floats | None, row: int) -> dict[int, float]:
    return {} if inputs is None else {at: u for at, u in enumerate(inputs[row].tolist()) if u == u}


def play_steps(
    plan: Plan, values: Floats, *, inputs: Floats | None = None, everything: bool = False, **settings: Any
) -> Iterator[Step]:
    """One Step per row, as from `Playback`. With `everything`, of a plain filter that hears every sensor."""
    steps: Iterator[Step]
    if everything:
        engine = Engine(plan.model, None, Settings().replace(**settings | {"clock": "data", "lateness": 0}))
        steps, events = (
            (engine.row(row, _changes(inputs, at)) for at, row in enumerate(values)),
            engine.events,
        )
    else:
        playback = Playback(plan, values, inputs=inputs, **settings)
        steps, events = playback.steps(), playback.events
    for step in steps:
        yield step
        events.clear()


def play(plan: Plan, values: Floats, **options: Any) -> Iterator[Estimate]:
    """The estimates of `play_steps`."""
    return (step.estimate for step in play_steps(plan, values, **options))
