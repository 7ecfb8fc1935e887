"""A site, the core and the shadow on simulated time, with no broker and no sleep."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from fewsense.arrays import Floats
from fewsense.runtime.checkpoint import CheckpointFile
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.core import Core
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.vitals import Traffic
from fewsense.runtime.inline_driver import InlineDriver
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan
from fewsense.simulators.site import Message, Site
from fewsense.storage import StrPath

_START = 1_700_000_000.0


class DryRun(InlineDriver):
    """Messages arrive the moment they are sent, unless the broker is away or the runtime is paused."""

    def __init__(
        self,
        plan: Plan,
        settings: Settings | None = None,
        observers: Iterable[Observer] = (),
        *,
        real_waits: bool = False,
    ) -> None:
        """Unless `real_waits` or `max_wait` is set, each step is over before the next one's messages come."""
        settings = settings or Settings()
        if settings.max_wait is None and not real_waits:
            settings = settings.replace(max_wait=plan.model.dt / 2)
        super().__init__(plan, settings, observers)
        self.truth: Floats | None = None
        """The plant's state at the latest moment played."""
        self.now = -math.inf
        self.retained: dict[str, bytes] = {}
        """What the broker gives each new subscriber."""
        self._main_messages = self._shadow_messages = self._rotating_messages = 0
        self._own_topics: set[str] = set()
        self._subscribed: set[str] = set()
        self._shadow_subscribed = False
        self._waiting: list[Message] | None = None

    def play(self, site: Site, steps: int | None = None) -> Iterator[Step]:
        """Yield each step as it closes."""
        dt = self.plan.model.dt
        for moment in site.moments(round(_START / dt), steps):
            self.truth = moment.truth
            for observer in self.observers if self.shadow and moment.truth is not None else ():
                observer.on_truth(moment.t, moment.truth)  # type: ignore[arg-type]
            for now, messages in moment.bursts():
                yield from self.send(now, messages)
            yield from self.wait_until(max(self.now, moment.t + 0.75 * dt))

    def send(self, now: float, messages: Iterable[Message], *, retain: bool = False) -> Iterator[Step]:
        """Let time run on to `now`, and publish. Yields the steps that close meanwhile."""
        yield from self.wait_until(now, before=True)
        for topic, payload in messages:
            if retain:
                self.retained[topic] = payload
            if self._waiting is not None:
                self._waiting.append((topic, payload))
            elif self.engine.health.connected:
                self._deliver(topic, payload)
        yield from self._advance(now)

    def wait_until(self, end: float, *, before: bool = False) -> Iterator[Step]:
        """Wake at each deadline up to `end`; at `end` itself too, unless stopping just `before` it."""
        while self._waiting is None and self.now < (deadline := self.engine.deadline) < end:
            yield from self._advance(deadline)
        self.now = end
        self._subscribe()
        if not before:
            yield from self._advance(end)

    def switch_plan(self, plan: Plan, settings: Settings | None = None) -> None:
        """What SIGHUP does to `run`."""
        if self.reload(plan, settings and settings.replace(max_wait=self.settings.max_wait), self.now):
            self._attach()
            self._shadow_subscribed = False
        self.review()

    def restart(self, state: StrPath) -> None:
        """As after `kill -9`, with a checkpoint kept in the folder `state`."""
        file = CheckpointFile(Path(state), self.settings.name, self.plan.model, self.settings.clock)
        if checkpoint := self.checkpoint():
            file.save(checkpoint)
        self._drive(Core(self.plan, self.settings, self.vitals))
        self._attach()
        self._subscribed, self._shadow_subscribed = set(), False
        if checkpoint := file.load()[0]:
            self.resume(checkpoint)

    def set_connected(self, connected: bool) -> None:
        """While the broker is away, what is sent is lost."""
        super().set_connected(connected)
        if not connected:
            self._subscribed, self._shadow_subscribed = set(), False
            if self.shadow:
                self.shadow.set_subscribed(False)
        self.review()

    def pause(self) -> None:
        """As SIGSTOP does. What is sent waits in the socket."""
        self._waiting = []

    def wake(self) -> Iterator[Step]:
        waited, self._waiting = self._waiting or [], None
        yield from self._advance(self.now)
        yield from self.send(self.now, waited)

    def _traffic(self) -> Traffic:
        ratio = len(set(self.routes.sensor_topics)) / len(self._own_topics or self.router.channels)
        return Traffic(self._main_messages, 0, self._shadow_messages, 0, ratio, self._rotating_messages)

    def _deliver(self, topic: str, payload: bytes) -> None:
        if self.shadow and self._shadow_subscribed:
            self._shadow_messages += 1
            self.shadow.deliver(topic, payload, False, self.now)
        if self.router.hears(topic):
            self._main_messages += 1
            self._rotating_messages += topic not in self._own_topics
            self.router.deliver(topic, payload, False, self.now)

    def _subscribe(self) -> None:
        if self._waiting is not None or not self.engine.health.connected:
            return
        router, shadow = self.router, self.shadow
        if self.listen(self.now)[0] or not self._subscribed:
            self._own_topics = {self.routes.sensor_topics[sensor] for sensor in self.engine.members}
            before, self._subscribed = self._subscribed, set(router.topics)
            for topic in router.topics if self.retained else ():
                if topic not in before and topic in self.retained:
                    router.deliver(topic, self.retained[topic], True, self.now)
        if shadow and shadow.wants_readings != self._shadow_subscribed:
            self._shadow_subscribed = shadow.wants_readings
            if shadow.wants_readings:
                shadow.set_subscribed(True)
                for topic, payload in self.retained.items():
                    shadow.deliver(topic, payload, True, self.now)

    def _advance(self, now: float) -> Iterator[Step]:
        self.now = now
        while self._waiting is None:
            for step in self.core.advance(now):
                self._pass_on(step)
                yield step
            if self.engine.deadline > now:
                self._settle(now)
                break
