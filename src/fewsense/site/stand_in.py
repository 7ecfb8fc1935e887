"""A site's presence on its broker until there is a model to run."""

import asyncio
from collections.abc import Callable

import orjson

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.event import Event
from fewsense.runtime.host import OFFLINE, cancel_all, say_goodbye
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.outputs.outputs import Outputs

WAITING = "Recording, until there is enough to fit a first model."
_ONLINE = orjson.dumps(
    {"state": "online", "sensors": [], "spares": [], "lost": [], "unheard": [], "alarms": []}
)


class StandIn:
    def __init__(self, settings: Settings, emit: Callable[[Event], None]) -> None:
        self.settings, self._status_topic = settings, Topics(settings.name).status
        self.link = Link(settings, "main", will=(self._status_topic, OFFLINE))
        self.link.on_event, self.link.on_change = emit, self._link_changed
        self.outputs = Outputs(self.link, None, settings)
        self.online, self._stop = asyncio.Event(), asyncio.Event()

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        link = asyncio.create_task(self.link.run(), name="link")
        try:
            await self._stop.wait()
        finally:
            await say_goodbye(self.link, self._status_topic)
            await cancel_all(link)

    def _link_changed(self) -> None:
        if not self.link.ready:
            self.online.clear()
        elif not self.online.is_set():
            self.outputs.announce()
            self.outputs.tell_health("waiting", WAITING, [], {})
            self.link.publish(self._status_topic, _ONLINE, retain=True, qos=1)
            self.online.set()
