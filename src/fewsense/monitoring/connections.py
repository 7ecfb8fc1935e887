"""Accept HTTP connections, few and for a short time, so that clients cannot use up the process's files."""

import asyncio
import socket
import time
from collections.abc import Callable

# Ten browsers' worth, and a sixteenth of the 1,024 files that systemd allows a service.
MOST_CONNECTIONS = 64
# A connection that brings no whole request for this long is closed. The page asks at least every 5 s.
IDLE_SECONDS = 20.0
_RETRY_SECONDS = 0.5


class Connections:
    """One too many closes the one that has been idle longest, so idle clients cannot keep a probe out."""

    def __init__(self) -> None:
        self._idle_since: dict[asyncio.Transport, float] = {}
        """The longest idle first."""

    def used(self, transport: asyncio.Transport | None) -> None:
        if transport in self._idle_since:
            del self._idle_since[transport]
            self._idle_since[transport] = time.monotonic()

    async def accept(self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        """One at a time, until cancelled. asyncio's server takes hundreds at once, and logs each failure."""
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
                transport, _ = await loop.connect_accepted_socket(protocol, connection)
            except OSError:  # out of files, or the client has gone
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            self._idle_since[transport] = time.monotonic()
            self._close_spent()

    async def expire(self) -> None:
        while True:
            await asyncio.sleep(IDLE_SECONDS / 10)
            self._close_spent()

    def _close_spent(self) -> None:
        idle, now = self._idle_since, time.monotonic()
        # One that is closing keeps its file for as long as its client leaves an answer unread.
        for transport in [each for each in idle if each.is_closing() and not each.get_write_buffer_size()]:
            del idle[transport]
        for transport, since in list(idle.items()):
            if len(idle) > MOST_CONNECTIONS or now - since > IDLE_SECONDS:
                del idle[transport]
                transport.abort()
