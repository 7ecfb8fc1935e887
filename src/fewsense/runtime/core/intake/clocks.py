"""The two ways to tell which step it is. Neither reads a clock: `now` is always passed in.

A reading whose step is at most `horizon` is simply filed. Any other goes to `admit`, which may accept it,
refuse it, or hold it until other readings show whether time has really moved.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from fewsense.readings.within_step import step_of
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.intake.delays import Delays
from fewsense.runtime.event import Event

# Longer gaps are crossed in one leap, with no estimate for each step.
LONGEST_CATCH_UP = 1000
_MOST_HELD = 20_000
# How long a complete step lingers for sensors that are not waited for.
_LINGER_SECONDS = 0.02
# Until delays have been seen, a fast plant's steps wait no longer than this many steps.
_FIRST_WAIT_STEPS = 5


@dataclass(slots=True)
class Reading:
    step: int
    sensor: int
    value: float
    stamp: float
    arrival: float


class Ruling(NamedTuple):
    accepted: list[Reading]
    refused: list[Reading]


@dataclass(slots=True)
class Progress:
    """How far a step's readings have come in."""

    first_arrival: float
    last_arrival: float
    complete: bool
    """Every sensor that is due has reported."""
    everyone: bool
    """So has every other."""
    open_until: float
    """How far past the step's time, in steps, more readings may yet be taken. −∞ if none will."""
    lingers: bool = False
    """Sensors that are not waited for are likely to be right behind."""


class Clock(ABC):
    runs_through_silence: bool
    """Whether steps close while nothing arrives. If not, an empty step is a gap that has already ended."""

    def __init__(self, dt: float, max_wait: float) -> None:
        self.dt, self.max_wait = dt, max_wait
        self.offset = 0
        """Added to round(t / dt), so that step numbers keep rising after the gateway's clock is set back."""
        self.phase = 0.0
        """Seconds past the multiples of dt at which steps fall."""
        self.first: int | None = None
        self.woke_at = -math.inf
        """When it was last found to have leapt ahead, or been suspended."""
        self.horizon: float = -math.inf
        self.held: list[Reading] = []
        self.patience_ends = math.inf
        """When `lose_patience` is due."""

    def time_of(self, step: int) -> float:
        return (step - self.offset) * self.dt + self.phase

    def position_of(self, stamp: float) -> float:
        return (stamp - self.phase) / self.dt + self.offset

    def watch(
        self, now: float, next_step: int | None, opened: Collection[int], resuming: bool
    ) -> Event | None:
        """Note the time, and tell if it has leapt. No step that is closed or `opened` comes round again."""
        return None

    def note_delay(self, seconds: float) -> None:  # noqa: B027 - only the wall clock can tell a delay
        """Learn how long after it was taken a step's last reading came."""

    def lose_patience(self) -> Ruling:
        return Ruling([], [])

    def release(self) -> list[Reading]:
        """Give up the readings that are held."""
        return []

    @abstractmethod
    def arrival_stamp(self, now: float) -> float | None:
        """The stamp for a reading that has none; None if there is no telling."""

    @abstractmethod
    def present(self, now: float) -> float:
        """The stamp that a reading taken now should carry."""

    @abstractmethod
    def may_take(self, reading: Reading) -> bool:
        """Whether a reading beyond the horizon is near enough to be only early."""

    @abstractmethod
    def admit(self, reading: Reading, live_sensors: int) -> Ruling: ...

    @abstractmethod
    def due(self, step: int, progress: Progress) -> float:
        """When to close a step that has readings."""

    @abstractmethod
    def due_empty(self, step: int, *, held_up: bool) -> float:
        """When to close a step that has none. `held_up`: some were due, and none has come since either."""

    @abstractmethod
    def leap_target(self, step: int, now: float, opened: Collection[int]) -> int:
        """The step to leap to from `step`, were the gap too long to publish. `opened` have readings."""

    @abstractmethod
    def steps_to_hear(self, step: int | None, now: float, lead: float) -> tuple[float, float, float]:
        """The first and last step whose readings to be subscribed for, and when that next changes by itself.

        `step` is the next to close, and `lead` the seconds that a subscription takes to start.
        """


def new_clock(dt: float, settings: Settings) -> Clock:
    wait = settings.wait_seconds(dt)
    if settings.clock == "data":
        return DataClock(dt, wait, settings.lateness)
    return WallClock(dt, wait, settings.lateness, adapts=settings.max_wait is None)


