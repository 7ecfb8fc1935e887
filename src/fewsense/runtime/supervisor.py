"""Tell systemd that the runtime is up, how it is, and that its loop turns. Elsewhere this does nothing."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator

from fewsense.runtime.event import Event
from fewsense.runtime.watching.observers import Observer


class Supervisor(Observer):
    """Ready means that the plan is loaded and the work has begun.

    Neither readiness nor the watchdog waits for the broker or the sensors, since a restart would bring back
    neither. The status line shows the latest event.
    """

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._beat(), name="watchdog")
        try:
            yield
        finally:
            task.cancel()
            self._notify("STOPPING=1")

    def on_event(self, event: Event) -> None:
        self._notify("STATUS=" + " ".join(event.message.split())[:500])

    async def _beat(self) -> None:
        self._notify("READY=1")
        microseconds, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        while microseconds.isdecimal() and int(microseconds) and os.environ.get("WATCHDOG_PID", own) == own:
            self._notify("WATCHDOG=1")
            await asyncio.sleep(int(microseconds) / 3e6)

    def _notify(self, state: str) -> None:
        if self._address.startswith(("/", "@")):
            address = "\0" + self._address[1:] if self._address[0] == "@" else self._address
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.setblocking(False)
                systemd.sendto(state.encode(errors="replace"), address)
