"""A driver with no threads: its shadow and its search for spares run on the spot."""

from collections.abc import Iterable

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.shadow import Shadow
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.vitals import Traffic, Vitals
from fewsense.runtime.driver import Driver
from fewsense.runtime.event import Event
from fewsense.runtime.watching.observers import Observer
from fewsense.selection.plans.plan import Plan


class InlineDriver(Driver):
    """Observers hear what they would hear live."""

    def __init__(self, plan: Plan, settings: Settings, observers: Iterable[Observer] = ()) -> None:
        super().__init__(plan, settings, self.vitals)
        self.observers = list(observers)
        self.events: list[Event] = []
        self._attach()

    def emit(self, event: Event) -> None:
        self.events.append(event)
        for observer in self.observers:
            observer.on_event(event)

    def review(self) -> None:
        self.judge.review()
        self._tell_news()

    def vitals(self) -> Vitals:
        online = self.engine.health.connected
        vitals = self.core.own_vitals(self._traffic(), online=online)
        return self.shadow.described(vitals, online=online) if self.shadow else vitals

    def _traffic(self) -> Traffic:
        return Traffic()

    def _attach(self) -> None:
        """To a new core."""
        self.shadow = None if self.settings.shadow == "off" else Shadow(self.routes)
        for observer in self.observers:
            observer.attach(self)

    def _pass_on(self, step: Step) -> None:
        if self.shadow:
            self.shadow.offer(step)
        for observer in self.observers:
            observer.on_step(step, 0.0)
        self._tell_news()

    def _settle(self, now: float) -> None:
        """Let the shadow catch up, and find any spares that are needed."""
        core, shadow = self.core, self.shadow
        while shadow and (pairs := shadow.advance(now)):
            for pair in pairs:
                core.take(study := self.judge.diagnosis.shadow.study(pair))
                for observer in self.observers:
                    observer.on_finding(study)
                    observer.on_shadow(observer.study(pair))
        core.fail_over(now, shadow.lost if shadow else ())
        self._tell_news()
        if shadow:
            shadow.engine.events.clear()

    def _tell_news(self) -> None:
        for event in self.engine.take_events() if self.engine.events else ():
            self.emit(event)
