"""The engine: readings and the time go in; filtered steps and events come out.

- Each step comes out once, in order.
- Every reading ends fused, or counted in the ledger under a reason.
- No input raises, and no call does unbounded work.

`now` is unix time under the wall clock, and any monotonic time under the data clock.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.spread import Estimate, Spread
from fewsense.models.model import Model
from fewsense.readings.reasons import Reason
from fewsense.readings.within_step import step_of
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.filter.observed import Observed
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.filter.timeline import Record
from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.intake.clocks import LONGEST_CATCH_UP, new_clock
from fewsense.runtime.core.intake.filing import LARGEST_VALUE, Filing
from fewsense.runtime.core.intake.waiting import note_delay, progress_of
from fewsense.runtime.core.open_step import OpenStep
from fewsense.runtime.core.step import Belief, Status, Step
from fewsense.runtime.core.verdict.standings import Standings
from fewsense.runtime.core.widths import AS_STATED, Widths
from fewsense.runtime.event import Event
from fewsense.text import listing

STEPS_PER_CALL = 32


class Engine(Filing):
    """Closes the steps that `Filing` has opened, and keeps each sensor's standing."""

    def __init__(self, model: Model, weights: Mapping[int, float] | None, settings: Settings) -> None:
        """Listen to the sensors in `weights`, which maps their indices to Π's entries; None means all."""
        super().__init__(model, weights, settings)
        self.standings = Standings(model, self.events)
        self.standings.enrol(self.roster.slots)
        self.widths = AS_STATED
        self.follows_phase = settings.follow_phase

    def advance(self, now: float, most: int = STEPS_PER_CALL) -> list[Step]:
        """Close the steps that are complete or overdue. Call it again whenever `deadline` has come."""
        return list(islice(self.closing(now), most))

    def closing(self, now: float) -> Iterator[Step]:
        """The same steps, each filtered only when it is asked for."""
        self.stirred = False
        self._watch(now)
        if now >= self.clock.patience_ends:
            self._obey(self.clock.lose_patience())
        if now >= self._backlog.ends:
            self._release_backlog()
        while (due := self._due()) <= now:
            assert self.next_step is not None
            if self._leap(now):
                continue
            taken = self._open.pop(self.next_step, None)
            note_delay(self.clock, self.next_step, taken, self.late, self._open)
            ready_at = taken.last_arrival if taken and taken.last_arrival > due else due
            step = self._close(taken or OpenStep(now, now), ready_at, now)
            if taken and self.follows_phase and (by := self._shared_phase.add(taken, self.health.awaited)):
                self._move_steps(by)
            yield step

    @property
    def deadline(self) -> float:
        """When `advance` next has work to do, if nothing more arrives."""
        return min(self._due(), self.clock.patience_ends, self._backlog.ends)

    def row(
        self, readings: Floats, inputs: Mapping[int, float], reports: Iterable[tuple[int, float, float]] = ()
    ) -> Step:
        """Close one step of a log, where nothing is left to wait for.

        `readings` has an entry per member, taken at the step's time. `reports` are any others, as sensor,
        offset in steps and value, with NaN for a device that said it was unavailable.
        """
        if self.next_step is None:
            self.next_step = 0
        for index, value in inputs.items():
            self._inputs.put(index, value, self.next_step, None, self.next_step)
        taken, received = OpenStep(0.0, 0.0), self.ledger.received
        for sensor, value in zip(self.roster.members, readings.tolist(), strict=True):
            if -LARGEST_VALUE < value < LARGEST_VALUE:
                received[sensor] += 1
                if sensor not in self._particular or self._admit(sensor, value):
                    taken.values[sensor] = value
        for sensor, offset, value in reports:
            received[sensor] += 1
            if not -LARGEST_VALUE < value < LARGEST_VALUE:
                self.drops.count(sensor, Reason.MISSING)
            elif self._admit(sensor, value) and not taken.add(sensor, value, self._offset(offset)):
                self.drops.count(sensor, Reason.DUPLICATE)
        return self._close(taken, 0.0, math.inf)

    def revised(self, step: Step) -> Step:
        """A recent step as it stands now, with the readings that came late."""
        record = self.timeline.recall((self.next_step or 0) - step.step)
        if (
            record is None
            or record.after.estimate is step.estimate
            or record.roster.indices is not step.sensors
        ):
            return step
        return replace(
            self._as_step(step.step, record, step.status, step.ready_at),
            t=step.t, trusted=step.trusted, suspect=step.suspect, faulty=step.faulty, disputed=step.disputed,
        )  # fmt: skip

    def doubt(self, step: Step) -> str | None:
        """Why the step just closed may be well off, by what the filter itself knows."""
        model, gate = self.model, self.timeline.belief.gate
        if model.p and len(self._inputs.heard) < model.p:
            unheard = [name for index, name in enumerate(model.inputs) if index not in self._inputs.heard]
            return f"The model's input {listing(unheard)} has never been heard."
        if model.p and not model.covers(step.u):
            return "An input is outside the range that the model is scheduled for."
        if step.rows and step.rows.went_round(step.before, step.readings):
            return "An angle has gone round a whole turn, and the filter is following it."
        if gate.streaks and (
            gate.unsure or any(n > 1 and s not in self.standings.out for s, n in gate.streaks.items())
        ):
            return "Readings are being rejected, and it is not yet known whether they are wrong."
        return None

    def take_events(self) -> list[Event]:
        events = self.events[:]
        self.events.clear()
        return events

    @property
    def takes_plain_rows(self) -> bool:
        """Whether a row's readings go to a Kalman filter as they are: none held, barred or in rotation."""
        return self.settings.estimator == "kalman" and not (
            self._particular or self.excluded or self.rotation
        )

    @property
    def next_turn(self) -> frozenset[int]:
        return self._turn(self.next_step or 0)

    @property
    def belief(self) -> Belief:
        return self.timeline.belief

    def to_hear(self, now: float, lead: float) -> tuple[frozenset[int], float]:
        """The rotating sensors to be subscribed to, and when that next changes with no step closing."""
        if not self.rotation:
            return frozenset(), math.inf
        first, last, changes_at = self.clock.steps_to_hear(self.next_step, now, lead)
        if math.isinf(first):
            return self.rotation.everyone, changes_at
        return self.rotation.between(
            int(first) - self.clock.offset, int(last) - self.clock.offset
        ), changes_at

    # Changes of course

    def listen(self, roster: Roster, now: float) -> None:
        """Carry on with other sensors, from the same state."""
        self.roster, self.stirred = roster.under(self.roster.source), True
        self.standings.enrol(roster.slots)
        self._enrol(now + max(1.0, self.clock.max_wait))

    def follow(self, model: Model, widths: Widths) -> None:
        """Filter the steps to come with this model of the same site, and judge them by these widths."""
        if model is not self.roster.source:
            self.roster = self.roster.under(model, passing=model is not self.model)
        self.widths = widths

    def exclude(self, sensor: int, shift: Floats | None = None, steps: float = math.inf) -> None:
        """Stop fusing a sensor, and undo its last `steps`. Older ones may have left a `shift` in x."""
        self.excluded |= {sensor}
        self.timeline.take_out(sensor, steps)
        if shift is not None and shift.any():
            x, P = self.belief.estimate.x, self.belief.estimate.spread.P
            self.timeline.restart(
                replace(self.belief, estimate=Estimate(x, Spread(P + np.outer(shift, shift))))
            )

    def saved(self) -> dict[str, Any]:
        """What lasts across a reload or a restart, beside the belief."""
        names, inputs = self.model.inputs, self._inputs
        return {
            "standings": self.standings.saved(),
            "phase": self.clock.phase,
            "inputs_heard": [names[index] for index in inputs.heard],
            "inputs": [(step, names[index], value) for step, index, value in inputs.pending()],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        names = self.model.inputs
        self.standings.restore(saved["standings"])
        self.clock.phase = saved["phase"] * self.follows_phase
        self._inputs.heard.update(names.index(name) for name in saved["inputs_heard"] if name in names)
        for step, name, value in saved["inputs"]:
            if name in names:
                self._inputs.put(names.index(name), value, step, None, step)

    def resume(self, step: int, belief: Belief, offset: int = 0) -> None:
        """Before the first reading: continue an earlier run, whose next step would have been `step`."""
        self.timeline.restart(belief)
        self._resume_from, self.clock.offset = step, offset

    def take_over(self, old: "Engine", belief: Belief | None, shared: Mapping[int, int], now: float) -> None:
        """Go on from an engine with another model or other settings. `shared` maps its sensors to ours."""
        self.clock, self.next_step, self._resume_from = old.clock, old.next_step, old._resume_from
        if belief is not None and not old.timeline.untouched:
            self.timeline.restart(belief)
        elif old.next_step is not None:
            self.timeline.restart(self.belief)
        old._release_backlog()
        self._open.take_over(old._open, shared)
        for reading in self.clock.release():
            old.drops.count(reading.sensor, Reason.UNWANTED)
        self.ledger.take_over(old.ledger, shared)
        self.health.take_over(old.health, shared, now + max(1.0, self.clock.max_wait))
        self._enrol()

    def begin(self, step: int, belief: Belief) -> None:
        """Go on from another filter's belief before `step`."""
        self._discard_before(step, Reason.UNWANTED)
        self.timeline.restart(replace(belief, gate=self.belief.gate))
        self.next_step = self._begun_at = step

    def pause(self) -> None:
        """Forget what time it is, and every reading still waiting."""
        self._release_backlog()
        self._discard_before(math.inf, Reason.UNWANTED)
        self._last_unstamped = math.inf
        self.timeline.restart(self.belief)
        for reading in self.clock.held:
            self.drops.count(reading.sensor, Reason.UNWANTED)
        self.health.interrupt()
        self.late.take()
        self.clock, self.next_step = new_clock(self.model.dt, self.settings), None

    # The rest is private

    def _due(self) -> float:
        step = self.next_step
        if step is None or step > self.last_allowed:
            return math.inf
        if (taken := self._open.get(step)) is None:
            expected = bool(self.health.awaited) and self.health.heard_anything
            return self.clock.due_empty(step, held_up=expected and not self._open)
        if len(self._open) > 1 and len(self._open) > self._most_open:
            return -math.inf
        phase = self.rotation.open_until(self._turn(step), taken.values) if self.rotation else None
        progress = progress_of(taken, self.health, self.roster, phase)
        # A sensor's readings come in order, so one that has been overtaken by the next is lost.
        if not progress.complete and step >= self._in_order_from and len(self._open) > 1:
            progress.complete = all(map(self._open.has_heard, self.health.awaited - taken.values.keys()))
        return self.clock.due(step, progress)

    def _close(self, taken: OpenStep, ready_at: float, now: float) -> Step:
        step, roster, health = self.next_step, self.roster, self.health
        assert step is not None
        turn = self._turn(step)
        if turn:
            self.rotation.note(turn, taken)
            self._held.fill_turn(step, taken, turn)
        if not health.members.issuperset(taken.values):
            self._open.drop(taken, taken.values.keys() - roster.slots.keys() - turn, Reason.UNWANTED)
        held = self._held.at_close(step, taken, roster) if health.holds else {}
        observed, inputs = Observed.of(taken, roster, health.holds, held), self._inputs.take(step)
        before = self.timeline.belief
        record = Record(roster, taken, held, observed, inputs, before, self.excluded, turn, self.widths)
        if health.holds:
            record.changed = self._held.take_changed(taken)
        self.timeline.add(record)
        self.next_step = step + 1
        if record.failed:
            self._tell("reset", "The filter's numbers overflowed, so it starts again from the model's prior.")

        late = self.late.take(taken.values)
        missed = health.observe(step, taken, late, held, now)
        closed = self._as_step(step, record, "ok", ready_at)
        if self.standings.faulty:
            closed.faulty = frozenset(self.standings.faulty)
        if health.findings or self.standings.out:
            self._update_standings(closed, record, late)
        if (record.turn.without if record.turn else closed.estimate).used < len(roster.members):
            closed.status = self._status(record, late, missed) if closed.estimate.used else "coasting"
        if held and health.holds_in_doubt:
            closed.estimate, closed.status = self._held.allowing_for_death(record.after, roster), "degraded"
        elif health.holds and health.only_held:
            closed.estimate, closed.status = self._held.guess(record.after, roster), "degraded"
        return closed

    def _status(self, record: Record, late: Iterable[int], missed: set[int]) -> Status:
        """Of a step that fused some members, but not all."""
        status = self.health.status
        missed |= {s for s in late if s not in record.taken.values and not status(s).cadence.is_slow}
        missed.update(record.rejected, self.standings.lost)
        if any(status(spare).heard for spare in self.spares):
            missed -= self.covered
        return "degraded" if missed else "ok"

    def _as_step(self, number: int, record: Record, status: Status, ready_at: float) -> Step:
        after = record.after
        roster = record.roster.at(after.u)
        step = Step(
            number, self.clock.time_of(number), after.estimate, status, roster.indices,
            record.observed.values, record.surprise, record.fused, after.u, record.before, ready_at,
            record.timing, record.turn,
        )  # fmt: skip
        # As keywords these would double the cost.
        step.model, step.source, step.rows = roster.source, record.roster.source, roster.rows
        step.rejected, step.widths = record.rejected, record.widths
        step.restlessness = after.gate.restlessness
        return step

    def _update_standings(self, step: Step, record: Record, late: Mapping[int, float]) -> None:
        standings, silences = self.standings, list(self.health.findings)
        for sensor in standings.out:
            if sensor in record.taken.values or sensor in record.held:
                standings.hear(sensor, step)
            elif sensor in late:
                number = step_of(late[sensor])
                if earlier := self.timeline.recall(step.step + 1 - number):
                    standings.hear(sensor, self._as_step(number, earlier, "ok", step.ready_at))
            elif sensor in record.rotating and self.health.is_missed(sensor, self.rotation.missed[sensor]):
                silences.append(Finding(Cause.SILENT, True, sensor))
        for finding in silences:
            standings.put_out(finding, step.step, step.t)

    def _leap(self, now: float) -> bool:
        assert self.next_step is not None
        target = self.clock.leap_target(self.next_step, now, self._open)
        if (skipped := target - self.next_step) <= LONGEST_CATCH_UP:
            return False
        self._predict_to(target)
        self._tell("gap", f"Crossed a gap of {skipped:,} steps in one leap, with no estimates for them.")
        return True
