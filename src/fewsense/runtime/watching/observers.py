"""How monitoring, or a user's own code, watches a running filter without the runtime knowing of it."""

import asyncio
import inspect
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Any, Protocol

from fewsense.arrays import Floats
from fewsense.errors import InputError
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.shadow_check import Study
from fewsense.runtime.core.judge import Judge
from fewsense.runtime.core.step import Pair, Step
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.event import Event
from fewsense.runtime.watching.journal import log
from fewsense.selection.plans.plan import Plan

_MOST_CALLS_WAITING = 1000
_LAST_CALLS_SECONDS = 1.0


class Subject(Protocol):
    """What an observer may ask of the thing it watches."""

    @property
    def plan(self) -> Plan: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def routes(self) -> Routes: ...

    @property
    def judge(self) -> Judge: ...

    def vitals(self) -> Vitals: ...

    def review(self) -> None:
        """Bring the alarms up to date, and tell of any change."""

    def emit(self, event: Event) -> None:
        """Log an event, pass it to every observer, and publish the status if it has changed."""


class Observer:
    """Override what you need. Everything but `study` runs on the main loop, after the estimate has left.

    The `on_` methods may be `async`. Their calls then run one after another, and no step waits for them.
    """

    def attach(self, subject: Subject) -> None:
        """Called before anything else, and again if the runtime changes to another model."""

    def running(self) -> AbstractAsyncContextManager[object]:
        """Entered before the broker is dialled and left after the last step: for servers and timers."""
        return nullcontext()

    def on_step(self, step: Step, latency: float) -> None:
        """`latency` is the seconds from when the step could be closed to its estimate being sent.

        An override may leave that argument out.
        """

    def study(self, pair: Pair) -> Any:
        """Runs on the shadow's thread, so heavy sums go here. The result is passed to `on_shadow`."""
        return pair

    def on_shadow(self, finding: Any) -> None: ...

    def on_finding(self, finding: Study) -> None:
        """What the core's own check made of a step of the shadow."""

    def on_truth(self, t: float, x: Floats) -> None:
        """A simulator's true state at the step whose `t` this is. It may come before or after that step."""

    def on_event(self, event: Event) -> None: ...

    def alarms(self) -> Sequence[str]:
        """Names for the status topic. Emit an event when they change."""
        return ()


class Shielded(Observer):
    """Keeps an observer's mistakes from stopping the estimate. Its first failure is logged."""

    def __init__(self, observer: Observer) -> None:
        _check(observer)
        self._observer, self._failed = observer, False
        self._step_arguments = 1 + _takes_latency(observer)
        self._calls: deque[tuple[Callable[..., Any], tuple[Any, ...]]] = deque(maxlen=_MOST_CALLS_WAITING)
        self._caller: asyncio.Task[None] | None = None

    def attach(self, subject: Subject) -> None:
        self._observer.attach(subject)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._observer.running():
            try:
                yield
            finally:
                if self._caller:
                    await asyncio.wait([self._caller], timeout=_LAST_CALLS_SECONDS)
                    self._caller.cancel()

    def on_step(self, step: Step, latency: float) -> None:
        self._try(self._observer.on_step, *(step, latency)[: self._step_arguments])

    def study(self, pair: Pair) -> Any:
        return self._try(self._observer.study, pair)

    def on_shadow(self, finding: Any) -> None:
        self._try(self._observer.on_shadow, finding)

    def on_finding(self, finding: Study) -> None:
        if on_finding := getattr(self._observer, "on_finding", None):
            self._try(on_finding, finding)

    def on_truth(self, t: float, x: Floats) -> None:
        self._try(self._observer.on_truth, t, x)

    def on_event(self, event: Event) -> None:
        self._try(self._observer.on_event, event)

    def alarms(self) -> Sequence[str]:
        return self._try(self._observer.alarms) or ()

    def _try(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            result = call(*arguments)
        except Exception:
            return self._fail(call)
        if result is None or not inspect.iscoroutine(result):
            return result
        result.close()  # it is called again in its turn, so that those shed from the queue leave no warning
        self._calls.append((call, arguments))
        if self._caller is None or self._caller.done():
            self._caller = asyncio.create_task(self._call_in_turn(), name="observer")
        return None

    async def _call_in_turn(self) -> None:
        while self._calls:
            call, arguments = self._calls.popleft()
            try:
                await call(*arguments)
            except Exception:
                self._fail(call)

    def _fail(self, call: Callable[..., Any]) -> None:
        if not self._failed:
            self._failed = True
            log.exception("%s failed. Estimation goes on.", getattr(call, "__qualname__", call))


def _check(observer: Observer) -> None:
    """A method that could never run is a mistake best told before the start."""
    if isinstance(observer, type):
        raise InputError(f"observers takes instances. Write {observer.__name__}(), with the brackets.")
    for name in ("attach", "study", "alarms"):
        if inspect.iscoroutinefunction(getattr(observer, name, None)):
            raise InputError(f"{type(observer).__name__}.{name} cannot be async. Only the on_ methods can.")


def _takes_latency(observer: Observer) -> bool:
    try:
        inspect.signature(observer.on_step).bind(None, None)
    except TypeError:
        return False
    return True
