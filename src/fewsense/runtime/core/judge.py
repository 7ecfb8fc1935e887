"""From steps to findings, and from those to standings, alarms and trust.

A stand-alone shadow has only this of the core.
"""

from collections.abc import Callable
from dataclasses import replace

from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.block import BLOCK_STEPS, Block
from fewsense.runtime.core.checks.diagnosis import Diagnosis
from fewsense.runtime.core.checks.rejection_check import is_possible
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict import alarm_rules
from fewsense.runtime.core.verdict.alarms import Alarm, Board, Kind
from fewsense.runtime.core.verdict.pace import Pace
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.core.verdict.trust import Trust, Verdict
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.text import listing

# So many sensors, and such a share of them, do not fail at once. The model is then blamed for so many steps.
_TOO_MANY, _TOO_LARGE_A_SHARE, _CROWD_STEPS = 4, 0.1, 50


class Judge:
    def __init__(
        self,
        model: Model,
        settings: Settings,
        health: Health,
        standings: Standings,
        events: list[Event],
        vitals: Callable[[], Vitals],
    ) -> None:
        """News of alarms is added to `events`. `vitals` tells what only the world outside can know."""
        self._model, self._settings, self._health, self._take_vitals = model, settings, health, vitals
        self.standings, self.events = standings, events
        self.board, self.pace = Board(), Pace(model.dt, settings)
        self.diagnosis = Diagnosis(model, settings, health.reports_on_change)
        self.trust = Trust(settings, health, self.diagnosis, self.board)
        self.vitals = Vitals(False, ())
        """As of the last review."""
        self.of_learning: list[Finding] = []
        self._crowd: list[Finding] = []
        self._crowd_ends = 0
        self.suspects: list[int] = []
        """Sensors under suspicion that the estimate rests on, the plainest first."""
        self._mismatch = self._wants_audit = self._found_any = False

    @property
    def misleading(self) -> list[int]:
        """Faulty sensors that the main filter still fuses, as it does with the gate off."""
        if self._settings.gate != 0 and self.vitals.ledger is not None:
            return []
        lost = self.vitals.lost if self.vitals.ledger is None else ()
        return [s for s in self.standings.faulty if s in self.vitals.listening and s not in lost]

    def verdict(self, idle_seconds: float = 0.0) -> Verdict:
        return self.trust.verdict(self.vitals, idle_seconds)

    def add(
        self, step: Step, revise: Callable[[Step], Step] = lambda step: step, lag: int = 0
    ) -> Block | None:
        """Take a step, and return any block that it completes."""
        self.trust.add(step)
        diagnosis = self.diagnosis
        block = diagnosis.add(step, revise, lag)
        if block or diagnosis.of_step or self._found_any:
            self._weigh(diagnosis.of_step + diagnosis.of_block * bool(block))
        return block

    def take(self, study: Study) -> bool:
        """Take what the shadow made of a step, and say whether it was evidence."""
        self.diagnosis.steps_since_shadow = 0
        main, evidence = study.pair.main, study.evidence
        # What it found before it knew of a sensor that has since been taken out is explained by that one.
        since = (self.standings.faulty.keys() - main.faulty) & set(main.sensors.tolist())
        if evidence is None or (since and not self.misleading) or self._values_are_stale:
            return False
        self.diagnosis.take(evidence)
        self._weigh(evidence.findings)
        return True

    def take_over(self, old: "Judge") -> None:
        """Under the same model, what the checks have found of the site still stands."""
        for name, level in self.diagnosis.levels.items():
            level.take_over(old.diagnosis.levels[name])
        self.diagnosis.of_block, self.diagnosis.of_shadow = old.diagnosis.of_block, old.diagnosis.of_shadow
        if self._settings.shadow == "off":
            self.diagnosis.of_shadow = []
        self._mismatch, self._found_any = old._mismatch, old._found_any

    def start_afresh(self) -> None:
        """A sensor has been taken out of the filter."""
        self.diagnosis.reset()
        self._weigh([])

    def is_due(self, *, block_ended: bool) -> bool:
        """Whether a review might change anything, so that a calm site is spared it."""
        vitals, standings = self.vitals, self.standings
        if standings.lost != vitals.lost or vitals.unheard or not vitals.online:
            return True
        amiss = (
            self._found_any or standings.out or self.of_learning or self.board.active or self.pace.evidence
        )
        return block_ended and bool(amiss)

    def review(self) -> None:
        """Bring the vitals and the alarms up to date."""
        board, names = self.board, self._model.sensors
        vitals = self.vitals = self._take_vitals()
        self.pace.review(vitals)
        findings = self.diagnosis.findings + self.of_learning + self._crowd
        if not self._mismatch:
            findings = [finding for finding in findings if finding.cause is not Cause.MISMATCH]
        all_silent = self.trust.coasting_steps >= self._settings.lost_after
        alarms = [
            *alarm_rules.site_alarms(findings),
            *([Alarm(Kind.FALLING_BEHIND, self.pace.evidence)] if self.pace.evidence else []),
            *alarm_rules.faulty_alarms(self._model, self.standings, board, mismatch=self._mismatch),
            *alarm_rules.silent_alarms([names[s] for s in self._silent()], board, all_silent=all_silent),
        ]
        self.events += board.show(alarms, self.trust.latest.t if self.trust.latest else 0.0)

    def stamp(self, step: Step) -> None:
        """Write the verdict on a step that is about to go out."""
        standings, turn = self.standings, step.turn
        if standings.faulty or step.faulty:
            step.faulty = frozenset(standings.faulty)
            if misleading := self.misleading:
                name = self._model.sensors[misleading[0]]
                self.trust.doubt, step.suspect = f"Faulty sensor {name!r} is pulling the estimate off.", True
        step.trusted = self.trust.trusted(self.vitals)
        step.suspect |= self._wants_audit
        step.disputed = standings.disputed
        for sensor in [*step.rejected, *turn.sensors[~turn.within].tolist()] if turn else step.rejected:
            if sensor not in standings.out and is_possible(step, sensor):
                step.disputed |= {sensor}

    @property
    def _values_are_stale(self) -> bool:
        """Values that are held on a silent site prove nothing."""
        return bool(self._health.holds) and self._health.site_quiet > BLOCK_STEPS

    def _weigh(self, new: list[Finding]) -> None:
        """Act on the findings that are new, and take stock of all that stand."""
        diagnosis, standings, step = self.diagnosis, self.standings, self.trust.latest
        if step is None:
            return
        findings = diagnosis.findings
        if standings.faulty or self._crowd:
            findings += self._too_many(step.step)
        if not (findings or self._found_any):
            return
        self._found_any = bool(findings)
        # A faulty sensor that is still fused explains whatever the filter gets wrong.
        self._mismatch = any(f.firm and f.cause is Cause.MISMATCH for f in findings) and not self.misleading
        believed = not (self._mismatch or self._values_are_stale)
        for finding in new:
            if finding.firm and finding.sensor is not None:
                if finding.cause.is_contradiction and finding.fault and not believed:
                    continue
                standings.put_out(self._measured(finding, step), step.step, step.t)
        if self._mismatch:
            standings.withdraw_contradictions()
        doubted = [f.sensor for f in findings if f.sensor is not None and not f.firm and believed]
        standings.suspect(frozenset(doubted))
        members = set(step.sensors.tolist())
        self.suspects = [s for s in dict.fromkeys(doubted) if s in members and s in standings.suspects]
        rising = any(f.sensor is None and not f.firm for f in findings)
        self.trust.suspicion = None
        if self.suspects:
            names = listing([self._model.sensors[sensor] for sensor in self.suspects], 3)
            self.trust.suspicion = f"The readings of {names} are in doubt, and no sensor is named yet."
        elif rising:
            self.trust.suspicion = (
                "The errors are larger than the model predicts, and the cause is not known yet."
            )
        # Only the shadow can take back what it has found.
        unsettled = any(f.sensor is None or not f.firm for f in diagnosis.of_shadow)
        self._wants_audit = bool(self.suspects) or rising or unsettled

    def _measured(self, finding: Finding, step: Step) -> Finding:
        """Checks clip what they remember. A reading that was rejected shows the whole of its bias."""
        sensor, fault = finding.sensor, finding.fault
        assert sensor is not None
        if sensor in step.rejected and fault and fault.bias and (score := step.score(sensor)):
            bias = score[0] / float(self._model.variances[sensor]) ** 0.5
            return replace(finding, fault=replace(fault, bias=bias)) if bias / fault.bias > 1 else finding
        return finding

    def _too_many(self, step: int) -> list[Finding]:
        """Many sensors do not fail at once. The finding lasts until the levels have had time to show why."""
        count = sum(fault.frozen_at is None for fault in self.standings.faulty.values())
        if count >= max(_TOO_MANY, _TOO_LARGE_A_SHARE * self._model.m):
            evidence = f"{count} sensors read wrong at once, which points to the model."
            self._crowd, self._crowd_ends = (
                [Finding(Cause.MISMATCH, True, evidence=evidence)],
                step + _CROWD_STEPS,
            )
        elif step > self._crowd_ends:
            self._crowd = []
        return self._crowd

    def _silent(self) -> list[int]:
        vitals, overdue = self.vitals, 2 * self._settings.lost_after
        # One that was never heard may only be slow, so it gets its spare well before its alarm.
        new = set(vitals.unheard).difference(s for s, each in self.standings.out.items() if not each.excused)
        return [
            sensor
            for sensor, cause in vitals.lost.items()
            if cause == "silent" and (sensor not in new or self._health.status(sensor).quiet >= overdue)
        ]
