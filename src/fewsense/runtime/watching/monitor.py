"""What the core has found, and the recent past, for metrics, the dashboard and users' programs to read."""

import time
from collections import deque
from collections.abc import Mapping, Sequence

from fewsense.arrays import Floats, Indices
from fewsense.runtime.core.checks.bias_check import Score
from fewsense.runtime.core.checks.filter_check import FilterCheck
from fewsense.runtime.core.checks.level import Level
from fewsense.runtime.core.checks.shadow_check import ShadowCheck, Study
from fewsense.runtime.core.finding import Fault
from fewsense.runtime.core.learning.learning import Learning
from fewsense.runtime.core.step import Pair, Step
from fewsense.runtime.core.verdict.alarms import Board
from fewsense.runtime.core.verdict.pace import Pace
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.core.verdict.trust import Verdict
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.watching.history import History
from fewsense.runtime.watching.observers import Observer, Subject

_EVENTS_KEPT = 100


class Monitor(Observer):
    """`board.active` holds the alarms, and `history.true_error("main")` the error against a simulator."""

    def __init__(self) -> None:
        self.events: deque[tuple[float, Event]] = deque(maxlen=_EVENTS_KEPT)
        self.steps = dict.fromkeys(("ok", "degraded", "coasting"), 0)

    def attach(self, subject: Subject) -> None:
        """Also called when the subject has changed to another model."""
        self.subject, self.model, self.settings = subject, subject.plan.model, subject.settings
        self._judge = subject.judge
        self.history = History(self.model)
        self.latest: Step | None = None
        self.last_step_at = time.monotonic()

    def on_step(self, step: Step, latency: float) -> None:
        self.latest, self.last_step_at = step, time.monotonic()
        self.steps[step.status] += 1
        self.history.add(step)

    def on_finding(self, finding: Study) -> None:
        self.history.add_shadow(finding)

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
