"""Two sites of one name would push each other off their broker."""

import re
import time
from collections.abc import Callable
from itertools import count

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.event import Event
from fewsense.runtime.outputs.retained import look_up


async def free_name(settings: Settings, folder: str, emit: Callable[[Event], None]) -> str:
    """The first of "main", the folder's name, and that with a number, which is not online."""
    unique = settings.replace(name=f"new-{time.time_ns() % 10**9}")
    statuses = await look_up(unique, [Topics("+").status], emit)
    taken = {topic.split("/")[1] for topic, status in statuses.items() if b'"online"' in status}
    if "main" not in taken:
        return "main"
    stem = re.sub(r"[^\w-]+", "-", folder).strip("-") or "site"
    name = next(name for n in count(1) if (name := f"{stem}-{n}" if n > 1 else stem) not in taken)
    news = f"A site called 'main' is online on this broker, so this one is {name!r}."
    emit(Event("site", news, warning=False))
    return name
