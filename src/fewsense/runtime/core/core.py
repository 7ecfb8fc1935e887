"""The whole core: the engine filters, the judge finds fault, learning follows the site, and this wires them.

Every driver uses all of it. Readings go to `core.engine`; steps come from `advance`, or from `row`.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from fewsense.arrays import Floats
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.engine import STEPS_PER_CALL, Engine
from fewsense.runtime.core.filter.carry_over import carry_over, shared_sensors
from fewsense.runtime.core.filter.roster import weights_of
from fewsense.runtime.core.intake.rotation import Rotation
from fewsense.runtime.core.judge import Judge
from fewsense.runtime.core.learning.learning import Learning
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.failover import Cover, Failover
from fewsense.runtime.core.verdict.vitals import Traffic, Vitals
from fewsense.selection.plans.plan import Plan


class Core:
    def __init__(self, plan: Plan, settings: Settings, vitals: Callable[[], Vitals] | None = None) -> None:
        """`vitals` adds what only a connection knows to `own_vitals`."""
        self.engine = engine = Engine(plan.model, weights_of(plan), settings)
        standings, events = engine.standings, engine.events
        self.failover = Failover(plan, settings, standings)
        self.judge = Judge(plan.model, settings, engine.health, standings, events, vitals or self.own_vitals)
        self.learning = Learning(plan, settings, events)
        self._named: frozenset[int] = frozenset()
        self.switch_to(plan)
        self._act()

    def switch_to(self, plan: Plan) -> None:
        """Take up a plan for the same model. Its sensors come with the next `cover`."""
        self.failover.plan = plan
        self.learning.switch_to(plan)
        self.engine.rotation, self.judge.diagnosis.rotates = Rotation(plan.turns), bool(plan.turns)

    def take_over(self, old: "Core", now: float) -> bool:
        """Go on from a core with another model or other settings. Says whether the state came along."""
        before, model = old.engine.model, self.engine.model
        same = before.fingerprint == model.fingerprint
        belief = carry_over(old.engine.belief, before if same else old.learning.model, model)
        self.engine.take_over(old.engine, belief, shared_sensors(before, model), now)
        self.restore(old.saved())
        judge, earlier = self.judge, old.judge
        judge.board.active, judge.board.raised, judge.pace = (
            earlier.board.active,
            earlier.board.raised,
            earlier.pace,
        )
        if same:
            judge.take_over(earlier)
        return belief is not None

    def saved(self) -> dict[str, Any]:
        """What lasts across a reload or a restart, beside the belief. It is by name, and JSON."""
        return self.engine.saved() | {"learning": self.learning.saved()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.engine.restore(saved)
        self.learning.restore(saved["learning"])
        self._act()

    def own_vitals(self, traffic: Traffic | None = None, *, online: bool = True) -> Vitals:
        engine = self.engine
        return Vitals(
            online, engine.members, self.failover.spares, engine.standings.lost, engine.ledger,
            engine.waiting(), traffic or Traffic(), unheard=engine.unheard(),
        )  # fmt: skip

    def advance(self, now: float) -> Iterator[Step]:
        """The steps that are complete or overdue, each judged before the next is filtered."""
        for step in islice(self.engine.closing(now), STEPS_PER_CALL):
            yield self._judged(step)
            self.learning.work()  # once the step has gone out

    def row(
        self, readings: Floats, inputs: Mapping[int, float], reports: Iterable[tuple[int, float, float]] = ()
    ) -> Step:
        """One step of a log, as for `Engine.row`."""
        step = self._judged(self.engine.row(readings, inputs, reports))
        self.learning.work()
        return step

    def take(self, finding: Study) -> None:
        """What the shadow made of a step."""
        if self.judge.take(finding) and finding.evidence:
            self.learning.add(finding.evidence.block, self.engine.standings)
            self._act()
            self.judge.review()

    def fail_over(self, now: float, unusable: Collection[int] = ()) -> None:
        """Find any spares that are needed, on the spot. The service does the same with a thread between."""
        if need := self.failover.need():
            self.cover(self.failover.solve(need, {*unusable, *self.engine.standings.faulty}), now)

    def cover(self, cover: Cover, now: float) -> None:
        """Listen to the spares that `failover.solve` has found."""
        engine = self.engine
        engine.events += self.failover.apply(cover)
        engine.listen(cover.roster, now)
        engine.covered, engine.spares = set(cover.need.lost), cover.spares
        self._act()
        self.judge.review()

    def _judged(self, step: Step) -> Step:
        engine, judge = self.engine, self.judge
        if block := judge.add(step, engine.revised, engine.late.usual_age):
            self.learning.add(block, engine.standings)
            judge.of_learning = self.learning.findings
        judge.trust.doubt = engine.doubt(step)
        if self._act() or judge.is_due(block_ended=block is not None):
            judge.review()
        judge.stamp(step)
        self.failover.follow(step.step, judge.suspects)
        return step

    def _act(self) -> bool:
        """Give the engine the standings and what is learnt. Says if a sensor went out or came back."""
        engine, standings, judge = self.engine, self.engine.standings, self.judge
        engine.follow(self.learning.model, self.learning.widths)
        engine.rotation.watched = standings.watched
        if not (standings.out or standings.suspects or engine.excluded or self._named):
            return False
        named, self._named = self._named, frozenset(standings.faulty)
        engine.excluded = standings.watched
        if engine.timeline.gate:  # with the gate off, a chosen sensor stays in though it is named
            engine.excluded |= self._named
            for sensor in (self._named - named).intersection(engine.members) if judge.trust.latest else ():
                engine.exclude(sensor, steps=self._steps_at_fault(sensor))
                judge.start_afresh()
                self.learning.discard()
                name = engine.model.sensors[sensor]
                judge.trust.doubt = f"Faulty sensor {name!r} has only just been taken out."
        return named != self._named

    def _steps_at_fault(self, sensor: int) -> float:
        """A frozen value shows when it froze. Any other fault may have crept in at any time."""
        diagnosis = self.judge.diagnosis
        if self.engine.standings.faulty[sensor].frozen_at is None:
            return math.inf
        period = max(1.0, self.engine.health.status(sensor).cadence.period)
        return (diagnosis.frozen.run_of(sensor) + 2) * period + len(diagnosis.waiting)