class WallClock(Clock):
    """A step's readings are taken up to half a step after its time, and then take their delay to come."""

    runs_through_silence = True

    def __init__(self, dt: float, max_wait: float, lateness: int = 0, *, adapts: bool = False) -> None:
        super().__init__(dt, max_wait)
        self.tolerance = max(3 * dt, 1.0)
        self._set_back, self._leapt = max(2 * dt, 0.1), max(5 * dt, 5.0)
        """Seconds between two looks at the time that show a step of the clock."""
        self._last: float | None = None
        self._adapts = adapts
        at_first = min(max(0.0, max_wait - dt / 2), _FIRST_WAIT_STEPS * dt)
        self._delays = Delays(dt, at_first, max(max_wait, lateness * dt))

    def step_at(self, now: float) -> int:
        return step_of((now - self.phase) / self.dt) + self.offset

    def watch(
        self, now: float, next_step: int | None, opened: Collection[int], resuming: bool
    ) -> Event | None:
        moved = 0.0 if self._last is None else now - self._last
        self._last = now
        news = None
        if next_step is None:
            pass
        elif resuming and self.time_of(next_step - 2) > now + self.tolerance:
            self.offset += next_step - self.step_at(now)
            news = "is behind the checkpoint; step numbers keep rising"
        elif moved < -self._set_back:
            self.offset += max(opened, default=next_step - 1) + 1 - self.step_at(now)
            news = f"went back {-moved:,.1f} s; step numbers keep rising"
        elif moved > self._leapt:
            self.woke_at = now
            news = f"leapt {moved:,.1f} s ahead, or it was suspended"
        if self.first is None:
            self.first = self.step_at(now)
        self.horizon = self.step_at(now) + 2
        return None if news is None else Event("clock_step", f"The gateway's clock {news}.")

    def note_delay(self, seconds: float) -> None:
        self._delays.add(seconds)

    def arrival_stamp(self, now: float) -> float:
        return now

    def present(self, now: float) -> float:
        return now

    def may_take(self, reading: Reading) -> bool:
        return reading.stamp - reading.arrival <= self.tolerance

    def admit(self, reading: Reading, live_sensors: int) -> Ruling:
        return Ruling([reading], []) if self.may_take(reading) else Ruling([], [reading])

    def due(self, step: int, progress: Progress) -> float:
        t, half, delay = self.time_of(step), self.dt / 2, self._delays.allowance
        due = math.inf
        if progress.complete:
            due = t + progress.open_until * self.dt + delay * (progress.open_until > 0)
            if progress.lingers:
                due = max(due, progress.last_arrival + min(_LINGER_SECONDS, half / 2))
            if due <= t:
                return due
        if self._adapts:
            return min(due, max(t + half + delay, progress.first_arrival + min(delay, half)))
        return min(due, min(max(progress.first_arrival, t), t + half) + self.max_wait)

    def due_empty(self, step: int, *, held_up: bool) -> float:
        wait = self.dt / 2 + self._delays.allowance * self._adapts
        if (held_up or not self._adapts) and self.max_wait > wait:
            wait = self.max_wait
        return self.time_of(step) + wait

    def leap_target(self, step: int, now: float, opened: Collection[int]) -> int:
        return self.step_at(now - self.max_wait)

    def steps_to_hear(self, step: int | None, now: float, lead: float) -> tuple[float, float, float]:
        trail = self.dt / 10
        first, last = self.step_at(now - trail), self.step_at(now + lead)
        changes_at = min(self.time_of(first) + trail, self.time_of(last) - lead) + 0.501 * self.dt
        return min(first, first if step is None else step), last, changes_at


