"""A site, the core and the shadow on simulated time, with no broker and no sleep."""

import math
from collections.abc import Iterable, Iterator

from fewsense.arrays import Floats
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.core import Core
from fewsense.runtime.core.shadow import Shadow
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.vitals import Traffic, Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.routing.router import Router
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan
from fewsense.simulators.site import Message, Site

_START = 1_700_000_000.0


class DryRun:
    """Messages arrive the moment they are sent. Observers hear what they would hear live."""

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
        self.plan, self.settings, self.observers = plan, settings, list(observers)
        self.routes = Routes(plan.model, settings)
        self.core = Core(plan, settings, self.vitals)
        self.engine, self.judge, self.failover = self.core.engine, self.core.judge, self.core.failover
        self.router = Router(self.routes, self.engine)
        self.shadow = None if settings.shadow == "off" else Shadow(self.routes)
        self.events: list[Event] = []
        self.truth: Floats | None = None
        """The plant's state at the latest moment played."""
        self.now = -math.inf
        self.retained: dict[str, bytes] = {}
        """What the broker gives each new subscriber."""
        self._main_messages = self._shadow_messages = self._rotating_messages = 0
        self._own_topics: set[str] = set()
        self._listening: list[int] = []
        self._shadow_subscribed = False
        for observer in self.observers:
            observer.attach(self)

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
            if self.shadow and self._shadow_subscribed:
                self._shadow_messages += 1
                self.shadow.deliver(topic, payload, False, now)
            if self.router.hears(topic):
                self._main_messages += 1
                self._rotating_messages += topic not in self._own_topics
                self.router.deliver(topic, payload, False, now)
        yield from self._advance(now)

    def wait_until(self, end: float, *, before: bool = False) -> Iterator[Step]:
        """Wake at each deadline up to `end`; at `end` itself too, unless stopping just `before` it."""
        while self.now < (deadline := self.engine.deadline) < end:
            yield from self._advance(deadline)
        self.now = end
        self._subscribe()
        if not before:
            yield from self._advance(end)

    def emit(self, event: Event) -> None:
        self.events.append(event)
        for observer in self.observers:
            observer.on_event(event)

    def review(self) -> None:
        self.judge.review()
        self._tell_news()

    def vitals(self) -> Vitals:
        ratio = len(set(self.routes.sensor_topics)) / len(self._own_topics or self.router.channels)
        traffic = Traffic(self._main_messages, 0, self._shadow_messages, 0, ratio, self._rotating_messages)
        vitals = self.core.own_vitals(traffic)
        return vitals.with_shadow(self.shadow, online=True) if self.shadow else vitals

    def _subscribe(self) -> None:
        engine, router, shadow = self.engine, self.router, self.shadow
        listening = sorted(engine.to_hear(self.now, 0.0)[0].union(engine.members))
        if listening != self._listening:
            before = set(router.topics if self._listening else ())
            router.follow(listening)
            self._listening = listening
            self._own_topics = {self.routes.sensor_topics[sensor] for sensor in engine.members}
            for topic in (set(router.topics) - before) & self.retained.keys():
                router.deliver(topic, self.retained[topic], True, self.now)
        if shadow and shadow.wants_readings != self._shadow_subscribed:
            self._shadow_subscribed = shadow.wants_readings
            if shadow.wants_readings:
                shadow.set_subscribed(True)
                for topic, payload in self.retained.items():
                    shadow.deliver(topic, payload, True, self.now)

    def _advance(self, now: float) -> Iterator[Step]:
        core, shadow, self.now = self.core, self.shadow, now
        while True:
            for step in core.advance(now):
                if shadow:
                    shadow.offer(step)
                for observer in self.observers:
                    observer.on_step(step, 0.0)
                self._tell_news()
                yield step
            if self.engine.deadline > now:
                break
        while shadow and (pairs := shadow.advance(now)):
            for pair in pairs:
                core.take(finding := self.judge.diagnosis.shadow.study(pair))
                for observer in self.observers:
                    observer.on_finding(finding)
                    observer.on_shadow(observer.study(pair))
        core.fail_over(now, shadow.lost if shadow else ())
        self._tell_news()
        if shadow:
            shadow.engine.events.clear()

    def _tell_news(self) -> None:
        for event in self.engine.take_events():
            self.emit(event)
