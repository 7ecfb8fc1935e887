"""The shadow on a thread, loop and connection of its own, so that the main estimate never waits for it."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.readings.payloads.documents import PACKERS, unpack
from fewsense.readings.reasons import Reason, Unusable
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.shadow import Shadow
from fewsense.runtime.core.step import Pair, Step
from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.mqtt.pump import Lull, Pump
from fewsense.runtime.side_loop import in_own_loop
from fewsense.runtime.watching.observers import Observer

_GOODBYE_SECONDS = 0.5
# Calls waiting for the main loop, beyond which the observers miss some.
_MOST_POSTED = 2000
# Waking either loop for each of a simulator's true states would slow a fast plant's estimates.
_GATHER_SECONDS, _MOST_GATHERED = 0.02, 100


class ShadowThread:
    """`study` and `Observer.study` run on the shadow's thread, and all else on the loop that awaits `run`."""

    def __init__(
        self,
        routes: Routes,
        observers: Sequence[Observer],
        on_event: Callable[[Event], None],
        study: Callable[[Pair], Study],
        on_finding: Callable[[Study], None],
    ) -> None:
        self.shadow = Shadow(routes)
        self.link = Link(routes.settings, "shadow")
        self.truth_messages = self.truth_bytes = 0
        self.settled = asyncio.Event()
        """Set once it is subscribed, or has failed to be."""
        self._routes, self._observers, self._on_event = routes, observers, on_event
        self._study, self._on_finding = study, on_finding
        self._topics, self._pack = Topics(routes.settings.name), PACKERS[routes.settings.encoding]
        self._main_names: frozenset[str] = frozenset()
        self._subscribed_for: bool | None = None
        self._wake: Callable[[], object] | None = None
        self._waking = self._retired = False
        self._posted = self._handled = 0
        self._truths: list[tuple[float, Floats]] = []

    def follow(self, sensors: Sequence[int]) -> None:
        """Note which sensors the main filter listens to."""
        routes = self._routes
        topics = [routes.sensor_topics[sensor] for sensor in sensors]
        self.shadow.main_topics = frozenset([*topics, *routes.input_topics.values()])
        self._main_names = frozenset(routes.model.sensors[sensor] for sensor in sensors)

    def offer(self, step: Step) -> None:
        if self.shadow.offer(step) and self._wake and not self._waking:
            self._waking = True
            with contextlib.suppress(RuntimeError):  # its loop has ended
                self._wake()

    @property
    def messages(self) -> int:
        """From sensors."""
        return self.link.messages - self.truth_messages

    @property
    def size(self) -> int:
        return self.link.bytes - self.truth_bytes

    def running(self) -> AbstractAsyncContextManager[None]:
        self._home = asyncio.get_running_loop()
        return in_own_loop("shadow", self._serve_or_report)

    def retire(self) -> None:
        """What it still finds is about a model that is no longer in use."""
        self._retired = True

    async def _serve_or_report(self, stop: asyncio.Event) -> None:
        try:
            await self._serve(stop)
        except Exception as error:
            self._wake = None
            self._report(Event("shadow", f"The shadow has stopped: {error!r}. The main estimate goes on."))

    async def _serve(self, stop: asyncio.Event) -> None:
        link, loop = self.link, asyncio.get_running_loop()
        pump = Pump(link, self._deliver, self._work, self._lull)
        link.on_change, link.on_event = self._link_changed, self._link_event
        link.on_shed = lambda topic: self.shadow.router.refuse(topic, Reason.SHED)

        def woken() -> None:
            self._waking = False
            pump.turn()

        self._wake = lambda: loop.call_soon_threadsafe(woken)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(pump.run(), name="pump"), group.create_task(link.run(), name="link")]
            await stop.wait()
            pump.turn()
            self._pass_truths_on()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(link.drain(), _GOODBYE_SECONDS)
            for task in tasks:
                task.cancel()

    def _link_changed(self) -> None:
        if self.link.ready or not self.link.connected:
            self.shadow.set_subscribed(self.link.ready)
            self._post(self.settled.set)

    def _link_event(self, event: Event) -> None:
        if event.warning:
            self._report(event)

    def _report(self, event: Event) -> None:
        self._post(self.settled.set)
        self._post(
            self._on_event,
            Event(f"shadow_{event.kind}", f"Shadow: {event.message}", event.sensor, event.warning),
        )

    def _deliver(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if topic != self._topics.truth:
            return self.shadow.deliver(topic, payload, retained, now)
        self.truth_messages += 1
        self.truth_bytes += len(topic) + len(payload) + 4
        model = self._routes.model
        with contextlib.suppress(Unusable, KeyError, TypeError, ValueError, OverflowError, IndexError):
            message = unpack(payload, model.n)
            step, x = round(message["t"] / model.dt), np.array(message["x"], dtype=float)
            if x.shape == (model.n,) and math.hypot(*message["x"]) < 1e100 and not retained:
                if not self._truths:
                    asyncio.get_running_loop().call_later(_GATHER_SECONDS, self._pass_truths_on)
                self._truths.append((step * model.dt, x))
        return None

    def _pass_truths_on(self) -> None:
        truths, self._truths = self._truths, []

        def tell() -> None:
            for observer in self._observers:
                for t, x in truths:
                    observer.on_truth(t, x)

        self._post(tell)

    def _work(self, now: float) -> float:
        shadow = self.shadow
        for pair in shadow.advance(now):
            self.link.publish(self._topics.shadow, self._pack(pair.message()))
            self._post(self._on_finding, self._study(pair))
            for observer in self._observers:
                self._post(observer.on_shadow, observer.study(pair))
        for event in shadow.engine.take_events():
            # The main filter already speaks of its own sensors, and of time.
            if event.sensor is not None and event.sensor not in self._main_names:
                self._report(event)
        if shadow.wants_readings != self._subscribed_for:
            self._subscribed_for = shadow.wants_readings
            self.link.want([self._topics.truth, *(shadow.router.topics if shadow.wants_readings else ())])
        return shadow.deadline

    def _lull(self) -> Lull | None:
        shadow = self.shadow
        if not shadow.wants_readings:
            return Lull(_MOST_GATHERED, _GATHER_SECONDS)
        return Lull.in_burst(shadow.engine.lacking * shadow.router.topics_per_sensor, self._routes.model.dt)

    def _post(self, call: Callable[..., None], *arguments: Any) -> None:
        def handle() -> None:
            self._handled += 1
            if not self._retired:
                call(*arguments)

        if self._posted - self._handled < _MOST_POSTED:
            self._posted += 1
            with contextlib.suppress(RuntimeError):  # the main loop has ended
                self._home.call_soon_threadsafe(handle)
