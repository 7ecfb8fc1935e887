"""What moves one connection's messages: the quick `Wire`, or `Carrier` on aiomqtt's public interface."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any

import aiomqtt

from fewsense.runtime.mqtt.complaints import Ending
from fewsense.runtime.mqtt.mailbox import Mailbox
from fewsense.runtime.mqtt.packets import Message, publish_size
from fewsense.runtime.mqtt.quota import Quota
from fewsense.runtime.mqtt.refusals import Refusals
from fewsense.runtime.mqtt.terms import Terms


@dataclass(frozen=True)
class Ends:
    """What outlasts a connection."""

    outbox: Mailbox[int]
    refusals: Refusals
    take_in: Callable[[list[Message], int], None]
    """Gets each batch of messages, and the bytes that it took."""
    now: Callable[[], float]
    version_5: bool
    largest_payload: int
    quota: Quota | None = None


class Carrier:
    """Slower than `Wire`, and blind to what aiomqtt does not pass on: announced limits and refusals."""

    def __init__(self, client: aiomqtt.Client, ends: Ends, terms: Terms) -> None:
        self.terms, self.ending = terms, Ending()
        self.broken: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._client, self._ends = client, ends
        self._waiting, self._sending = asyncio.Event(), False

    @property
    def idle(self) -> bool:
        """Whether everything published has been written, and acknowledged if its QoS asks for that."""
        return not (self._sending or self._ends.outbox.messages)

    def start(self) -> Sequence[Coroutine[Any, Any, None]]:
        """Call once connected. Returns the work to run, which raises when the connection is lost."""
        return self._listen(), self._send_waiting()

    def flush(self) -> None:
        self._waiting.set()

    def read_after(self, size: int) -> None:
        """Leave what arrives unread until there are so many bytes, where that is possible."""

    def close(self) -> None:
        """Drop the connection with no goodbye, where that is possible."""

    def _next(self) -> tuple[str, bytes, bool, int] | None:
        """The oldest waiting message, on the broker's terms. None if it cannot be sent on them."""
        ends, terms = self._ends, self.terms
        topic, payload, retain, qos = ends.outbox.take()
        qos = min(qos, terms.max_qos)
        try:
            size = publish_size(topic, payload, qos, ends.version_5)
        except ValueError as problem:
            ends.refusals.refused(topic, f"{problem}.")
            return None
        if size > terms.packet_bytes:
            why = f"one is {size:,} bytes, and the broker's largest packet is {terms.packet_bytes:,}."
            ends.refusals.withheld(topic, f"{why} Raise that limit, or try --encoding msgpack.")
            return None
        if size > self.ending.largest_sent:
            self.ending.largest_sent = size
        if topic in ends.refusals.watched:
            ends.refusals.sent(topic)
        return topic, payload, retain and terms.retain, qos

    async def _listen(self) -> None:
        ends = self._ends
        async for message in self._client.messages:
            topic, payload = message.topic.value, bytes(message.payload)
            kept = topic, payload[: ends.largest_payload + 1], bool(message.retain), ends.now()
            ends.take_in([kept], len(topic) + len(payload) + 4)

    async def _send_waiting(self) -> None:
        while await self._waiting.wait():
            self._waiting.clear()
            self._sending = True
            quota = self._ends.quota
            while self._ends.outbox.messages and (quota is None or quota.take()):
                if message := self._next():
                    topic, payload, retain, qos = message
                    await self._client.publish(topic, payload, qos, retain)
            self._sending = False