class DataClock(Clock):
    """Time is what the stamps say. One reading can move it a single step; a leap needs agreement."""

    runs_through_silence = False

    def __init__(self, dt: float, max_wait: float, window: int) -> None:
        super().__init__(dt, max_wait)
        self._window = max(window, 10)
        self._reached: deque[tuple[int, float]] = deque()
        self._sensors_at: dict[int, set[int]] = {}
        self._held_sensors: set[int] = set()
        self._alone = False

    def arrival_stamp(self, now: float) -> None:
        return None

    def present(self, now: float) -> float:
        return math.nan if self.first is None else self.time_of(int(self.horizon))

    def may_take(self, reading: Reading) -> bool:
        return reading.step - self.horizon <= self._window

    def admit(self, reading: Reading, live_sensors: int) -> Ruling:
        if reading.step == self.horizon + 1:
            return self._tick(reading)
        self._hold(reading, reading.arrival)
        self._alone = live_sensors <= 1
        if len(self._near(reading.step)) > 1 if self._alone else self._most_agree(reading.step, live_sensors):
            return self._leap(reading.step)
        return self.lose_patience() if len(self.held) >= _MOST_HELD else Ruling([], [])

    def lose_patience(self) -> Ruling:
        """Nothing else has moved time for `max_wait`, so settle for less agreement."""
        self.patience_ends = math.inf
        for step in sorted(self._sensors_at):
            close = step - self.horizon <= self._window or (self._alone and self.first is None)
            if (
                close
                or len(self._near(step)) >= 3
                or (self.first is None and len(self._sensors_at[step]) > 1)
            ):
                return self._leap(step)
        return Ruling([], self.release() if len(self.held) >= _MOST_HELD else [])

    def release(self) -> list[Reading]:
        held, self.held, self.patience_ends = self.held, [], math.inf
        self._sensors_at, self._held_sensors = {}, set()
        return held

    def due(self, step: int, progress: Progress) -> float:
        deadline = self.due_empty(step, held_up=False)
        if not progress.complete:
            return deadline
        if step < self.horizon or (progress.everyone and progress.open_until < 0 and not progress.lingers):
            return -math.inf
        # Only a later stamp can show that a fast sensor has finished the step.
        if progress.open_until >= 0.5:
            return max(deadline, progress.last_arrival + self.max_wait)
        return min(deadline, progress.last_arrival + _LINGER_SECONDS)

    def due_empty(self, step: int, *, held_up: bool) -> float:
        reached = self._reached
        while reached and reached[0][0] < step:
            reached.popleft()
        return reached[0][1] + self.max_wait if reached else math.inf

    def leap_target(self, step: int, now: float, opened: Collection[int]) -> int:
        if self.due_empty(step, held_up=False) > now:
            return step
        return min([self._reached[0][0], *opened])

    def steps_to_hear(self, step: int | None, now: float, lead: float) -> tuple[float, float, float]:
        """A publisher may send the next step the moment it sees an estimate, so this keeps one in hand."""
        if step is None:
            return -math.inf, math.inf, math.inf
        return step, max(step, self.horizon + 1) + 1, math.inf

    def _hold(self, reading: Reading, since: float) -> None:
        self.held.append(reading)
        self._sensors_at.setdefault(reading.step, set()).add(reading.sensor)
        self._held_sensors.add(reading.sensor)
        self.patience_ends = min(self.patience_ends, since + self.max_wait)

    def _most_agree(self, step: int, sensors: int) -> bool:
        # The quick test first, or the time would grow as the square of the site.
        if 2 * len(self._held_sensors) <= sensors:
            return False
        return 2 * len(set().union(*(self._sensors_at[near] for near in self._near(step)))) > sensors

    def _near(self, step: int) -> list[int]:
        span = range(step - self._window, step + self._window + 1)
        if len(self._sensors_at) < len(span):
            return [held for held in self._sensors_at if held in span]
        return [held for held in span if held in self._sensors_at]

    def _chain_start(self, step: int) -> int:
        while (earlier := min(self._near(step))) < step:
            step = earlier
        return step

    def _tick(self, reading: Reading) -> Ruling:
        """Time moves on as usual, which shows that whatever is held far ahead was wrong."""
        ruling = Ruling([], [])
        self._accept(reading, ruling)
        for held in self.release():
            if held.step <= self.horizon:
                ruling.accepted.append(held)
            elif self.may_take(held):
                self._hold(held, reading.arrival)
            else:
                ruling.refused.append(held)
        return ruling

    def _leap(self, step: int) -> Ruling:
        """Accept what is held up to `step`, and the unbroken run of steps after it."""
        ruling = Ruling([], [])
        if self.first is None:
            self.first = self._chain_start(step)
        for held in sorted(self.release(), key=lambda held: held.step):
            if held.step <= max(step, self.horizon + 1):
                self._accept(held, ruling)
            else:
                self._hold(held, held.arrival)
        return ruling

    def _accept(self, reading: Reading, ruling: Ruling) -> None:
        if reading.step > self.horizon:
            self.horizon = reading.step
            self._reached.append((reading.step, reading.arrival))
        ruling.accepted.append(reading)
