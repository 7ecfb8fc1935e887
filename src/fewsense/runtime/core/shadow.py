"""The filter that hears every sensor, always or in audits. Like the engine, it does no I/O.

It follows the main filter's steps and never runs ahead of them. Each spell of listening starts from the main
filter's belief, so the gap between the two has the covariance P_main − P_shadow from the first step on.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace

from fewsense.readings.reasons import Reason
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.core.step import Pair, Step
from fewsense.runtime.core.verdict.vitals import Vitals
from fewsense.runtime.routing.router import Router

_FIRST_AUDIT = 20
# While the main filter is in doubt, the pause between audits is this share of how long the doubt has lasted.
# So trust returns soon after its cause has ended, and a model that stays wrong costs no more than usual.
_PAUSE_IN_DOUBT = 0.05
# A step without doubt makes up for this many with it.
_DOUBT_FORGOTTEN = 0.2
_PAIRS_PER_CALL = 16
_AHEAD = 3
_BACKLOG_BYTES = 128e6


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
        self.engine.last_allowed, self.engine.follows_phase = -math.inf, False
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
        self._suspect = self._extended = False
        self._steps_in_doubt, self._ended_at = 0.0, -math.inf
        self._steps_heard = 0
        """The main filter's steps with readings since it subscribed. An outage or a leap has none."""
        self._main_lag = 0.0

    @property
    def lost(self) -> dict[int, str]:
        """Any thread may read it."""
        return self.engine.standings.lost

    def described(self, vitals: Vitals, *, online: bool) -> Vitals:
        auditing, audits = self.wants_readings, self.audits
        return replace(vitals, shadow_online=online, auditing=auditing, audits=audits, shadow_lost=self.lost)

    def offer(self, step: Step) -> bool:
        """Take a step of the main filter, from any thread. Returns whether `advance` has use for it."""
        if self._latest is None:
            self._asked_at = step.step + _FIRST_AUDIT
        self._latest, self._suspect = step.step, step.suspect
        self._steps_heard += bool(step.estimate.used)
        self._steps_in_doubt = max(0.0, self._steps_in_doubt + (1 if step.suspect else -_DOUBT_FORGOTTEN))
        if wanted := self.wants_readings or self._listening or self._audit_due():
            self._main.put(step)
        return wanted

    def _audit_due(self) -> bool:
        """The pause follows from what the last audit really cost, so the share holds at any speed."""
        if (latest := self._latest) is None:
            return False
        called = self._suspect and latest >= self._ended_at + _PAUSE_IN_DOUBT * self._steps_in_doubt
        return called or latest >= self._asked_at + self._cost / self._share

    def set_subscribed(self, subscribed: bool) -> None:
        """Tell it that every subscription is acknowledged, or that the connection is gone."""
        if subscribed and self.wants_readings and not self._listening:
            self._listening, self._joined_midstream = True, self._latest is not None
            self._steps_heard = 0
        elif not subscribed and self._listening:
            self._rest()

    def deliver(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if retained and self.wants_readings:  # these come right behind the acknowledgement
            return self.router.deliver(topic, payload, retained, now)
        if not (self.wants_readings or self._extended):  # the unsubscription is still on its way
            self._cost = max(self._cost, self._steps_heard)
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
                self._extended = False
                self.router.forget_repeats()
            self._main.first_from(math.inf)
            return []
        dt = engine.model.dt
        if newest and abs(engine.clock.time_of(newest.step) - newest.t) > dt / 100:
            if engine.next_step is not None:
                self._rest()
            self._listening, engine.clock.offset = True, newest.step - round(newest.t / dt)
            engine.clock.phase = newest.t - round(newest.t / dt) * dt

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
        if self._end is None or main.step > engine.next_step:
            engine.begin(main.step, main.before)
        if self._end is None:
            self._end = main.step + self._window
            self.audits += 1
        if self._suspect and self.wants_readings and _PAUSE_IN_DOUBT * self._steps_in_doubt < self._window:
            self._end, self._extended = max(self._end, main.step + 1 + _AHEAD), True
        engine.follow(main.source or engine.model, main.widths)
        if engine.clock.runs_through_silence:
            self._main_lag = main.ready_at - main.t
            engine.clock.note_delay(self._main_lag - engine.model.dt / 2)
        if engine.settings.gate != 0 and main.faulty != engine.excluded:
            for sensor in main.faulty - engine.excluded:
                engine.exclude(sensor)
            engine.excluded = main.faulty
        engine.last_allowed = main.step
        return main

    def _end_audit(self, now: float) -> None:
        engine = self.engine
        assert engine.next_step is not None
        if self._end is None:
            return
        present = engine.clock.position_of(engine.clock.present(now) - max(self._main_lag, 0))
        waiting = self._main.first_from(engine.next_step)
        finished = (waiting.step if waiting else engine.next_step) >= self._end
        if self.wants_readings and (finished or present > self._end + 1):
            self.wants_readings, self._ended_at = False, self._end
            if self._extended:
                self._asked_at, self._cost = int(self._end - self._window), self._window
            else:
                self._cost = max(min(present - self._asked_at, self._steps_heard + _AHEAD), self._window)
        if finished:
            self._rest()

    def _rest(self) -> None:
        clock = self.engine.clock
        self.engine.pause()
        self.engine.clock.offset, self.engine.clock.phase = clock.offset, clock.phase
        self._listening, self._listening_since, self._end = False, None, None
