"""Keep one connection subscribed to exactly the topics that are wanted."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterator

import aiomqtt

from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.complaints import Reason

# AWS IoT drops a client that asks for more in one request.
_TOPICS_PER_REQUEST = 8
_REQUESTS_AT_ONCE = 256
# A refusal may be a throttle's or a slow login service's, and pass. The pause doubles from one to the other.
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1.0, 60.0


class Subscriptions:
    def __init__(
        self,
        client: aiomqtt.Client,
        qos: int,
        packet_bytes: int,
        patience: float,
        tell: Callable[[Event], None],
    ) -> None:
        self._client, self._qos, self._packet_bytes = client, qos, packet_bytes
        self._patience, self._tell = patience, tell
        self._held: set[str] = set()
        self._refused: dict[str, tuple[float, float]] = {}
        """When each may be asked for again, and after how long a pause."""
        self.retry_at: float | None = None
        """When to call `become` again though nothing has changed, by `time.monotonic`."""
        self.downgraded = False
        """Whether the broker granted a lower QoS than was asked for."""

    async def become(self, wanted: Collection[str]) -> None:
        refused, now = self._refused, time.monotonic()
        lacking = [topic for topic in wanted if topic not in self._held]
        due = [topic for topic in lacking if topic not in refused or refused[topic][0] <= now]
        await self._request(due, self._subscribe)
        await self._request(sorted(self._held.difference(wanted)), self._unsubscribe)
        self._held = set(wanted).difference(refused)
        self.retry_at = min((refused[topic][0] for topic in lacking if topic in refused), default=None)

    async def _subscribe(self, topics: list[str]) -> None:
        codes = await self._client.subscribe([(topic, self._qos) for topic in topics], timeout=self._patience)
        for topic, reason in zip(topics, map(Reason.of, codes), strict=False):
            self.downgraded |= reason.code < self._qos
            if reason.code >= 0x80:
                self._note_refusal(topic, reason)
            elif self._refused.pop(topic, None):
                self._tell(Event("refused", f"The subscription to {topic!r} is granted now.", warning=False))

    def _note_refusal(self, topic: str, reason: Reason) -> None:
        if topic in self._refused:
            pause = min(2 * self._refused[topic][1], _LONGEST_RETRY_SECONDS)
        else:
            pause, why = _FIRST_RETRY_SECONDS, reason.explained()
            if reason.code in (0x80, 0x87):  # 3.1.1 has only the first
                why = "Its access list (ACL) probably does not let this user read that topic."
            message = f"The broker refused the subscription to {topic!r}. {why} It will be asked again."
            self._tell(Event("refused", message))
        self._refused[topic] = time.monotonic() + pause, pause

    async def _unsubscribe(self, topics: list[str]) -> None:
        await self._client.unsubscribe(topics, timeout=self._patience)

    async def _request(self, topics: list[str], send: Callable[[list[str]], Awaitable[None]]) -> None:
        batches = self._batches(topics)

        async def worker() -> None:
            for batch in batches:
                await send(batch)

        workers = min(_REQUESTS_AT_ONCE, -(-len(topics) // _TOPICS_PER_REQUEST))
        await asyncio.gather(*(worker() for _ in range(workers)))

    def _batches(self, topics: list[str]) -> Iterator[list[str]]:
        batch: list[str] = []
        for topic in topics:
            size = 8 + sum(len(name.encode()) + 3 for name in (*batch, topic))
            if len(batch) == _TOPICS_PER_REQUEST or (batch and size > self._packet_bytes):
                yield batch
                batch = []
            batch.append(topic)
        if batch:
            yield batch
