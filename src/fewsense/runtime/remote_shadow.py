"""A shadow in its own process, anywhere that reaches the broker. It follows the main filter's topics.

Estimates carry deviations but not P. The correlations come from running the main filter's covariance
recursion here, for the sensors that its status lists.
"""

import contextlib
import math
from collections.abc import Coroutine, Iterable, Sequence
from typing import Any, get_args

import numpy as np

from fewsense.estimators.base import Estimate, Spread
from fewsense.readings.payloads.documents import unpack
from fewsense.readings.reasons import Unusable
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.filter.roster import Roster, weights_of
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.judge import Judge
from fewsense.runtime.core.learning.calibrator import Calibrator
from fewsense.runtime.core.ledger import Ledger
from fewsense.runtime.core.step import Belief, Status, Step
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.core.verdict.vitals import Traffic, Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.host import Host
from fewsense.runtime.mqtt.pump import Pump
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan

_WARM_UP_STEPS = 100


class RemoteShadow(Host):
    def __init__(self, plan: Plan, settings: Settings, observers: Iterable[Observer] = ()) -> None:
        if settings.shadow == "off":  # the main runtime's own setting, when the two share a file
            settings = settings.replace(shadow="audit")
        client_id = f"{settings.mqtt.client_id or f'fewsense-{settings.name}'}-remote"
        settings = settings.replace(mqtt=settings.mqtt.model_copy(update={"client_id": client_id}))
        super().__init__(plan, settings, observers, "watch", Topics(settings.name).shadow_status)
        events: list[Event] = []
        self._health = Health(plan.model, settings, Ledger(plan.model.m), events)
        self._standings = Standings(plan.model, events)
        self.judge = Judge(plan.model, settings, self._health, self._standings, events, self.vitals)
        # It cannot know what the runtime has learnt, so it judges by the fitted model and its own widths.
        self._calibrator = Calibrator(plan.model, adapts=plan.model.fitted or bool(settings.learn))
        self.shadow = self._new_shadow()
        self._listening: list[int] = []
        self._lost: list[int] = []
        self._twin: Estimate | None = None
        self._last: Step | None = None
        self._mismatches = 0
        self._follow(plan.indices.tolist(), [])
        self.link.want([self.topics.estimate, self.topics.status])

    def _work(self) -> Sequence[Coroutine[Any, Any, None]]:
        return [Pump(self.link, self._deliver, lambda now: math.inf).run()]

    def _deliver(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        model = self.plan.model
        with contextlib.suppress(Unusable, KeyError, TypeError, ValueError, OverflowError, IndexError):
            message = unpack(payload, model.n)
            if topic == self.topics.estimate and not retained:
                self._estimate(message, now)
            elif topic == self.topics.status and message["state"] == "online":
                sensors, lost = message["sensors"], message.get("lost", [])
                self._follow([model.sensor_index[n] for n in sensors], [model.sensor_index[n] for n in lost])
            return
        self._mismatches += 1
        if self._mismatches == 1:
            self.emit(
                Event("settings", f"A message on {topic!r} does not fit this plan. Use the runtime's plan.")
            )

    def _follow(self, listening: list[int], lost: list[int]) -> None:
        if (listening, lost) == (self._listening, self._lost):
            return
        weights = weights_of(self.plan)
        self._roster = Roster(self.plan.model, {s: weights.get(s, 1.0) for s in listening}, self.settings)
        self._listening, self._lost = listening, lost
        self._health.enrol(listening)
        self._pattern = np.where(np.isin(self._roster.indices, lost), np.nan, self._roster.model.offset)
        for _ in range(_WARM_UP_STEPS if self._twin is None else 0):
            self._step_twin()
        assert self.shadow is not None
        self.shadow.follow(listening)
        self.review()

    def _found(self, finding: Study) -> None:
        standings, judged = self._standings, self.judge.take(finding)
        if finding.evidence:
            self._calibrator.add(finding.evidence.block, standings.faulty)
        for sensor in standings.out:
            standings.hear(sensor, finding.pair.shadow)
        if judged:
            self.judge.review()
        super()._found(finding)

    def _step_twin(self) -> Spread:
        estimator = self._roster.estimator
        prior = estimator.initial() if self._twin is None else estimator.predict(self._twin)
        self._twin = estimator.update(prior, self._pattern)
        return self._twin.spread

    def _estimate(self, message: dict[str, Any], now: float) -> None:
        x, std = np.array([message["x"], message["std"]], dtype=float)
        number, status, last = int(message["step"]), message["status"], self._last
        if (
            x.shape != (self.plan.model.n,)
            or not np.isfinite([x, std]).all()
            or status not in get_args(Status)
        ):
            raise ValueError
        twin = self._step_twin()
        scale = np.divide(std, twin.std, out=np.zeros_like(std), where=twin.std > 0)
        estimate = Estimate(x, Spread(twin.P * np.outer(scale, scale)), int(message["used"]))
        unknown = np.full(len(self._roster.members), np.nan)
        self._last = Step(
            number, float(message["t"]), estimate, status, self._roster.indices, unknown, unknown,
            np.zeros(len(unknown), dtype=bool), None, Belief(last.estimate if last else estimate), now,
            model=self.plan.model, rows=self._roster.rows, widths=self._calibrator.widths,
        )  # fmt: skip
        if self.judge.add(self._last):
            self.review()
        if message.get("trusted") is False:
            self.judge.trust.doubt = "The runtime does not trust its own estimate."
        self.judge.stamp(self._last)
        # Only the runtime can take a sensor out, and until it has, this shadow goes on fusing it too.
        self._last.faulty = self._last.faulty.difference(self.judge.misleading)
        self._last.suspect |= bool(self._standings.out)  # it hears them only in audits
        # An audit starts from the estimate before its first step, so that one must have been heard.
        if last is not None and last.step == number - 1:
            self._pass_on(self._last, 0.0)

    def _own_vitals(self) -> Vitals:
        spares = sorted(set(self._listening) - set(self.plan.indices.tolist()))
        # It is told that a sensor is lost, but not why.
        lost = {sensor: "faulty" if sensor in self._standings.faulty else "silent" for sensor in self._lost}
        return Vitals(self.online.is_set(), self._listening, spares, lost, traffic=Traffic())

    def _status_fields(self) -> dict[str, Any]:
        return {"mode": self.settings.shadow}
