"""The life of a process on the broker: start, status, observers, the shadow, and a clean stop."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Coroutine, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import orjson
from threadpoolctl import threadpool_limits

from fewsense.errors import FewsenseError
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.judge import Judge
from fewsense.runtime.core.step import Step
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.link import Link
from fewsense.runtime.shadow_thread import ShadowThread
from fewsense.runtime.watching.journal import Journal
from fewsense.runtime.watching.observers import Observer, Shielded
from fewsense.selection.plans.plan import Plan

OFFLINE = orjson.dumps({"state": "offline", "sensors": [], "alarms": []})
_GOODBYE_SECONDS = 2.0
# "online" waits this long for the shadow's subscriptions. Estimates never do.
_SHADOW_SECONDS = 3.0
_STEPS_BUFFERED = 1000
_REVIEW_SECONDS = 1.0


class Host(ABC):
    """Use `await host.run()` with `stop()`, or `async with host`, which returns once it is online."""

    judge: Judge
    connect_timeout: float | None = None
    """Seconds after which `async with` gives up on the broker. `run` itself never does."""

    def __init__(
        self,
        plan: Plan,
        settings: Settings,
        observers: Iterable[Observer],
        role: str,
        status_topic: str,
        routes: Routes | None = None,
    ) -> None:
        self.plan, self.settings = plan, settings
        self.topics = Topics(settings.name, settings.mqtt.max_topic_levels)
        self.routes = routes or Routes(plan.model, settings)
        self._observers = [Shielded(observer) for observer in observers]
        self.online = asyncio.Event()
        self.link = Link(settings, role, will=(status_topic, OFFLINE))
        self.link.on_event, self.link.on_change = self.emit, self._link_changed
        self.shadow: ShadowThread | None = None
        self._status_topic, self._status = status_topic, b""
        self._may_announce = False
        self._journal = Journal()
        self._stop = asyncio.Event()
        self._readers: list[asyncio.Queue[Step | None]] = []
        self._shadow_replaced = asyncio.Event()
        self._shadow_messages = self._shadow_bytes = 0
        self._used = False
        self._last_problem = "It did not answer."

    async def run(self) -> None:
        """Work until `stop` is called or the task is cancelled. Either way, "offline" is published."""
        if self._used:
            raise FewsenseError(f"A {type(self).__name__} runs only once. Make a new one to run again.")
        self._used = True
        async with contextlib.AsyncExitStack() as stack:
            # On matrices this small, BLAS threads only spin.
            stack.enter_context(threadpool_limits(1, user_api="blas"))
            stack.callback(self._hand_out, None)
            stack.callback(self._stop.set)
            for observer in self._observers:
                observer.attach(self)
                await stack.enter_async_context(observer.running())
            work = [
                *self._work(),
                self._announce(),
                self._keep_reviewing(),
                self._keep_shadow(),
            ]
            tasks = [asyncio.create_task(job, name=getattr(job, "__qualname__", None)) for job in work]
            link = asyncio.create_task(self.link.run(), name="link")
            stop = asyncio.create_task(self._stop.wait(), name="stop")
            try:
                done, _ = await asyncio.wait([*tasks, link, stop], return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                self._may_announce = False
                await cancel_all(*tasks, stop)
                await say_goodbye(self.link, self._status_topic)
                await cancel_all(link)

    def stop(self) -> None:
        self._stop.set()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self.run(), name="fewsense")
        online = asyncio.create_task(self.online.wait())
        try:
            await asyncio.wait(
                [self._task, online], timeout=self.connect_timeout, return_when=asyncio.FIRST_COMPLETED
            )
        except asyncio.CancelledError:
            await cancel_all(self._task)
            raise
        finally:
            online.cancel()
        if self._task.done():
            self._task.result()
        elif not self.online.is_set():
            await cancel_all(self._task)
            raise FewsenseError(f"Not online after {self.connect_timeout:g} s. {self._last_problem}")
        return self

    async def __aexit__(self, *_: object) -> None:
        self.stop()
        await self._task

    def steps(self) -> AsyncIterator[Step]:
        """Every step from this call on, until the stop. A slow reader misses the oldest, and delays none."""
        queue: asyncio.Queue[Step | None] = asyncio.Queue(_STEPS_BUFFERED)
        self._readers.append(queue)
        if self._stop.is_set():
            queue.put_nowait(None)

        async def read() -> AsyncIterator[Step]:
            try:
                while (step := await queue.get()) is not None:
                    yield step
            finally:
                self._readers.remove(queue)

        return read()

    def emit(self, event: Event) -> None:
        self._journal.write(event)
        if event.kind == "broker" and event.warning:
            self._last_problem = event.message.removesuffix(" Trying again.")
        for observer in self._observers:
            observer.on_event(event)
        if event.kind in ("overload", "unpublished"):
            self.review()
        self._publish_status()

    def review(self) -> None:
        self.judge.review()
        self._tell_news()
        self._publish_status()

    @property
    def trusted(self) -> bool:
        """Whether the latest estimate can be trusted, as /healthz has it."""
        return self.judge.verdict().trusted

    def vitals(self) -> Vitals:
        link, own = self.link, self._own_vitals()
        waiting = link.inbox.messages
        vitals = replace(
            own,
            backlog=len(waiting),
            lag_seconds=max(0.0, link.now() - waiting[0][3]) if waiting else 0.0,
            shed_in=link.inbox.shed,
            shed_out=link.outbox.shed,
            connections=link.connections,
        )
        if (thread := self.shadow) is None:
            return vitals
        shadow = thread.shadow
        measured = shadow.heard_on_main_topics >= 5 * max(1, len(shadow.main_topics))
        traffic = replace(
            own.traffic,
            shadow_messages=self._shadow_messages + thread.messages,
            shadow_bytes=self._shadow_bytes + thread.size,
        )
        if measured:
            traffic = replace(traffic, everything_ratio=shadow.heard / shadow.heard_on_main_topics)
        return shadow.described(replace(vitals, traffic=traffic), online=thread.link.connected)

    @abstractmethod
    def _work(self) -> Sequence[Coroutine[Any, Any, None]]:
        """The tasks to run beside the link. They end only by being cancelled."""

    @abstractmethod
    def _own_vitals(self) -> Vitals: ...

    def _status_fields(self) -> dict[str, Any]:
        return {}

    def _new_shadow(self) -> ShadowThread | None:
        if self.settings.shadow == "off":
            return None
        study = self.judge.diagnosis.shadow.study
        return ShadowThread(self.routes, self._observers, self.emit, study, self._found)

    def _found(self, finding: Study) -> None:
        for observer in self._observers:
            observer.on_finding(finding)
        self._tell_news()

    def _tell_news(self) -> None:
        while self.judge.events:
            self.emit(self.judge.events.pop(0))

    def _replace_shadow(self) -> None:
        if self.shadow:
            self._shadow_messages += self.shadow.messages
            self._shadow_bytes += self.shadow.size
            self.shadow.retire()
        self.shadow = self._new_shadow()
        self._shadow_replaced.set()

    async def _keep_shadow(self) -> None:
        while True:
            self._shadow_replaced.clear()
            async with self.shadow.running() if self.shadow else contextlib.nullcontext():
                await self._shadow_replaced.wait()

    async def _keep_reviewing(self) -> None:
        while True:
            self.review()
            await asyncio.sleep(_REVIEW_SECONDS)

    def _pass_on(self, step: Step, latency: float) -> None:
        self.judge.pace.add(latency)
        if self.shadow:
            self.shadow.offer(step)
        for observer in self._observers:
            observer.on_step(step, latency)
        self._hand_out(step)

    def _hand_out(self, step: Step | None) -> None:
        for queue in self._readers:
            if queue.full():
                queue.get_nowait()
            queue.put_nowait(step)

    def _link_changed(self) -> None:
        if not self.link.connected:
            self.online.clear()
            self._status = b""
        self._publish_status()
        self.review()

    async def _announce(self) -> None:
        if self.shadow:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.shadow.settled.wait(), _SHADOW_SECONDS)
        self._may_announce = True
        self._publish_status()
        await asyncio.Future()

    def _publish_status(self) -> None:
        if self._may_announce and self.link.ready:
            active = self.judge.board.active
            alarms = dict.fromkeys([*active, *(name for each in self._observers for name in each.alarms())])
            advice = {"advice": {name: alarm.advice for name, alarm in active.items()}} if active else {}
            status = orjson.dumps(
                {"state": "online", **self._status_fields(), **advice, "alarms": list(alarms)}
            )
            if status != self._status:
                self._status = status
                self.link.publish(self._status_topic, status, retain=True, qos=1)
            self.online.set()


async def say_goodbye(link: Link, status_topic: str) -> None:
    """A clean disconnect discards the will, so the same word is sent by hand."""
    link.publish_last(status_topic, OFFLINE)
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(link.drain(), _GOODBYE_SECONDS)


async def cancel_all(*tasks: asyncio.Task[Any]) -> None:
    """Cancel until they end: a second time breaks a goodbye that a dead broker would never answer."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=_GOODBYE_SECONDS + 0.5)
