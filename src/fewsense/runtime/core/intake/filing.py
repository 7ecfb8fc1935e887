"""The engine's way in: each reading is filed under its step, or counted in the ledger under a reason."""

import math
from collections.abc import Mapping

from fewsense.models.model import Model
from fewsense.readings.backlog import Backlog
from fewsense.readings.payloads.stamps import Historical
from fewsense.readings.reasons import Reason
from fewsense.readings.within_step import step_of
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.filter.timeline import Timeline
from fewsense.runtime.core.intake.clocks import Reading, Ruling, new_clock
from fewsense.runtime.core.intake.drops import Drops
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.intake.held_values import HeldValues
from fewsense.runtime.core.intake.input_schedule import InputSchedule
from fewsense.runtime.core.intake.late_readings import LateReadings
from fewsense.runtime.core.intake.open_steps import OpenSteps
from fewsense.runtime.core.intake.rotation import Rotation
from fewsense.runtime.core.intake.shared_phase import SharedPhase
from fewsense.runtime.core.ledger import Ledger
from fewsense.runtime.core.open_step import OpenStep
from fewsense.runtime.core.step import Belief
from fewsense.runtime.event import Event

# Squares of larger values would overflow.
LARGEST_VALUE = 1e100
_LARGEST_STEP = 2.0**53
# After a late reading, order is not relied on for this long.
_ORDERLY_STEPS = 100
_MOST_OPEN_STEPS = 10_000
_MOST_OPEN_READINGS = 500_000
# A lull is this many of the fastest sensor's periods with no unstamped reading, and at least these seconds.
_LULL_PERIODS, _SHORTEST_LULL = 1.5, 0.25
# Unstamped copies of one message arrive within this many seconds, or this share of a step.
_RESENT_WITHIN = 0.01


