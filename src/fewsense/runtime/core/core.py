"""The whole core: the engine filters, the judge finds fault, and this acts on what it finds.

`run`, `replay` and the dry run all drive one `Core`. Readings go to `core.engine`; steps come from `advance`.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from fewsense.arrays import Floats
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.diagnosis.shadow_check import Finding
from fewsense.runtime.core.engine import STEPS_PER_CALL, Engine
from fewsense.runtime.core.filter.carry_over import carry_over, shared_sensors
from fewsense.runtime.core.filter.roster import weights_of
from fewsense.runtime.core.filter.rotation import Rotation
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.failover import Cover, Failover
from fewsense.runtime.core.verdict.judge import Judge
from fewsense.runtime.core.verdict.vitals import Traffic, Vitals
from fewsense.selection.plans.plan import Plan

_WITNESSES = 3
_HEARING_STEPS, _HEARINGS_APART = 80, 200


class Core:
    def __init__(self, plan: Plan, settings: Settings, vitals: Callable[[], Vitals] | None = None) -> None:
        """`vitals` adds what only a connection knows to `own_vitals`."""
        self.engine = engine = Engine(plan.model, weights_of(plan), settings)
        self.failover = Failover(plan, engine)
        self.judge = Judge(plan.model, settings, engine.health, engine.events, vitals or self.own_vitals)
        self._named: Mapping[int, object] = {}
        self._needs_witnesses = settings.shadow == "off" and settings.failover and self.judge.diagnosis.acts
        self._called_at = -math.inf
        self.switch_to(plan)

    def switch_to(self, plan: Plan) -> None:
        """Take up a plan for the same model. Its sensors come with the next `cover`."""
        self.failover.plan = plan
        self.engine.rotation = (
            Rotation(plan.model, plan.turns, self.engine.settings) if plan.rotation else None
        )

    def take_over(self, old: "Core", now: float) -> bool:
        """Go on from a core with another model or other settings. Says whether the state came along."""
        before, model = old.engine.model, self.engine.model
        belief = carry_over(old.engine.belief, before, model)
        self.engine.take_over(old.engine, belief, shared_sensors(before, model), now)
        self.judge.board.active, self.judge.board.raised = old.judge.board.active, old.judge.board.raised
        self.judge.pace = old.judge.pace
        return belief is not None

    def own_vitals(self, traffic: Traffic | None = None, *, online: bool = True) -> Vitals:
        return Vitals.of(self.engine, self.failover.spares, traffic or Traffic(), online=online)

    def advance(self, now: float) -> Iterator[Step]:
        """The steps that are complete or overdue, each judged before the next is filtered."""
        for _ in range(STEPS_PER_CALL):
            if not (closed := self.engine.advance(now, 1)):
                return
            yield self._judged(closed[0])

    def row(
        self, readings: Floats, inputs: Mapping[int, float], reports: Iterable[tuple[int, float, float]] = ()
    ) -> Step:
        """One step of a log, as for `Engine.row`."""
        return self._judged(self.engine.row(readings, inputs, reports))

    def take(self, finding: Finding) -> None:
        """What the shadow made of a step."""
        if self.judge.take(finding):
            self._act()
            self.judge.review()

    def fail_over(self, now: float, unusable: Collection[int] = ()) -> None:
        """Find any spares that are needed, on the spot. The service does the same with a thread between."""
        if need := self.failover.need():
            self.cover(self.failover.solve(need, {*unusable, *self.judge.diagnosis.faulty}), now)

    def cover(self, cover: Cover, now: float) -> None:
        """Listen to the spares that `failover.solve` has found."""
        self.failover.apply(cover, now)
        self._named = {}
        self._act()
        self.judge.review()

    def _judged(self, step: Step) -> Step:
        engine, judge = self.engine, self.judge
        stale = judge.add(step, engine.revised, engine.late.usual_age)
        gate, lost = engine.belief.gate, engine.health.lost
        if gate.unsure or any(streak > 1 and sensor not in lost for sensor, streak in gate.streaks.items()):
            judge.trust.doubt = "Readings are being rejected, and it is not yet known whether they are wrong."
        if self._act() or stale or lost != judge.vitals.lost or judge.vitals.unheard:
            judge.review()
        judge.stamp(step)
        if self._needs_witnesses:
            self._call_witnesses(step.step)
        return step

    def _call_witnesses(self, step: int) -> None:
        """With no shadow to call an audit, spares join the suspects until one is named, or for a while."""
        failover, suspected, since = self.failover, self.judge.diagnosis.suspected, step - self._called_at
        if failover.doubted and (since > _HEARING_STEPS or (since > _HEARING_STEPS / 4 and not suspected)):
            failover.doubted = frozenset()
            if self.judge.vitals.standing_in:
                self.judge.diagnosis.acquit()
        elif suspected and since > _HEARINGS_APART:
            # One witness shows that the readings disagree. It takes more to show whose fault that is.
            called = list(dict.fromkeys([*suspected, *self.engine.members]))[:_WITNESSES]
            failover.doubted, self._called_at = frozenset(called), step

    def _act(self) -> bool:
        """Take named sensors out of the filter, and cleared ones back in. Says whether anything changed."""
        engine, diagnosis, trust = self.engine, self.judge.diagnosis, self.judge.trust
        faulty = diagnosis.faulty
        if faulty is self._named or not (faulty or engine.excluded):
            return False
        self._named = faulty
        if not diagnosis.acts:
            return True
        newly_out = (faulty.keys() & engine.roster.slots.keys()) - engine.excluded
        changed, engine.excluded = engine.excluded | faulty.keys(), frozenset(faulty)
        for sensor in changed:
            engine.health.refresh(sensor)
        for sensor in newly_out:
            assert trust.latest is not None
            engine.exclude(sensor, diagnosis.pull_of(sensor, trust.latest), diagnosis.steps_at_fault(sensor))
            diagnosis.start_afresh()
            self.failover.doubted = frozenset()
            trust.doubt = f"Faulty sensor {engine.model.sensors[sensor]!r} has only just been taken out."
        return True
