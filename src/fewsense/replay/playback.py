"""Drive the runtime's core with recorded readings."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.batch import Block
from fewsense.estimators.spread import Estimate
from fewsense.models.model import Model
from fewsense.readings.recorded import Reports
from fewsense.readings.source import Source
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.core import Core
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.shortcut import Shortcut
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.stretch import Stretch
from fewsense.selection.plans.plan import Plan

Report = tuple[int, float, float]


class Playback:
    """`values` has a row per step and a column per sensor of the full model, with NaN for gaps.

    Sensors in `reports` are played reading by reading instead, as they were taken. NaN in `inputs` holds the
    last value. Other keywords are those of `Settings`; None is ignored, and `failover` is off unless given.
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
        fixed = {"clock": "data", "lateness": 0, "shadow": "off", "sensors": on_change or None}
        self.core = Core(plan, Settings(failover=False).replace(**settings | fixed))
        self.core.engine.next_step = first_step
        self._starts: dict[int, Any] = {}
        self._roster: Roster | None = None
        self._by_report: dict[int, int] = {}

    def steps(self) -> Iterator[Step]:
        """One row at a time."""
        for at in range(len(self._values)):
            self._prepare(at)
            yield self._step(at)

    def stretches(self) -> Iterator[Step | Stretch]:
        """The same, but with calm rows taken many at a time."""
        shortcut, at = Shortcut(self.core.engine, self.core), 0
        while at < len(self._values):
            self._prepare(at)
            stretch = shortcut.take(partial(self._plain_rows, at))
            yield stretch or self._step(at)
            at += len(stretch) if stretch else 1

    def _prepare(self, at: int) -> None:
        """Take in any spares."""
        engine, before = self.core.engine, self._roster
        if engine.settings.failover:
            self.core.fail_over(0.0)
        if (roster := engine.roster) is before:
            return
        self._roster = roster
        self._by_report = {sensor: slot for sensor, slot in roster.slots.items() if sensor in self._reports}
        for sensor in roster.slots.keys() - before.slots.keys() if before else ():
            if sensor in engine.health.holds and np.isfinite(last := self._values[at - 1, sensor]):
                engine.retained(sensor, float(last), None, 0.0)  # what the broker would have kept

    def _step(self, at: int) -> Step:
        core, engine, row = self.core, self.core.engine, self._values[at]
        readings = row[engine.roster.indices]
        reports = [report for sensor in self._by_report for report in self._reports_in(at, sensor)]
        if self._by_report:
            readings[list(self._by_report.values())] = np.nan
        for sensor in engine.next_turn if engine.rotation else ():
            if sensor in self._reports and not self._reports[sensor].on_change:
                reports += self._reports_in(at, sensor)
            elif row[sensor] == row[sensor]:
                reports.append((sensor, 0.0, float(row[sensor])))
        return core.row(readings, _changes(self._inputs, at), reports)

    def _plain_rows(self, first: int, most: int) -> Block:
        """The members' readings, up to the first row where one is off the beat or not alone in its step."""
        roster = self.core.engine.roster
        rows = _rows(self._values, self._inputs, first, most)
        readings, count = rows.Y[:, roster.indices], len(rows.Y)
        for sensor, slot in self._by_report.items():
            span, reports = self._span(sensor, first, first + count), self._reports[sensor]
            positions, values = reports.positions[span] - first, reports.values[span]
            steps = np.rint(reports.positions[span]).astype(np.intp) - first
            odd = (np.abs(positions - steps) >= roster.on_the_beat) | np.isnan(values)
            odd[1:] |= steps[1:] == steps[:-1]
            readings[:, slot] = np.nan
            readings[steps, slot] = values
            count = int(steps[odd].min(initial=count))
        return _rows(readings, rows.U, 0, count)

    def _span(self, sensor: int, first: int, stop: int) -> slice:
        """Of the sensor's reports that fall in these rows."""
        if sensor not in self._starts:
            steps = np.rint(self._reports[sensor].positions)
            self._starts[sensor] = steps.searchsorted(np.arange(len(self._values) + 1))
        return slice(self._starts[sensor][first], self._starts[sensor][stop])

    def _reports_in(self, row: int, sensor: int) -> list[Report]:
        reports, span = self._reports[sensor], self._span(sensor, row, row + 1)
        taken = zip(reports.positions[span].tolist(), reports.values[span].tolist(), strict=True)
        return [(sensor, position - row, value) for position, value in taken]


def _rows(values: Floats, inputs: Floats | None, first: int, most: int) -> Block:
    return Block(values[first : first + most], None, None if inputs is None else inputs[first : first + most])


def _changes(inputs: Floats | None, row: int) -> dict[int, float]:
    return {} if inputs is None else {at: u for at, u in enumerate(inputs[row].tolist()) if u == u}


def play_steps(
    plan: Plan, values: Floats, *, inputs: Floats | None = None, everything: bool = False, **settings: Any
) -> Iterator[Step]:
    """One Step per row, as from `Playback`. With `everything`, of a plain filter that hears every sensor."""
    if not everything:
        playback = Playback(plan, values, inputs=inputs, **settings)
        for step in playback.steps():
            yield step
            playback.core.engine.events.clear()
        return
    for one in hear_everything(plan.model, values, inputs, **settings):
        yield from [one] if isinstance(one, Step) else map(one.step, range(len(one)))


def hear_everything(
    model: Model, values: Floats, inputs: Floats | None, **settings: Any
) -> Iterator[Step | Stretch]:
    """Through a plain filter with a gate, which hears every sensor."""
    engine = Engine(model, None, Settings().replace(**settings | {"clock": "data", "lateness": 0}))
    shortcut, at = Shortcut(engine), 0
    while at < len(values):
        stretch = shortcut.take(partial(_rows, values, inputs, at))
        yield stretch or engine.row(values[at], _changes(inputs, at))
        at += len(stretch) if stretch else 1
        engine.events.clear()


def play(plan: Plan, values: Floats, **options: Any) -> Iterator[Estimate]:
    """The estimates of `play_steps`."""
    return (step.estimate for step in play_steps(plan, values, **options))
