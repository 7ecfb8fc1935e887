"""Carry a link's messages to an engine, and wake the engine at its deadlines, in slices of bounded time."""

import asyncio
import math
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.mqtt.packets import Message

_SLICE_SECONDS = 0.02
# With the inbox filling up, work goes before reading more, so that a mere burst is not shed.
_CROWDED_SLICE_SECONDS = 0.25
_MESSAGES_PER_ROUND = 256
# Waking this often also notices a step of the wall clock, which the loop's own timers ignore.
_LONGEST_SLEEP = 0.5
# A timer that is this near, and no longer needed, is cheaper moved than woken by.
_NEAR_SECONDS = 0.01


class Lull(NamedTuple):
    """Nothing is lost by reading no more until so many messages are there, or so much time has passed."""

    messages: float
    seconds: float

    @classmethod
    def in_burst(cls, lacking: float, dt: float) -> "Lull | None":
        """While a step lacks many messages. Reading them a few at a time would cost more than the filter."""
        return cls(0.75 * lacking, min(dt / 20, 0.005)) if lacking >= 16 else None


class Pump:
    def __init__(
        self,
        link: Link,
        deliver: Callable[[str, bytes, bool, float], None],
        work: Callable[[float], float],
        lull: Callable[[], Lull | None] = lambda: None,
        deliver_all: Callable[[list[Message]], None] | None = None,
    ) -> None:
        """`work(now)` does what is due, and returns when it next needs to be called.

        `deliver_all` takes a batch at a time, in place of `deliver`.
        """
        self._link, self.deliver, self._work, self._lull = link, deliver, work, lull
        self._deliver_all = deliver_all or self._deliver_each
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = self._deadline = math.inf
        self._ended: asyncio.Future[None] = self._loop.create_future()
        link.on_read = self.turn

    async def run(self) -> None:
        """Raises whatever a turn raised, so that a fault stops the service and is not merely logged."""
        try:
            self.turn()
            await self._ended
        finally:
            self._ended.cancel()
            self._link.read_after(0)
            if self._timer:
                self._timer.cancel()

    def turn(self) -> None:
        if self._ended.done():
            return
        link, heard = self._link, bool(self._link.inbox.messages)
        link.gather()
        try:
            seconds = self._turn()
            # What is left unread must still be in time for the deadline.
            if heard and (lull := self._lull()) and seconds > 2 * lull.seconds:
                link.read_after(lull.messages)
                seconds = lull.seconds
            else:
                link.read_after(0)
            self._wake_in(seconds)
        except Exception as error:
            self._ended.set_exception(error)
        link.release()

    def _deliver_each(self, batch: list[Message]) -> None:
        for message in batch:
            self.deliver(*message)

    def _turn(self) -> float:
        inbox = self._link.inbox
        waiting = inbox.messages
        until = perf_counter() + (_CROWDED_SLICE_SECONDS if inbox.half_full else _SLICE_SECONDS)
        while True:
            if waiting and self._deadline > waiting[0][3]:
                self._deliver_all(inbox.take_up_to(_MESSAGES_PER_ROUND))
            # Behind a backlog the engine lives in the past, or it would give up on readings that are here.
            now = waiting[0][3] if waiting else self._link.now()
            self._deadline = self._work(now)
            if not waiting and self._deadline > now:
                return self._deadline - now
            if perf_counter() > until:
                return 0.0

    def _wake_in(self, seconds: float) -> None:
        now = self._loop.time()
        at = now + min(seconds, _LONGEST_SLEEP)
        if at < self._timer_at or self._timer_at < min(at - _NEAR_SECONDS / 50, now + _NEAR_SECONDS):
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_at = self._loop.call_at(at, self._wake), at

    def _wake(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.turn()
