"""What a site keeps retained on its broker. Nothing is left there that the site no longer serves."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.outputs.home_assistant import discovery_filter

# A broker sends what it retains right after it grants the subscription, and does not say when that is all.
_QUIET_SECONDS, _LONGEST_LOOK_SECONDS = 0.3, 10.0


class Retained:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._own: set[str] = set()

    def keep(self, messages: Mapping[str, bytes | None]) -> None:
        """From now on exactly these topics are retained. One with None is published by someone else."""
        ended = dict.fromkeys(self._own - messages.keys(), b"")
        self._own = set(messages)
        for topic, payload in {**messages, **ended}.items():
            if payload is not None:
                self._link.publish(topic, payload, retain=True, qos=1)

    async def sweep(self, settings: Settings) -> None:
        """Clear what an earlier run has left. Only the broker knows all of that, so it is asked."""
        topics = Topics(settings.name)
        filters = [f"{topics.root}virtual/#", f"{topics.root}sensor/#", topics.rotation, topics.health]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2 * _LONGEST_LOOK_SECONDS):
                found = await look_up(settings, [*filters, discovery_filter(settings)])
                for topic in found.keys() - self._own:
                    self._link.publish(topic, b"", retain=True, qos=1)


async def look_up(
    settings: Settings, filters: Sequence[str], on_event: Callable[[Event], None] | None = None
) -> dict[str, bytes]:
    """The retained messages under these filters, by a connection of its own. It waits for the broker."""
    link, news = Link(settings, "scout"), asyncio.Event()
    link.on_event = on_event or link.on_event
    found: dict[str, bytes] = {}

    def read() -> None:
        while link.inbox.messages:
            topic, payload, retained, _ = link.inbox.take()
            if retained and payload:
                found[topic] = payload
                news.set()

    link.on_read, link.on_change = read, news.set
    link.want(filters)
    task = asyncio.create_task(link.run(), name="scout")
    try:
        while not link.ready:
            news.clear()
            await news.wait()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_LOOK_SECONDS):
                while True:
                    news.clear()
                    await asyncio.wait_for(news.wait(), _QUIET_SECONDS)
    finally:
        while not task.done():  # again, since a dead broker would never answer the goodbye
            task.cancel()
            await asyncio.wait([task], timeout=1.0)
    return found
