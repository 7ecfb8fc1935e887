"""What `record` and `check` share: connections that only listen, for a time."""

import asyncio
import math
import os
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.mqtt.pump import Pump

Deliver = Callable[[str, bytes, bool, float], None]


def new_link(settings: Settings, role: str) -> Link:
    """On the wall clock, and under an id that pushes no other listener off the broker."""
    return Link(settings.replace(clock="wall"), role if settings.mqtt.client_id else f"{role}-{os.getpid()}")


async def listen(
    links: Mapping[Link, Deliver],
    work: Coroutine[Any, Any, None],
    stop: asyncio.Event,
    seconds: float | None,
    *,
    must_connect: bool = False,
) -> None:
    """Deliver each link's messages until `work` ends, `stop` is set or the time is up."""
    pumps = [Pump(link, deliver, lambda now: math.inf) for link, deliver in links.items()]
    jobs = [
        work,
        stop.wait(),
        *(pump.run() for pump in pumps),
        *(link.run(must_connect=must_connect) for link in links),
    ]
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
        for link, deliver in links.items():
            while link.inbox.messages:
                deliver(*link.inbox.take())
    finally:
        stop.set()
        # Again and again, since a dead broker would never answer the goodbye.
        while pending := [task for task in tasks if not task.done()]:
            for task in pending:
                task.cancel()
            await asyncio.wait(pending, timeout=1.0)
