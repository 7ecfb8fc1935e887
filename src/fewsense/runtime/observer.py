"""How monitoring, or a user's own code, watches a running filter without the runtime knowing of it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from fewsense.arrays import Floats
from fewsense.runtime.engine import Engine
from fewsense.runtime.events import Event, Step
from fewsense.runtime.journal import log
from fewsense.runtime.ledger import Ledger
from fewsense.runtime.settings import Settings
from fewsense.runtime.shadow import Pair, Shadow
from fewsense.selection.plan import Plan


@dataclass(frozen=True)
class Traffic:
    """Sensor messages received. Bytes are topic, payload and the smallest MQTT header."""

    main_messages: int = 0
    main_bytes: int = 0
    shadow_messages: int = 0
    shadow_bytes: int = 0
    everything_ratio: float = 1.0
    """Messages on all topics per message on the main filter's: counted by the shadow, else by topics."""

    @property
    def messages_without_selection(self) -> float:
        return self.main_messages * self.everything_ratio

    @property
    def net_saving(self) -> float | None:
        """The share of messages saved, the shadow's counted in. Below zero with the shadow always on."""
        if not self.main_messages:
            return None
        return 1 - (self.main_messages + self.shadow_messages) / self.messages_without_selection


@dataclass(frozen=True)
class Vitals:
    """The runtime's condition. Sensors are indices of the full model. Only read the ledger."""

    online: bool
    listening: Sequence[int]
    spares: Sequence[int] = ()
    lost: Mapping[int, str] = field(default_factory=dict)
    """Sensors of the main filter that are "silent" or "rejected"."""
    ledger: Ledger | None = None
    """None in a stand-alone shadow, which has no main filter of its own."""
    waiting: int = 0
    traffic: Traffic = Traffic()
    backlog: int = 0
    lag_seconds: float = 0.0
    """The age of the oldest message not yet looked at."""
    shed_in: int = 0
    shed_out: int = 0
    unexpected: int = 0
    connections: int = 0
    shadow_online: bool = False
    auditing: bool = False
    audits: int = 0
    shadow_lost: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, engine: Engine, spares: Sequence[int], traffic: Traffic, *, online: bool) -> "Vitals":
        lost = dict(engine.health.lost)
        return cls(online, engine.roster.members, spares, lost, engine.ledger, engine.waiting(), traffic)

    def with_shadow(self, shadow: Shadow, *, online: bool) -> "Vitals":
        return replace(
            self,
            shadow_online=online,
            auditing=shadow.wants_readings,
            audits=shadow.audits,
            shadow_lost=shadow.engine.health.lost.copy(),
        )


class Subject(Protocol):
    """What an observer may ask of the thing it watches."""

    @property
    def plan(self) -> Plan: ...

    @property
    def settings(self) -> Settings: ...

    def vitals(self) -> Vitals: ...

    def emit(self, event: Event) -> None:
        """Log an event, pass it to every observer, and publish the status if it has changed."""


class Observer:
    """Override what you need. Everything but `study` runs on the main loop, after the estimate has left."""

    def attach(self, subject: Subject) -> None:
        """Called once, before anything else."""

    def running(self) -> AbstractAsyncContextManager[object]:
        """Entered before the broker is dialled and left after the last step: for servers and timers."""
        return nullcontext()

    def on_step(self, step: Step, latency: float) -> None:
        """`latency` is the seconds from when the step could be closed to its estimate being sent."""

    def study(self, pair: Pair) -> Any:
        """Runs on the shadow's thread, so heavy sums go here. The result is passed to `on_shadow`."""
        return pair

    def on_shadow(self, finding: Any) -> None: ...

    def on_truth(self, t: float, x: Floats) -> None:
        """A simulator's true state at the step whose `t` this is. It may come before or after that step."""

    def on_event(self, event: Event) -> None: ...

    def alarms(self) -> Sequence[str]:
        """Names for the status topic. Emit an event when they change."""
        return ()


class Shielded(Observer):
    """Keeps an observer's mistakes from stopping the estimate. Its first failure is logged."""

    def __init__(self, observer: Observer) -> None:
        self._observer, self._failed = observer, False

    def attach(self, subject: Subject) -> None:
        self._observer.attach(subject)

    def running(self) -> AbstractAsyncContextManager[object]:
        return self._observer.running()

    def on_step(self, step: Step, latency: float) -> None:
        self._try(self._observer.on_step, step, latency)

    def study(self, pair: Pair) -> Any:
        return self._try(self._observer.study, pair)

    def on_shadow(self, finding: Any) -> None:
        self._try(self._observer.on_shadow, finding)

    def on_truth(self, t: float, x: Floats) -> None:
        self._try(self._observer.on_truth, t, x)

    def on_event(self, event: Event) -> None:
        self._try(self._observer.on_event, event)

    def alarms(self) -> Sequence[str]:
        return self._try(self._observer.alarms) or ()

    def _try(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except Exception:
            if not self._failed:
                self._failed = True
                log.exception("%s failed. Estimation goes on.", call.__qualname__)
            return None
