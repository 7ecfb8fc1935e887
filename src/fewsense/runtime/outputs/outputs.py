"""What a runtime publishes besides its status: estimates, sensors, discovery, health and the rotation."""

from collections.abc import Iterable, Mapping
from typing import Any

import orjson

from fewsense.readings.payloads.documents import PACKERS
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.judge import Judge
from fewsense.runtime.core.step import Step
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.outputs.home_assistant import Entity, discovery_messages, health_message
from fewsense.runtime.outputs.labels import labels_for
from fewsense.runtime.outputs.protected_sensors import ProtectedSensors
from fewsense.runtime.outputs.retained import Retained
from fewsense.runtime.outputs.virtual_sensors import VirtualSensors
from fewsense.selection.plans.plan import Plan

# Home Assistant stores an entity's attributes only up to 16 kB.
_MOST_NAMED = 50


class Outputs:
    """With no plan yet, it serves only the sensors that are `beside` any model."""

    def __init__(self, link: Link, plan: Plan | None, settings: Settings) -> None:
        self._link, self._topics = link, Topics(settings.name, settings.mqtt.max_topic_levels)
        self.retained = Retained(link)
        self.protected: ProtectedSensors | None = None
        self.beside: Mapping[str, tuple[str, float]] = {}
        """Sensors that the model lacks, for `pass_on`: a unit, and the most seconds between values."""
        self._health: object = None
        self._labels: list[str] = []
        self.serve(plan, settings)

    def serve(self, plan: Plan | None, settings: Settings) -> None:
        self._plan, self._settings, self._pack = plan, settings, PACKERS[settings.encoding]
        self._virtual = plan and VirtualSensors(plan, settings)
        before, self._protected_topics = self.protected, []
        if plan is None or not settings.protects:
            self.protected = None
            return
        if before is None or before.model.fingerprint != plan.model.fingerprint:
            self.protected = ProtectedSensors(plan)
            self.protected.restore(before.saved() if before else {})
        self._protected_topics = list(map(self._topics.sensor, plan.model.sensors))

    def estimate(self, step: Step) -> None:
        self._link.publish(self._topics.estimate, self._pack(step.message()))

    def sensors(self, step: Step, engine: Engine) -> None:
        if self._virtual and self._virtual.topics:
            self._publish(self._virtual.messages(step))
        if self.protected:
            messages = self.protected.add(step, engine).messages(step)
            self._publish(zip(self._protected_topics, messages, strict=True))

    def pass_on(self, sensor: str, message: dict[str, Any]) -> None:
        self._publish([(self._topics.sensor(sensor), message)])

    def announce(self) -> None:
        """After each connection and change of plan: what is retained, and the end of what no longer is."""
        plan, settings, topics = self._plan, self._settings, self._topics
        messages: dict[str, bytes | None] = {}
        if settings.home_assistant.discovery:
            messages, self._health = (
                {**dict(discovery_messages(settings, self._entities())), topics.health: None},
                None,
            )
        if settings.retain_virtual:
            virtual = self._virtual.topics if self._virtual else ()
            messages |= dict.fromkeys([*virtual, *self._protected_topics, *map(topics.sensor, self.beside)])
        if plan and plan.rotation:
            messages[topics.rotation] = orjson.dumps({"dt": plan.model.dt, "rotation": plan.rotation})
        self.retained.keep(messages)

    def health(self, judge: Judge) -> None:
        if self._settings.home_assistant.discovery and self._labels:
            named = list(judge.standings.out.items())[:_MOST_NAMED]
            at_fault = {self._labels[sensor]: standing.cause.value for sensor, standing in named}
            self.tell_health(*judge.verdict(), list(judge.board.active), at_fault)

    def tell_health(self, state: str, reason: str, alarms: list[str], at_fault: Mapping[str, str]) -> None:
        """Only on a change of substance, since a reason may count seconds, and Home Assistant stores each."""
        if self._settings.home_assistant.discovery and (state, alarms, at_fault) != self._health:
            self._health = state, alarms, at_fault
            payload = health_message(state, reason, alarms, at_fault)
            self._link.publish(self._topics.health, payload, retain=True, qos=1)

    def _entities(self) -> list[Entity]:
        settings, model = self._settings, self._plan and self._plan.model
        sensors: dict[str, tuple[str, float]] = {}
        if model:
            period = model.dt + settings.wait_seconds(model.dt)
            for name, unit in zip(model.sensors, model.facts.units, strict=True):
                sensors[name] = settings.source(name).unit or unit, period
        sensors |= {name: own for name, own in self.beside.items() if name not in sensors}
        self._labels = labels_for(list(sensors), settings.labels)
        shown = sensors if settings.protects else set(self._virtual.names if self._virtual else ())
        return [
            Entity(name, label, *own, settings.protects)
            for (name, own), label in zip(sensors.items(), self._labels, strict=True)
            if name in shown
        ]

    def _publish(self, messages: Iterable[tuple[str, dict[str, Any]]]) -> None:
        if not (link := self._link).connected:
            return
        packed = ((topic, self._pack(message)) for topic, message in messages)
        if self._settings.retain_virtual:
            for topic, payload in packed:
                link.publish(topic, payload, retain=True)
        else:
            link.publish_all(packed)
