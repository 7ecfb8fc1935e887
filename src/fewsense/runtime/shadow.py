"""The filter that hears every sensor, always or in audits. Like the engine, it does no I/O.

It follows the main filter's steps and never runs ahead of them. Each spell of listening starts from the main
filter's belief, so the gap between the two has the covariance P_main − P_shadow from the first step on.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from fewsense.runtime.engine import Engine
from fewsense.runtime.events import Step
from fewsense.runtime.ledger import Reason
from fewsense.runtime.routes import Router, Routes

_FIRST_AUDIT = 20
_PAIRS_PER_CALL = 16
_BACKLOG_BYTES = 40e6


@dataclass(frozen=True, slots=True)
class Pair:
    """One step as the two filters saw it."""

    main: Step
    shadow: Step
    audit: int
    """Counts the spells of listening, from 1."""

    def message(self) -> dict[str, Any]:
        x = self.shadow.estimate.x
        gap = float(np.linalg.norm(self.main.estimate.x - x))
        return {
            "step": self.main.step,
            "t": self.main.t,
            "x": x,
            "std": self.shadow.estimate.spread.std,
            "gap": gap,
        }


class Shadow:
    def __init__(self, routes: Routes) -> None:
        model, settings = routes.model, routes.settings
        self.engine = Engine(model, None, settings)
        self.engine.last_allowed = -math.inf
        self.router = Router(routes, self.engine)
        self._always = settings.shadow == "always"
        self._window = math.inf if self._always else settings.audit.window
        self._share = settings.audit.share
        self.wants_readings = self._always
        """Whether its connection should be subscribed to the sensors."""
        self.audits = 0
        self.main_topics: frozenset[str] = frozenset()
        self.heard = self.heard_on_main_topics = 0
        """While it hears everything; their ratio is how much more traffic that is."""
        room = int(np.clip(_BACKLOG_BYTES / (16 * model.n**2 + 2000), 32, 10_000))
        self._offered: deque[Step] = deque(maxlen=room)
        self._main: deque[Step] = deque(maxlen=room)
        self._next_audit: float | None = None
        self._listening = self._joined_midstream = False
        self._listening_since: int | None = None
        self._end: float | None = None

    def offer(self, step: Step) -> bool:
        """Take a step of the main filter, from any thread. Returns whether `advance` has use for it."""
        if self._next_audit is None:
            self._next_audit = step.step + _FIRST_AUDIT
        if wanted := self.wants_readings or self._listening or step.step >= self._next_audit:
            self._offered.append(step)
        return wanted

    def set_subscribed(self, subscribed: bool) -> None:
        """Tell it that every subscription is acknowledged, or that the connection is gone."""
        if subscribed and self.wants_readings and not self._listening:
            self._listening, self._joined_midstream = True, self._next_audit is not None
        elif not subscribed and self._listening:
            self._rest()

    def deliver(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if not self._listening:
            return self.router.refuse(topic, Reason.UNWANTED)
        if self.wants_readings and not retained:
            self.heard += 1
            self.heard_on_main_topics += topic in self.main_topics
        return self.router.deliver(topic, payload, retained, now)

    @property
    def deadline(self) -> float:
        return self.engine.deadline if self._listening else math.inf

    def advance(self, now: float) -> list[Pair]:
        engine, main = self.engine, self._main
        while self._offered:
            main.append(self._offered.popleft())
        if not self._listening:
            self.wants_readings |= bool(main) and main[-1].step >= (self._next_audit or 0)
            main.clear()
            return []
        if main and (offset := main[-1].step - round(main[-1].t / engine.model.dt)) != engine.clock.offset:
            self._rest()
            self._listening, engine.clock.offset = True, offset

        engine.last_allowed = -math.inf
        engine.advance(now)
        if engine.next_step is None:
            return []
        if self._listening_since is None:
            self._listening_since = engine.next_step
        pairs: list[Pair] = []
        while self._line_up() and len(pairs) < _PAIRS_PER_CALL and (closed := engine.advance(now)):
            if closed[0].step == main[0].step:
                pairs.append(Pair(main.popleft(), closed[0], self.audits))
        if not self._always:
            self._end_audit(now)
        return pairs

    def _line_up(self) -> bool:
        """Let the engine close the main filter's next step and no other; False if there is none."""
        engine, main = self.engine, self._main
        assert engine.next_step is not None and self._listening_since is not None
        # A step that was under way when the subscriptions began is incomplete.
        first = max(engine.next_step, self._listening_since + self._joined_midstream)
        while main and main[0].step < first:
            main.popleft()
        if not main or (self._end is not None and main[0].step >= self._end):
            engine.last_allowed = -math.inf
            return False
        if self._end is None or main[0].step > engine.next_step:
            engine.begin(main[0].step, main[0].before)
        if self._end is None:
            self._end = main[0].step + self._window
            self.audits += 1
        engine.last_allowed = main[0].step
        return True

    def _end_audit(self, now: float) -> None:
        engine = self.engine
        assert engine.next_step is not None and self._listening_since is not None
        if self._end is None:
            return
        present = engine.clock.present(now) / engine.model.dt + engine.clock.offset
        finished = engine.next_step >= self._end or (bool(self._main) and self._main[0].step >= self._end)
        if self.wants_readings and (finished or present > self._end + 1):
            # The pause follows from the steps really listened to, so the share holds at any speed.
            listened = max(present - self._listening_since, self._window)
            self._next_audit = self._listening_since + listened / self._share
            self.wants_readings = False
        if finished:
            self._rest()

    def _rest(self) -> None:
        self.engine.pause()
        self._listening, self._listening_since, self._end = False, None, None
