"""A queue of messages, bounded in count and in bytes, that sheds its oldest."""

from collections import deque
from collections.abc import Callable
from operator import itemgetter
from typing import Generic, TypeVar

from fewsense.runtime.config.broker_settings import Limits

Extra = TypeVar("Extra")
_PAYLOAD = itemgetter(1)


class Mailbox(Generic[Extra]):
    def __init__(self, limits: Limits) -> None:
        self.messages: deque[tuple[str, bytes, bool, Extra]] = deque()
        """Topic, payload, whether retained, and the arrival time or the QoS."""
        self.shed = 0
        self.on_shed: Callable[[str], None] = lambda topic: None
        self._most = limits.queue_messages
        self._most_bytes = self._room = limits.queue_bytes

    @property
    def half_full(self) -> bool:
        return 2 * len(self.messages) > self._most

    def put(self, topic: str, payload: bytes, retained: bool, extra: Extra) -> None:
        self.messages.append((topic, payload, retained, extra))
        self._room -= len(payload)
        if self._room < 0 or len(self.messages) > self._most:
            self._shed()

    def put_all(self, batch: list[tuple[str, bytes, bool, Extra]]) -> None:
        self.messages.extend(batch)
        self._room -= sum(map(len, map(_PAYLOAD, batch)))
        self._shed()

    def keep_latest(self) -> None:
        """Shed all but each topic's newest. That takes the place of its oldest, so no topic is starved."""
        waiting = self.take_up_to(len(self.messages))
        latest = {message[0]: message for message in waiting}
        self.shed += len(waiting) - len(latest)
        self.put_all(list(latest.values()))

    def shed_down_to(self, count: int) -> None:
        self.shed += len(self.take_up_to(len(self.messages) - count))

    def _shed(self) -> None:
        messages = self.messages
        while len(messages) > self._most or (self._room < 0 and len(messages) > 1):
            self.shed += 1
            self.on_shed(self.take()[0])

    def take(self) -> tuple[str, bytes, bool, Extra]:
        message = self.messages.popleft()
        self._room += len(message[1])
        return message

    def take_up_to(self, count: int) -> list[tuple[str, bytes, bool, Extra]]:
        messages = self.messages
        if len(messages) <= count:
            batch, self._room = list(messages), self._most_bytes
            messages.clear()
        else:
            batch = [messages.popleft() for _ in range(count)]
            self._room += sum(map(len, map(_PAYLOAD, batch)))
        return batch
