"""Play a site's sensors over MQTT: in real time, faster, or in lock step with a runtime."""

import asyncio
import contextlib
import itertools
import math
import secrets
import time
from collections.abc import Callable, Iterator

from fewsense.errors import FewsenseError
from fewsense.readings.payloads.documents import PACKERS, unpack
from fewsense.readings.reasons import Unusable
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.watching.journal import Journal
from fewsense.simulators.site import Message, Moment, Site

_ANSWER_SECONDS = 3.0
_MOST_UNANSWERED = 5
_BATCH = 500
# A longer step starts at once, with its nearest beat, so that there is something to see.
_LONGEST_FIRST_WAIT = 2.0
_STEPS_IN_A_ROW = 16
_MADE_AHEAD_SECONDS, _MOST_MADE_AHEAD = 0.008, 200


class Publisher:
    def __init__(self, site: Site, *, speed: float = 1.0, lock_step: bool = False) -> None:
        """`speed` is plant seconds per real second; 0 means as fast as the broker takes it."""
        self._site, self._speed, self._lock_step = site, speed, lock_step
        self._topics = Topics(site.settings.name)
        self._link = Link(site.settings, f"simulator-{secrets.token_hex(3)}")
        self._link.on_read, self._link.on_change = self._read, self._read
        self._changed = asyncio.Event()
        self._answered_until = -math.inf
        self._runtime_online = False
        self._truth: list[Message] = []
        self.steps = self.messages = 0
        self.on_moment: Callable[[Moment], None] = lambda moment: None

    async def run(self, steps: int | None = None, first_step: int | None = None) -> None:
        """Publish until the steps or the log run out. Stamps start at `first_step`, or else now."""
        journal = Journal()
        self._link.on_event = lambda event: journal.write(event) if event.warning else None
        self._link.want([self._topics.estimate, self._topics.status] if self._lock_step else [])
        link = asyncio.create_task(self._link.run(must_connect=True), name="simulator link")
        play = asyncio.create_task(self._play(steps, first_step), name="simulator")
        try:
            done, _ = await asyncio.wait([link, play], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            link.cancel()
            play.cancel()
            await asyncio.wait([link, play])

    async def _play(self, steps: int | None, first_step: int | None) -> None:
        site, link, dt = self._site, self._link, self._site.model.dt
        await self._until(lambda: link.ready)
        if self._lock_step and not await self._until(lambda: self._runtime_online, 10 * _ANSWER_SECONDS):
            raise FewsenseError(f"No runtime is online at {self._topics.status}. Start `fewsense run` first.")
        started = time.monotonic()
        if first_step is None:
            first_step = round(time.time() / dt)
            if self._speed == 1 and not self._lock_step and dt <= _LONGEST_FIRST_WAIT:
                first_step = math.ceil(time.time() / dt)
            started += (first_step * dt - time.time()) * (self._speed == 1)
        unanswered = 0
        together = max(1, min(int(_MADE_AHEAD_SECONDS / dt), _MOST_MADE_AHEAD // site.model.m))
        for k, moment in enumerate(_made_in_runs(site.moments(first_step, steps), together)):
            for number, (at, messages) in enumerate([(moment.t, []), *moment.bursts()]):
                if self._speed and not self._lock_step:
                    pause = started + (k * dt + at - moment.t) / self._speed - time.monotonic()
                    # When behind, it catches up, and lets the connection work only now and then.
                    if (pause > 0 and (k or number > 1 or dt <= _LONGEST_FIRST_WAIT)) or (
                        not number and k % _STEPS_IN_A_ROW == 0
                    ):
                        await asyncio.sleep(pause)
                elif not number:
                    await asyncio.sleep(0)
                if not number:
                    sending = await self._begin(moment, first_step + k)
                elif sending:
                    await self._publish(messages)
            if self._lock_step and moment.messages:
                # Only a later stamp tells the runtime that an uneven device has finished a step.
                due = moment.t - dt / 2 - site.steps_in_flight * dt
                answered = k < site.steps_in_flight or await self._answered(due)
                unanswered = 0 if answered else unanswered + 1
                if unanswered >= _MOST_UNANSWERED:
                    raise FewsenseError(
                        "The runtime does not answer. Lock step needs `fewsense run --clock data`."
                    )
        # An acknowledged last word proves that the broker has read all before it.
        link.publish(f"{self._topics.root}simulator", b'{"state":"finished"}', qos=1)
        await link.drain()

    async def _begin(self, moment: Moment, step: int) -> bool:
        """Publish the truth, and say whether the step's messages are to follow."""
        link = self._link
        if not link.ready:
            # Live sensors do not wait for a broker that is down, and neither does a real-time simulation.
            if not link.connected and self._speed == 1 and not self._lock_step:
                return False
            await self._until(lambda: link.ready)
        self.on_moment(moment)
        if moment.truth is not None:
            truth = {"step": step, "t": moment.t, "x": moment.truth}
            self._truth = [(self._topics.truth, PACKERS[self._site.settings.encoding](truth))]
            if moment.times is not None:  # otherwise it goes in one write with the readings
                await self._publish([])
        self.steps += 1
        return True

    async def _publish(self, messages: list[Message]) -> None:
        link, outgoing, self._truth = self._link, self._truth + messages, []
        for at in range(0, len(outgoing), _BATCH):
            link.publish_all(outgoing[at : at + _BATCH])
            if len(link.outbox.messages) >= _BATCH or link.outbox.half_full:
                await link.drain()
        self.messages += len(messages)

    async def _answered(self, due: float) -> bool:
        return await self._until(lambda: self._answered_until > due, _ANSWER_SECONDS)

    def _read(self) -> None:
        inbox = self._link.inbox
        while inbox.messages:
            topic, payload, _, _ = inbox.take()
            with contextlib.suppress(Unusable, KeyError, TypeError, ValueError, IndexError):
                message = unpack(payload, self._site.model.n)
                if topic == self._topics.status:
                    self._runtime_online = message["state"] == "online"
                else:
                    self._answered_until = float(message["t"])
        self._changed.set()

    async def _until(self, condition: Callable[[], bool], seconds: float | None = None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()
        return condition()


def _made_in_runs(moments: Iterator[Moment], together: int) -> Iterator[Moment]:
    """A few steps made in a row cost far less than each after a sleep, with the processor's caches cold."""
    while run := list(itertools.islice(moments, together)):
        yield from run
