"""Diagnosis, alarms and trust for one filter's steps. A stand-alone shadow has only this of the core."""

from collections.abc import Callable

from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.diagnosis.findings import Diagnosis
from fewsense.runtime.core.diagnosis.shadow_check import Finding
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict import alarm_rules
from fewsense.runtime.core.verdict.alarms import Alarm, Board, Kind
from fewsense.runtime.core.verdict.pace import Pace
from fewsense.runtime.core.verdict.trust import Trust, Verdict
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event


class Judge:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        health: Health,
        events: list[Event],
        vitals: Callable[[], Vitals],
    ) -> None:
        """News of alarms is added to `events`. `vitals` tells what only the world outside can know."""
        self._settings, self.events, self._take_vitals = settings, events, vitals
        self.board, self.pace = Board(), Pace(model.dt, settings)
        self.diagnosis = Diagnosis(model, settings, health)
        self.trust = Trust(settings, health, self.diagnosis, self.board)
        self.vitals = Vitals(False, ())
        """As of the last review."""

    def verdict(self, idle_seconds: float = 0.0) -> Verdict:
        return self.trust.verdict(self.vitals, idle_seconds)

    def add(self, step: Step, revise: Callable[[Step], Step] = lambda step: step, lag: int = 0) -> bool:
        """Take a step, and say whether the alarms may need a review."""
        self.trust.add(step)
        if not self.diagnosis.add(step, revise, lag):
            return not self.vitals.online
        raised = any(gauge.raised for gauge in self.diagnosis.gauges.values())
        return bool(
            raised
            or self.diagnosis.faulty
            or self.pace.evidence
            or self.board.active
            or self.vitals.lost
            or not self.vitals.online
        )

    def take(self, finding: Finding) -> bool:
        """Take what the shadow made of a step, and say whether the alarms may need a review."""
        self.diagnosis.steps_since_shadow = 0
        if finding.evidence:
            self.diagnosis.take(finding.evidence)
        return finding.judged

    def review(self) -> None:
        """Bring the vitals and the alarms up to date."""
        diagnosis, board = self.diagnosis, self.board
        vitals = self.vitals = self._take_vitals()
        self.pace.review(vitals)
        if diagnosis.misleading(vitals):  # which explains whatever the main filter gets wrong
            diagnosis.main.innovations.forget()
            diagnosis.main.residuals.forget()
        all_silent = self.trust.coasting_steps >= self._settings.lost_after
        alarms = [
            *alarm_rules.estimate_alarms(diagnosis, board),
            *([Alarm(Kind.FALLING_BEHIND, self.pace.evidence)] if self.pace.evidence else []),
            *alarm_rules.faulty_alarms(diagnosis, vitals, board),
            *alarm_rules.silent_alarms(diagnosis, vitals, board, all_silent=all_silent),
        ]
        self.events += board.show(alarms, self.trust.latest.t if self.trust.latest else 0.0)

    def stamp(self, step: Step) -> None:
        """Write the verdict on a step that is about to go out."""
        diagnosis = self.diagnosis
        step.trusted = self.trust.trusted(self.vitals)
        step.suspect = diagnosis.suspicion is not None
        if diagnosis.faulty:
            step.faulty = frozenset(diagnosis.faulty)
