"""Keep subscribed to the sensors in use, and to rotating ones from just ahead of their turns."""

import math

from fewsense.runtime.bursts import deliver_burst
from fewsense.runtime.core.verdict.vitals import Traffic
from fewsense.runtime.driver import Driver
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.mqtt.packets import Message

_TOPICS_PER_REQUEST = 8
_SHORTEST_LEAD, _LONGEST_LEAD = 0.02, 2.0


class Subscriptions:
    def __init__(self, link: Link, driver: Driver) -> None:
        self._link, self._driver = link, driver
        self._members: list[int] = []
        self._own_topics: set[str] = set()
        self._rotating_messages = self._packets = self._all_topics = 0
        self._round_trip = 0.0
        self._asked_at: float | None = None

    def keep_up(self, now: float) -> float:
        """Follow the sensors in use, and return when to be called again."""
        driver, link = self._driver, self._link
        before = driver.router.topics
        changed, changes_at = driver.listen(now, min(_SHORTEST_LEAD + 2 * self._round_trip, _LONGEST_LEAD))
        if not changed:
            return changes_at
        routes, after = driver.routes, driver.router.topics
        if driver.engine.members is not self._members:
            self._members, inputs = driver.engine.members, routes.input_topics.values()
            self._own_topics = {*(routes.sensor_topics[sensor] for sensor in self._members), *inputs}
            self._all_topics = len({*routes.sensor_topics, *inputs})
        elif link.connected:
            self._asked_at = now if link.ready else self._asked_at
            for topics in (set(after).difference(before), set(before).difference(after)):
                self._packets += 2 * math.ceil(len(topics) / _TOPICS_PER_REQUEST)
        link.want(after)
        return changes_at

    def acknowledged(self, now: float) -> None:
        if self._asked_at is not None:
            self._round_trip += 0.2 * (min(now - self._asked_at, _LONGEST_LEAD) - self._round_trip)
            self._asked_at = None

    def deliver_all(self, batch: list[Message]) -> None:
        if self._driver.engine.rotation:
            self._rotating_messages += sum(message[0] not in self._own_topics for message in batch)
        deliver_burst(batch, self._driver.router, self._driver.engine)

    def traffic(self) -> Traffic:
        link, ratio = self._link, self._all_topics / len(self._own_topics)
        return Traffic(link.messages, link.bytes, 0, 0, ratio, self._rotating_messages, self._packets)