class Filing:
    def __init__(self, model: Model, weights: Mapping[int, float] | None, settings: Settings) -> None:
        """Listen to the sensors in `weights`, which maps their indices to Π's entries; None means all."""
        self.model, self.settings = model, settings
        self.events: list[Event] = []
        self.ledger = Ledger(model.m)
        self.drops = Drops(model, self.ledger, self.events)
        self.clock = new_clock(model.dt, settings)
        self.health = Health(model, settings, self.ledger, self.events, live=self.clock.runs_through_silence)
        self.roster = Roster(model, weights, settings)
        self.covered: set[int] = set()
        self.spares: tuple[int, ...] = ()
        """They stand in for the lost sensors in `covered`, once they have been heard."""
        self.excluded: frozenset[int] = frozenset()
        """Sensors whose readings are compared with the estimate, but not fused."""
        self.rotation = Rotation()
        self.last_allowed: float = math.inf
        """No later step is closed; this is how a shadow keeps behind its main filter."""
        self.next_step: int | None = None
        self.stirred = True
        """Whether a reading since the last `advance` may have brought the deadline nearer."""
        prior = Belief(self.roster.estimator.initial(), predicted=True)
        width = settings.gate_width(model.largest_move)
        self.timeline = Timeline(prior, settings.lateness, width, self.ledger, len(self.roster.members))
        self.timeline.on_jump = lambda: self._tell("jump", "The plant jumped; the filter is following it.")
        self.late = LateReadings(self.timeline, self.health, settings.lateness)
        self._open, self._held = OpenSteps(self.drops), HeldValues(self.health, self.ledger)
        self.drops.on_loss = self._held.lose_report
        self._backlog = Backlog[int, float](
            lambda sensor, _: self.drops.count(sensor, Reason.TOO_LATE), self.health.reports_on_change
        )
        self._last_unstamped, self._shared_phase = math.inf, SharedPhase()
        self._inputs = InputSchedule(self.timeline)
        self._valid = {
            sensor: valid
            for sensor, name in enumerate(model.sensors)
            # An angle is checked on its way here, before it is laid on the line.
            if (valid := settings.source(name).valid) and not model.facts.wraps[sensor].any()
        }
        self._blur = _RESENT_WITHIN * min(1.0, 1 / model.dt)
        self.inputs_taken = 0
        self._resume_from: int | None = None
        self._begun_at: float = -math.inf
        adapts = settings.max_wait is None and settings.clock == "wall"
        self._in_order_from = -math.inf if adapts else math.inf
        self._enrol()

    def reading(self, sensor: int, value: float, stamp: float | None, now: float) -> None:
        self.ledger.received[sensor] += 1
        clock = self.clock
        if not -LARGEST_VALUE < value < LARGEST_VALUE:
            return self.drops.count(sensor, Reason.NON_FINITE)
        if sensor in self._particular and not self._admit(sensor, value, stamp):
            return None
        if stamp is None:
            if (stamp := clock.arrival_stamp(now)) is None:
                return self.drops.count(sensor, Reason.UNSTAMPED)
            if self._may_have_waited(now):
                return self._backlog.add(sensor, value, now)
        position = (stamp - clock.phase) / clock.dt
        if not -_LARGEST_STEP < position < _LARGEST_STEP:
            return self.drops.count(sensor, Reason.BAD_TIME)
        nearest = step_of(position)
        step = nearest + clock.offset
        open_step = self._open.get(step)
        if open_step is not None and step <= clock.horizon and sensor not in (values := open_step.values):
            values[sensor] = value
            if not -self._negligible < position - nearest < self._negligible:
                open_step.offsets[sensor] = position - nearest
            open_step.last_arrival = now
            if len(values) >= len(self.health.awaited):
                self.stirred = True
            return None
        if open_step is not None and step <= clock.horizon and self.health.open_until >= 0.5:
            return self._file(Reading(step, sensor, value, stamp, now))  # a fast sensor brings no step nearer

        self.stirred = True
        self._watch(now)
        reading = Reading(nearest + clock.offset, sensor, value, stamp, now)
        if reading.step <= clock.horizon:
            return self._file(reading)
        if clock.may_take(reading):
            self._note_skew(reading, dropped=False)
        return self._obey(clock.admit(reading, len(self.health.awaited) or len(self.roster.members)))

    def readings(self, values: dict[int, float], stamp: float, now: float) -> None:
        """As `reading` for each of the sensors. It takes the dictionary apart."""
        self.reading(first := next(iter(values)), values.pop(first), stamp, now)
        if values and (taken := self._open_exactly_at(stamp)) and self._are_ordinary(values, taken):
            taken.values |= values
            taken.last_arrival = now
            self.stirred |= len(taken.values) >= len(self.health.awaited)
            received = self.ledger.received
            for sensor in values:
                received[sensor] += 1
        else:
            for sensor, value in values.items():
                self.reading(sensor, value, stamp, now)

    def retained(self, sensor: int, value: float, stamp: float | None, now: float) -> None:
        """A value that the broker kept is old news, unless its sensor reports on change and shows life."""
        clock = self.clock
        self.refuse(sensor, Reason.RETAINED)
        low, high = self._valid.get(sensor, (-LARGEST_VALUE, LARGEST_VALUE))
        if low <= value <= high and not isinstance(stamp, Historical):
            dated = stamp is not None and stamp <= clock.present(now)
            self._held.start_from(sensor, value, clock.position_of(stamp or 0.0) if dated else None)

    def alive(self, sensor: int, now: float) -> None:
        """A sign of life with no new value."""
        self._held.alive(sensor, self.clock.position_of(self.clock.present(now)))

    def available(self, sensor: int, now: float) -> None:
        """The device is said to be online, and will be said to be offline if it dies."""
        self._held.revive(sensor, vouched_for=True)
        self.alive(sensor, now)

    def unavailable(self, sensor: int, now: float) -> None:
        """The device is offline, or has no value."""
        self._held.end(sensor)

    def refuse(self, sensor: int, reason: Reason, detail: str = "") -> None:
        """Count a reading that never got as far as a value."""
        self.ledger.received[sensor] += 1
        self.drops.count(sensor, reason, detail)

    def refuse_input(self, index: int, reason: Reason, detail: str = "") -> None:
        self.drops.count_input(index, reason, detail)

    def input(self, index: int, value: float, stamp: float | None, now: float) -> None:
        """Set a control input from its stamp on, or from the next step. Inputs never move the clock."""
        if not -LARGEST_VALUE < value < LARGEST_VALUE:
            return self.drops.count_input(index, Reason.NON_FINITE)
        self._watch(now)
        clock = self.clock
        position = ((clock.present(now) if stamp is None else stamp) - clock.phase) / clock.dt
        known = -_LARGEST_STEP < position < _LARGEST_STEP
        step = step_of(position) + clock.offset if known else -int(_LARGEST_STEP)
        if stamp is None and self.next_step is not None:
            step = max(step, self.next_step)
        if reason := self._inputs.put(index, value, step, self.next_step, clock.horizon):
            self.drops.count_input(index, reason)
        self.inputs_taken += not reason
        return None

    @property
    def members(self) -> list[int]:
        return self.roster.members

    @property
    def lacking(self) -> int:
        """The readings that the step under way still waits for, if those so far came at its own time."""
        taken = self._open.get(self.next_step or 0)
        return 0 if taken is None or taken.offsets else len(self.health.awaited) - len(taken.values)

    def waiting(self) -> int:
        """Readings that are neither fused nor dropped yet."""
        kept_back = len(self.clock.held) + len(self._backlog) + self.timeline.pending
        return sum(step.count for step in self._open.values()) + kept_back

    def unheard(self) -> list[int]:
        """The members that have yet to give a usable reading."""
        return [s for s in self.health.unheard if not self._open.has_heard(s)]

    # The rest is private

    def _tell(self, kind: str, message: str) -> None:
        self.events.append(Event(kind, message))

    def _enrol(self, excused_until: float = -math.inf) -> None:
        self.health.enrol(self.roster.members, excused_until)
        self._particular = self._valid.keys() | self.health.holds.keys()
        self._negligible = self.roster.negligible_offset
        self._most_open = max(16, min(_MOST_OPEN_STEPS, _MOST_OPEN_READINGS // len(self.roster.members)))

    def _offset(self, offset: float) -> float:
        return offset if abs(offset) >= self._negligible else 0.0

    def _open_exactly_at(self, stamp: float) -> OpenStep | None:
        position = (stamp - self.clock.phase) / self.clock.dt
        if not -_LARGEST_STEP < position < _LARGEST_STEP or self._offset(position - round(position)):
            return None
        step = round(position) + self.clock.offset
        return self._open.get(step) if step <= self.clock.horizon else None

    def _are_ordinary(self, values: dict[int, float], taken: OpenStep) -> bool:
        new = taken.values.keys().isdisjoint(values.keys()) and self._particular.isdisjoint(values.keys())
        return new and sum(map(abs, values.values())) < LARGEST_VALUE

    def _admit(self, sensor: int, value: float, stamp: float | None = None) -> bool:
        low, high = self._valid.get(sensor, (value, value))
        if not (valid := low <= value <= high):
            self.drops.count(sensor, Reason.OUT_OF_RANGE, f"{value:g} is outside [{low:g}, {high:g}]")
        elif not isinstance(stamp, Historical):
            self._held.revive(sensor)
        return valid

    def _watch(self, now: float) -> None:
        if self.next_step is None:
            event = self.clock.watch(now, self._resume_from, (), resuming=True)
            if self.clock.first is not None:
                self._start()
        else:
            event = self.clock.watch(now, self.next_step, self._open, resuming=False)
        if event:
            self.events.append(event)
            if self.clock.woke_at == now:
                self.health.paused_until = self.clock.position_of(now)
                self.health.resynchronise()
                if self._last_unstamped < now:
                    self._backlog.begin(now, self.clock.dt, paused=True)

    def _may_have_waited(self, now: float) -> bool:
        """Of an unstamped reading that has just come."""
        lull, dt = now - self._last_unstamped, self.clock.dt
        if now >= self._backlog.ends:
            self._release_backlog()
        if lull > max(_LULL_PERIODS * dt, _SHORTEST_LULL):
            self._watch(now)
            if lull > _LULL_PERIODS * dt * self.health.fastest_period:
                self._backlog.begin(now, dt)
                self.stirred = True
        self._last_unstamped, self._shared_phase.stamped = now, False
        return self._backlog.ends < math.inf

    def _release_backlog(self) -> None:
        for sensor, value, arrival in self._backlog.release():
            self._file(Reading(step_of(self.clock.position_of(arrival)), sensor, value, arrival, arrival))

    def _move_steps(self, by: float) -> None:
        """From now on steps fall `by` steps later. Readings that are waiting are filed again."""
        clock = self.clock
        waiting = [
            (sensor, value, clock.time_of(number) + offset * clock.dt, step.last_arrival)
            for number, step in self._open.items()
            for sensor in step.values
            for offset, value, _ in step.readings_of(sensor).entries
        ]
        self._open.clear()
        clock.phase += by * clock.dt
        if abs(clock.phase) > 0.75 * clock.dt:
            clock.phase -= math.copysign(clock.dt, clock.phase)
        self.health.resynchronise()
        for sensor, value, stamp, arrival in waiting:
            self._file(Reading(step_of(clock.position_of(stamp)), sensor, value, stamp, arrival))
        message = (
            f"The sensors report together, so steps now fall {clock.phase:+,.3g} s from the multiples of dt."
        )
        self.events.append(Event("phase", message, warning=False))

    def _start(self) -> None:
        first, resume_from = self.clock.first, self._resume_from
        assert first is not None
        self.next_step, self._resume_from = first if resume_from is None else resume_from, None
        if resume_from is not None and first > resume_from:
            self._predict_to(first)
        self._discard_before(self.next_step, Reason.TOO_LATE)

    def _obey(self, ruling: Ruling) -> None:
        if self.next_step is None and self.clock.first is not None:
            self._start()
        for reading in ruling.accepted:
            self._file(reading)
        for reading in ruling.refused:
            self.drops.count(reading.sensor, Reason.FUTURE)
            self._note_skew(reading, dropped=True)

    def _file(self, reading: Reading) -> None:
        step, arrival, clock = reading.step, reading.arrival, self.clock
        assert self.next_step is not None
        position = (reading.stamp - clock.phase) / clock.dt
        offset = self._offset(position - step_of(position))
        blur = self._blur if reading.stamp == arrival else 0.0
        if step < self.next_step:
            if not (self.timeline.untouched and self.next_step - step <= self.settings.lateness):
                return self._file_late(reading, self.next_step - step, offset, blur)
            self.next_step = step
        if (open_step := self._open.get(step)) is None:
            open_step = self._open[step] = OpenStep(arrival, arrival)
        if not open_step.add(reading.sensor, reading.value, offset, blur):
            return self.drops.count(reading.sensor, Reason.DUPLICATE)
        if arrival > open_step.last_arrival:
            open_step.last_arrival = arrival
        if len(self._open) > 2 * self._most_open:  # only when closing is held up
            self._discard_before(min(self._open) + self._most_open // 2, Reason.SHED)
        return None

    def _file_late(self, reading: Reading, age: int, offset: float, blur: float) -> None:
        reason = self.late.file(reading, age, offset, blur, self.rotation)
        if reason is None:
            self._in_order_from = max(self._in_order_from, reading.step + age + _ORDERLY_STEPS)
        old = reason is Reason.TOO_LATE and not isinstance(reading.stamp, Historical)
        if old and (delay := reading.arrival - reading.stamp) < self.clock.max_wait:
            self.clock.note_delay(delay)  # on a fast plant, an ordinary delay can exceed the whole window
        if old and self._held.take_old(reading.sensor, reading.value, reading.step + offset):
            self.ledger.fused[reading.sensor] += 1
            return self.alive(reading.sensor, reading.arrival)
        if reason is Reason.TOO_LATE and 0 < self._begun_at - reading.step <= _MOST_OPEN_STEPS:
            reason = Reason.UNWANTED
        if reason:
            self.drops.count(reading.sensor, reason)
        if reason in (None, Reason.TOO_LATE):
            self._note_skew(reading, dropped=reason is not None)
        return None

    def _note_skew(self, reading: Reading, *, dropped: bool) -> None:
        self.drops.off_time(
            reading.sensor, reading.stamp - self.clock.present(reading.arrival), dropped=dropped
        )

    def _turn(self, step: int) -> frozenset[int]:
        """The step's rotating sensors, less any that stand in as spares."""
        turn = self.rotation.at(step - self.clock.offset)
        return turn.difference(self.spares) if turn and self.spares else turn

    def _predict_to(self, target: int) -> None:
        assert self.next_step is not None
        belief = self.timeline.belief
        steps = target - self.next_step + (not belief.predicted)
        estimate = self.roster.at(belief.u).estimator.skip(belief.estimate, steps, belief.u)
        self.timeline.restart(Belief(estimate, True, belief.u))
        self._discard_before(target, Reason.SHED)
        self.health.resynchronise()
        self.next_step = target

    def _discard_before(self, step: float, reason: Reason) -> None:
        self._open.drop_before(step, reason)
        if math.isfinite(step):
            self._inputs.skip_to(int(step))
