"""Pace what is published, for a broker that discards whatever exceeds so many messages a second."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable

# A second's messages go in at least so many bursts, so that the network cannot bunch two seconds into one.
_BURSTS_A_SECOND = 10
# A queue that would take longer than this to send is no burst: the site makes more than the quota.
_BACKLOG_SECONDS = 2


class Quota:
    """No second, wherever it begins, holds more than `per_second` messages."""

    def __init__(self, per_second: int, on_room: Callable[[], None]) -> None:
        self.per_second, self._on_room = per_second, on_room
        self.longest_queue = _BACKLOG_SECONDS * per_second
        burst = max(1, per_second // _BURSTS_A_SECOND)
        self._window = 1 / (per_second // burst)
        self._sent_at = deque([-math.inf] * burst, burst)
        self._timer: asyncio.TimerHandle | None = None

    def take(self) -> bool:
        """Whether a message may go now. If not, `on_room` is called as soon as one may."""
        now = time.monotonic()
        if (wait := self._sent_at[0] + self._window - now) <= 0:
            self._sent_at.append(now)
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(wait, self._wake)
        return wait <= 0

    def _wake(self) -> None:
        self._timer = None
        self._on_room()
