"""The filter that hears every sensor, always or in audits. Like the engine, it does no I/O.

It follows the main filter's steps and never runs ahead of them. Each spell of listening starts from the main
filter's belief, so the gap between the two has the covariance P_main − P_shadow from the first step on.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fewsense.readings.reasons import Reason
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.intake.sensor_status import Cause
from fewsense.runtime.core.step import Step
from fewsense.runtime.routing.router import Router

_FIRST_AUDIT = 20
# A suspicion calls an audit at once, and keeps it going for up to this many windows. While suspicions come to
# nothing, the pause before the next such audit doubles.
_WINDOWS_ON_SUSPICION = 4
_SHORTEST_PAUSE, _LONGEST_PAUSE = 20, 1000
_PAIRS_PER_CALL = 16
_AHEAD = 3
_BACKLOG_BYTES = 128e6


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


class _Backlog:
    """Main steps that the shadow has yet to reach, bounded in bytes.

    The main loop may `put` while the shadow takes: a deque's ends are atomic, and each count has one writer.
    """

    def __init__(self, states: int) -> None:
        self.newest: Step | None = None
        self._states = states
        self._steps: deque[tuple[Step, int]] = deque()
        self._put_bytes = self._taken_bytes = 0
        self._head: Step | None = None

    def put(self, step: Step) -> None:
        size = 1500 + 8 * self._states + 17 * len(step.sensors)
        if self.newest is None or step.estimate.spread is not self.newest.estimate.spread:
            size += 16 * self._states**2  # steps share their covariance once it is steady
        self._steps.append((step, size))
        self._put_bytes += size
        self.newest = step
        with suppress(IndexError):
            while self._put_bytes - self._taken_bytes > _BACKLOG_BYTES and len(self._steps) > 1:
                self._put_bytes -= self._steps.popleft()[1]

    def first_from(self, number: float) -> Step | None:
        """The oldest step with at least this number. Older ones are forgotten."""
        while self._head is None or self._head.step < number:
            try:
                self._head, size = self._steps.popleft()
            except IndexError:
                self._head = None
                break
            self._taken_bytes += size
        return self._head


class Shadow:
    def __init__(self, routes: Routes) -> None:
        model, settings = routes.model, routes.settings
        self.engine = Engine(model, None, settings)
        self.engine.last_allowed = -math.inf
        # It hears too little of each device to learn its dead band, and has many others to go by.
        for hold in self.engine.health.holds.values():
            hold.cautious = True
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
        self._main = _Backlog(model.n)
        self._latest: int | None = None
        self._asked_at = 0
        self._cost = 0.0
        """For how many steps the last audit kept messages coming."""
        self._listening = self._joined_midstream = False
        self._listening_since: int | None = None
        self._end: float | None = None
        self._began, self._begin_again_at = 0, math.inf
        self._suspect = self._on_suspicion = False
        self._next_on_suspicion, self._pause = -math.inf, _SHORTEST_PAUSE
        self._main_lag = 0.0

    @property
    def lost(self) -> dict[int, Cause]:
        """A copy, which any thread may take."""
        return self.engine.health.lost.copy()

    def offer(self, step: Step) -> bool:
        """Take a step of the main filter, from any thread. Returns whether `advance` has use for it."""
        if self._latest is None:
            self._asked_at = step.step + _FIRST_AUDIT
        self._latest, self._suspect = step.step, step.suspect
        if wanted := self.wants_readings or self._listening or self._audit_due():
            self._main.put(step)
        return wanted

    def _audit_due(self) -> bool:
        """The pause follows from what the last audit really cost, so the share holds at any speed."""
        if (latest := self._latest) is None:
            return False
        called = self._suspect and latest >= self._next_on_suspicion
        return called or latest >= self._asked_at + self._cost / self._share

    def set_subscribed(self, subscribed: bool) -> None:
        """Tell it that every subscription is acknowledged, or that the connection is gone."""
        if subscribed and self.wants_readings and not self._listening:
            self._listening, self._joined_midstream = True, self._latest is not None
        elif not subscribed and self._listening:
            self._rest()

    def deliver(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if retained and self.wants_readings:  # these come right behind the acknowledgement
            return self.router.deliver(topic, payload, retained, now)
        if not (self.wants_readings or self._on_suspicion):  # the unsubscription is still on its way
            self._cost = max(self._cost, (self._latest or 0) - self._asked_at)
        if not self._listening:
            return self.router.refuse(topic, Reason.UNWANTED)
        if self.wants_readings:
            self.heard += 1
            self.heard_on_main_topics += topic in self.main_topics
        return self.router.deliver(topic, payload, retained, now)

    @property
    def deadline(self) -> float:
        return self.engine.deadline if self._listening else math.inf

    def advance(self, now: float) -> list[Pair]:
        engine, newest = self.engine, self._main.newest
        if not self._listening:
            if not self.wants_readings and self._audit_due():
                self.wants_readings, self._asked_at = True, self._latest or 0
                self._on_suspicion = self._suspect
                forget_repeats(self.router)
            self._main.first_from(math.inf)
            return []
        if newest and (offset := newest.step - round(newest.t / engine.model.dt)) != engine.clock.offset:
            self._rest()
            self._listening, engine.clock.offset = True, offset

        engine.last_allowed = -math.inf
        engine.advance(now)
        if engine.next_step is None:
            return []
        if self._listening_since is None:
            self._listening_since = engine.next_step
        pairs: list[Pair] = []
        while (main := self._line_up()) and len(pairs) < _PAIRS_PER_CALL and (closed := engine.advance(now)):
            if closed[0].step == main.step:
                pairs.append(Pair(main, closed[0], self.audits))
        if not self._always:
            self._end_audit(now)
        return pairs

    def _line_up(self) -> Step | None:
        """Let the engine close the main filter's next step, which is returned, and no other."""
        engine = self.engine
        assert engine.next_step is not None and self._listening_since is not None
        # A step that was under way when the subscriptions began is incomplete.
        first = max(engine.next_step, self._listening_since + self._joined_midstream)
        main = self._main.first_from(first)
        if main is None or (self._end is not None and main.step >= self._end):
            engine.last_allowed = -math.inf
            return None
        if self._end is None or main.step > engine.next_step or main.step >= self._begin_again_at:
            engine.begin(main.step, main.before)
            self._begin_again_at = math.inf
        if self._end is None:
            self._began, self._end = main.step, main.step + self._window
            self.audits += 1
        if self._suspect and self.wants_readings and not self._always:
            longest = self._began + _WINDOWS_ON_SUSPICION * self._window
            self._end, self._on_suspicion = max(self._end, min(main.step + 1 + _AHEAD, longest)), True
        if engine.clock.runs_through_silence:
            self._main_lag = main.ready_at - main.t
            engine.clock.note_delay(self._main_lag - engine.model.dt / 2)
        if engine.settings.gate != 0 and main.faulty != engine.excluded:
            known = engine.excluded
            for sensor in main.faulty - known:
                engine.exclude(sensor, np.zeros(engine.model.n))
            if not (main.faulty - known).isdisjoint(main.sensors.tolist()):
                # Its own belief began from one that the sensor had pulled off. The main filter's is rid of
                # it.
                self._begin_again_at = main.step + 1
            engine.excluded = main.faulty
        engine.last_allowed = main.step
        return main

    def _end_audit(self, now: float) -> None:
        engine = self.engine
        assert engine.next_step is not None
        if self._end is None:
            return
        present = (engine.clock.present(now) - max(self._main_lag, 0)) / engine.model.dt + engine.clock.offset
        waiting = self._main.first_from(engine.next_step)
        finished = (waiting.step if waiting else engine.next_step) >= self._end
        if self.wants_readings and (finished or present > self._end + 1):
            self._cost = max(present - self._asked_at, self._window)
            self.wants_readings = False
            if self._on_suspicion:
                calm = present > self._next_on_suspicion + _LONGEST_PAUSE
                self._pause = _SHORTEST_PAUSE if calm else min(2 * self._pause, _LONGEST_PAUSE)
                self._cost, self._next_on_suspicion = self._window, present + self._pause
        if finished:
            self._rest()

    def _rest(self) -> None:
        self.engine.pause()
        self._listening, self._listening_since, self._end = False, None, None


def forget_repeats(router: Router) -> None:
    """After a gap nothing is held, so each sensor's next value is news even if it repeats the last."""
    for channels in router.channels.values():
        for channel in channels:
            channel.forget()
