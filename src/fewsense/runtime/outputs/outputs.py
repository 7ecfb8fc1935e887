"""What a runtime publishes besides its status: estimates, virtual sensors, discovery and the rotation."""

import orjson

from fewsense.readings.payloads.documents import PACKERS
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.step import Step
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.outputs import home_assistant
from fewsense.runtime.outputs.virtual_sensors import VirtualSensors
from fewsense.selection.plans.plan import Plan


class Outputs:
    def __init__(self, link: Link, plan: Plan, settings: Settings) -> None:
        self._link, self._topics = link, Topics(settings.name)
        self._retained: set[str] = set()
        self._discovered: list[str] = []
        self.serve(plan, settings)

    def serve(self, plan: Plan, settings: Settings) -> None:
        self._plan, self._settings = plan, settings
        self._virtual, self._pack = VirtualSensors(plan, settings), PACKERS[settings.encoding]

    def estimate(self, step: Step) -> None:
        self._link.publish(self._topics.estimate, self._pack(step.message()))

    def virtual(self, step: Step) -> None:
        link = self._link
        if self._virtual.topics and link.connected:
            messages = ((topic, self._pack(value)) for topic, value in self._virtual.messages(step))
            if self._settings.retain_virtual:
                for topic, payload in messages:
                    link.publish(topic, payload, retain=True)
            else:
                link.publish_all(messages)

    def announce(self) -> None:
        """After each connection and change of plan: what is retained, and the end of what no longer is."""
        plan, settings, link = self._plan, self._settings, self._link
        messages = list(
            home_assistant.discovery_messages(plan.model, settings, self._virtual.names, self._discovered)
        )
        self._discovered = [topic for topic, payload in messages if payload]
        retained = set(self._virtual.topics if settings.retain_virtual else ())
        if plan.rotation:
            topic = f"{self._topics.root}rotation"
            retained.add(topic)
            messages.append((topic, orjson.dumps({"dt": plan.model.dt, "rotation": plan.rotation})))
        messages += [(topic, b"") for topic in self._retained - retained]
        self._retained = retained
        for topic, payload in messages:
            link.publish(topic, payload, retain=True, qos=1)
