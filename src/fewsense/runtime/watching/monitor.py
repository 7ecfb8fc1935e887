"""What the core has found, and the recent past, for metrics, the dashboard and users' programs to read."""

import time
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import cached_property, lru_cache

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.estimators.spread import UNKNOWN
from fewsense.models.model import Model
from fewsense.runtime.core.checks.bias_check import Score
from fewsense.runtime.core.checks.filter_check import FilterCheck
from fewsense.runtime.core.checks.level import Level
from fewsense.runtime.core.checks.shadow_check import ShadowCheck, Study
from fewsense.runtime.core.finding import Fault
from fewsense.runtime.core.learning.learning import Learning
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Pair, Step
from fewsense.runtime.core.verdict.alarms import Board
from fewsense.runtime.core.verdict.pace import Pace
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.core.verdict.trust import Verdict
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.outputs.labels import labels_for
from fewsense.runtime.outputs.protected_sensors import Protected
from fewsense.runtime.watching.chronicle import Chronicle
from fewsense.runtime.watching.history import History
from fewsense.runtime.watching.observers import Observer, Subject

_EVENTS_KEPT = 100


class Monitor(Observer):
    """`board.active` holds the alarms, and `history.true_error("main")` the error against a simulator."""

    def __init__(self) -> None:
        self.events: deque[tuple[float, Event]] = deque(maxlen=_EVENTS_KEPT)
        self.steps = dict.fromkeys(("ok", "degraded", "coasting"), 0)
        self.chronicle = Chronicle()
        self.attached = False

    def attach(self, subject: Subject) -> None:
        """Also called when the subject has changed to another model."""
        model = subject.plan.model
        readings, read_at = np.full((2, model.m), np.nan)
        for old, name in enumerate(self.model.sensors if self.attached else ()):
            if (new := model.sensor_index.get(name)) is not None:
                readings[new], read_at[new] = self.readings[old], self.read_at[old]
        self.readings: Floats = readings
        self.read_at: Floats = read_at
        """Each sensor's last reading, and the time of its step."""
        self.subject, self.settings = subject, subject.settings
        self.model: Model = model
        vars(self).pop("labels", None)
        self._judge = subject.judge
        self.history = History(self.model)
        self.latest: Step | None = None
        self.last_step_at = time.monotonic()
        self.attached = True

    def running(self) -> AbstractAsyncContextManager[object]:
        if (folder := self.settings.state) is None:
            return nullcontext()
        return self.chronicle.kept_in(folder / f"{self.settings.name}.history.json", self.subject.emit)

    def on_step(self, step: Step, latency: float) -> None:
        self.latest, self.last_step_at = step, time.monotonic()
        self.steps[step.status] += 1
        self.history.add(step)
        self._note_readings(step)
        learner = self.learning and self.learning.learner
        self.chronicle.add_step(
            step.t, step.trusted, len(self.standings.out), learner.creep.moved if learner else 0.0
        )
        if protected := self.protected:
            self._note_errors(step.t, np.arange(self.model.m), protected.errors, protected.deviations)
        elif turn := step.turn:
            widths = step.widths.of(turn.sensors, step.restlessness)
            self._note_errors(
                step.t, turn.sensors, np.where(turn.fused, turn.errors, np.nan), turn.deviations * widths
            )

    def on_finding(self, finding: Study) -> None:
        self.history.add_shadow(finding)
        self._note_readings(finding.pair.shadow)
        if finding.evidence and (virtual := finding.evidence.block.virtual):
            sound = ~np.isin(virtual.sensors, list(self.standings.out))
            errors = np.where(sound, virtual.errors, np.nan)
            self._note_errors(finding.pair.main.t, virtual.sensors, errors, virtual.deviations)

    def _note_readings(self, step: Step) -> None:
        came = step.readings == step.readings
        if step.timing:  # a value that is held is as old as its report
            came &= ~step.timing.held | (step.readings != self.readings[step.sensors])
        sensors = step.sensors[came]
        self.readings[sensors], self.read_at[sensors] = step.readings[came], step.t
        if turn := step.turn:
            self.readings[turn.sensors], self.read_at[turn.sensors] = turn.readings, step.t

    def _note_errors(self, t: float, sensors: Indices, errors: Floats, deviations: Floats) -> None:
        """In the unit that most sensors have, since errors in different ones cannot be added."""
        unit, in_unit = self._main_unit(self.model)
        counted = np.isfinite(errors) & in_unit[sensors] & (deviations < UNKNOWN / 2)
        if count := int(counted.sum()):
            real, stated = errors[counted], deviations[counted]
            self.chronicle.add_errors(t, unit, count, float(real @ real), float(stated @ stated))

    @staticmethod
    @lru_cache(maxsize=1)
    def _main_unit(model: Model) -> tuple[str, Mask]:
        unit = Counter(model.facts.units).most_common(1)[0][0]
        return unit, np.array(model.facts.units) == unit

    @cached_property
    def labels(self) -> list[str]:
        return labels_for(self.model.sensors, self.settings.labels)

    @property
    def now(self) -> float:
        """On the clock of the steps."""
        return time.time() if self.settings.clock == "wall" or self.latest is None else self.latest.t

    @property
    def protected(self) -> Protected | None:
        """What `protect` made of the latest step."""
        outputs = getattr(self.subject, "outputs", None)
        return outputs.protected.latest if outputs and outputs.protected else None

    def unit_of(self, sensor: int) -> str:
        return self.settings.source(self.model.sensors[sensor]).unit or self.model.facts.units[sensor]

    def estimates(self, sensors: Indices) -> tuple[Floats, Floats]:
        """As published in the latest step, with the deviation of a real reading from each."""
        if protected := self.protected:
            return protected.estimates[sensors], protected.deviations[sensors]
        assert self.latest is not None
        return PredictedSensors(self.model, sensors).virtual(self.latest)

    def study(self, pair: Pair) -> None:
        """The core studies the shadow's steps; nothing is left to do here."""

    def on_truth(self, t: float, x: Floats) -> None:
        self.history.add_truth(t, x)

    def on_event(self, event: Event) -> None:
        self.events.append((time.time(), event))

    def alarms(self) -> Sequence[str]:
        return list(self.board.active)

    def verdict(self) -> Verdict:
        return self._judge.verdict(time.monotonic() - self.last_step_at)

    def review(self) -> None:
        """Have the core bring the vitals and the alarms up to date."""
        self.subject.review()

    @property
    def board(self) -> Board:
        return self._judge.board

    @property
    def vitals(self) -> Vitals:
        """As of the last review."""
        return self._judge.vitals

    @property
    def pace(self) -> Pace:
        return self._judge.pace

    @property
    def main(self) -> FilterCheck:
        return self._judge.diagnosis.main

    @property
    def shadow(self) -> ShadowCheck:
        return self._judge.diagnosis.shadow

    @property
    def steps_since_shadow(self) -> int:
        return self._judge.diagnosis.steps_since_shadow

    @property
    def evidence_age(self) -> float | None:
        """Seconds since the estimate was last compared with sensors that it does not use."""
        steps = self._judge.diagnosis.steps_since_witnessed
        return None if steps is None else steps * self.model.dt

    @property
    def evidence_is_current(self) -> bool:
        return self._judge.diagnosis.is_current(self._judge.diagnosis.steps_since_witnessed)

    @property
    def shadow_is_current(self) -> bool:
        return self._judge.diagnosis.is_current(self.steps_since_shadow)

    @property
    def coasting_steps(self) -> int:
        return self._judge.trust.coasting_steps

    @property
    def faulty(self) -> Mapping[int, Fault]:
        return self._judge.standings.faulty

    @property
    def standings(self) -> Standings:
        return self._judge.standings

    @property
    def learning(self) -> Learning | None:
        """None in a stand-alone shadow."""
        core = getattr(self.subject, "core", None)
        return core.learning if core else None

    @property
    def misleading(self) -> list[int]:
        """Faulty sensors that the main filter still fuses."""
        return self._judge.misleading

    @property
    def levels(self) -> dict[str, Level]:
        levels = self._judge.diagnosis.levels
        return {
            name: level for name, level in levels.items() if name != "rotation" or self.subject.plan.rotation
        }

    def virtual_sums(self, sensors: Indices) -> Floats:
        """From audits and turns, per sensor: readings, squared real errors, and their predictions."""
        sums: Floats = self.shadow.virtual_sums[:, sensors] + self._judge.diagnosis.turn_sums[:, sensors]
        return sums

    def innovation_of(self, sensor: int) -> Score | None:
        """The sensor's recent normalised residuals, from the main filter if that hears it."""
        for check in (self.main, self.shadow.filter):
            if score := check.bias.score(sensor):
                return score
        return None


def judge(monitor: Monitor) -> Verdict:
    return monitor.verdict()
