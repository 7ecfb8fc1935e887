"""Keep subscribed to the sensors in use, and to rotating ones from just ahead of their turns."""

import math

from fewsense.runtime.bursts import deliver_burst
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.verdict.vitals import Traffic
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.mqtt.packets import Message
from fewsense.runtime.routing.router import Router

_TOPICS_PER_REQUEST = 8
_SHORTEST_LEAD, _LONGEST_LEAD = 0.02, 2.0


class Subscriptions:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._rotating: frozenset[int] = frozenset()
        self._own_topics: set[str] = set()
        self._rotating_messages = self._packets = 0
        self._round_trip = 0.0
        self._asked_at: float | None = None

    def serve(self, engine: Engine, router: Router) -> None:
        """Start on an engine's members, and again whenever they change."""
        self._engine, self._router = engine, router
        router.follow(engine.members)
        self._own_topics = set(router.channels)
        routes = router.routes
        self._all_topics = len({*routes.sensor_topics, *routes.input_topics.values()})
        self._rotating = frozenset()
        self.keep_up(self._link.now())
        self._link.want(router.topics)

    def keep_up(self, now: float) -> float:
        """Follow the rotation, and return when to be called again."""
        lead = min(_SHORTEST_LEAD + 2 * self._round_trip, _LONGEST_LEAD)
        rotating, changes_at = self._engine.to_hear(now, lead)
        if rotating != self._rotating:
            before = set(self._router.topics)
            self._router.follow(sorted(rotating.union(self._engine.members)))
            after, self._rotating = set(self._router.topics), rotating
            if self._link.connected:
                self._asked_at = now if self._link.ready else self._asked_at
                for changed in (after - before, before - after):
                    self._packets += 2 * math.ceil(len(changed) / _TOPICS_PER_REQUEST)
            self._link.want(self._router.topics)
        return changes_at

    def acknowledged(self, now: float) -> None:
        if self._asked_at is not None:
            self._round_trip += 0.2 * (min(now - self._asked_at, _LONGEST_LEAD) - self._round_trip)
            self._asked_at = None

    def deliver_all(self, batch: list[Message]) -> None:
        if self._engine.rotation:
            self._rotating_messages += sum(message[0] not in self._own_topics for message in batch)
        deliver_burst(batch, self._router, self._engine)

    def traffic(self) -> Traffic:
        link, ratio = self._link, self._all_topics / len(self._own_topics)
        return Traffic(link.messages, link.bytes, 0, 0, ratio, self._rotating_messages, self._packets)
