"""The filter's recent past, kept so that a late reading can be fused, and a faulty sensor's taken out again.

Either only marks the steps. They are filtered again, gate included, when the next one is added, so the
outcome does not depend on the order of arrival.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fewsense.arrays import Floats, Mask, everywhere
from fewsense.estimators.base import Estimate
from fewsense.readings.reasons import Reason
from fewsense.runtime.core.filter.gate import after_unknown_change, screen
from fewsense.runtime.core.filter.observed import Observed
from fewsense.runtime.core.filter.off_beat import OffBeat
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.filter.turns import TURN_GATE, fuse_turn
from fewsense.runtime.core.ledger import Ledger
from fewsense.runtime.core.open_step import Counts, OpenStep
from fewsense.runtime.core.step import Belief, GateMemory, Timing, Turn
from fewsense.runtime.core.widths import AS_STATED, Widths

# Most faults are named within this many steps of their start.
_STEPS_TO_UNDO = 40
_BUDGET_BYTES = 6e6


@dataclass(slots=True)
class Record:
    roster: Roster
    taken: OpenStep
    held: dict[int, float]
    observed: Observed
    inputs: dict[int, float]
    """The inputs that changed in this step."""
    before: Belief
    excluded: frozenset[int] = frozenset()
    """Compared with the estimate, but not fused."""
    rotating: frozenset[int] = frozenset()
    widths: Widths = AS_STATED
    changed: frozenset[int] = frozenset()
    """Members whose report of a change was lost."""
    turn: Turn | None = None
    after: Belief = field(init=False)
    surprise: Floats = field(init=False)
    fused: Mask = field(init=False)
    timing: Timing | None = None
    rejected: Sequence[int] = ()
    """Beyond the gate."""
    jumped: bool = False
    failed: bool = False
    booked: Counts = ()
    unfused: Counts = ()
    """The readings that the ledger has as fused, and as outliers."""


class Timeline:
    def __init__(self, belief: Belief, lateness: int, gate: float, ledger: Ledger, sensors: int = 0) -> None:
        """`gate` is in deviations; 0 rejects nothing."""
        self._belief, self._reach = belief, lateness + 1 if lateness else 0
        self.gate, self._ledger = gate, ledger
        size = 32 * len(belief.estimate.x) ** 2 + 180 * sensors + 1000
        self._records: deque[Record] = deque(
            maxlen=max(self._reach, min(_STEPS_TO_UNDO, int(_BUDGET_BYTES / size)), 1)
        )
        self._stale = 0
        self._from_start = True
        self.pending = 0
        """Late readings that have yet to be filtered."""
        self.on_jump: Callable[[], None] = lambda: None

    @property
    def belief(self) -> Belief:
        """The present belief, with every late reading in it."""
        if self._stale:
            self._refilter()
        return self._belief

    @property
    def depth(self) -> int:
        """How many steps are kept."""
        return self._records.maxlen or 0

    @property
    def untouched(self) -> bool:
        """Whether the prior is still waiting for its first step."""
        return self._from_start and not self._records

    def add(self, record: Record) -> None:
        self._filter(record)
        self._belief = record.after
        self._from_start = self._from_start and len(self._records) < self._reach
        self._records.append(record)

    def restart(self, belief: Belief) -> None:
        if self._stale:
            self._refilter()
        self._records.clear()
        self._belief, self._from_start = belief, False

    def recall(self, age: int) -> Record | None:
        """The record of `age` steps ago, 1 being the latest, as it now stands."""
        if self._stale:
            self._refilter()
        return self._records[-age] if 0 < age <= len(self._records) else None

    def reopen(self, age: int) -> Record | None:
        """That record, if it is within the lateness window. Call `changed` after changing it.

        Just after the start, steps from before the first are made up, and the prior moves back to them.
        """
        records = self._records
        if age > self._reach:
            return None
        while self._from_start and 0 < len(records) < age:
            first = records[0]
            nothing = Observed(np.full_like(first.observed.values, np.nan))
            records.appendleft(Record(first.roster, OpenStep(0.0, 0.0), {}, nothing, {}, first.before))
            self._stale = len(records)
        return records[-age] if age <= len(records) else None

    def changed(self, age: int) -> None:
        self._stale = max(self._stale, age)

    def take_out(self, sensor: int, steps: float) -> None:
        """Undo a sensor's last `steps`, as far as they are kept."""
        age = int(min(steps, len(self._records)))
        for back in range(1, age + 1):
            self._records[-back].excluded |= {sensor}
        self.changed(age)

    def _refilter(self) -> None:
        belief = self._records[-self._stale].before
        for age in range(self._stale, 0, -1):
            record = self._records[-age]
            record.before = belief
            self._filter(record)
            belief = record.after
        self._belief, self._stale, self.pending = belief, 0, 0

    def _filter(self, record: Record) -> None:
        before = record.before
        prior, u, roster = before.estimate, before.u, record.roster.at(before.u)
        if not before.predicted:
            prior = roster.estimator.predict(prior, u)
        if record.inputs:
            u = _changed(record.roster.model.u_op if u is None else u, record.inputs)
            roster = record.roster.at(u)
        estimator = roster.estimator
        if record.changed:
            prior = after_unknown_change(roster, prior, record.changed)
        y, off_beat = record.observed.values * roster.weights, None
        if record.observed.offsets is None:
            residual, deviations = estimator.innovations(prior, y, u)
        else:
            off_beat = OffBeat(roster, record.observed, before, prior, u)
            residual, deviations = off_beat.innovations, off_beat.deviations
        surprise = record.surprise = residual / deviations

        memory = before.gate
        beyond: list[int] = []
        if out := record.excluded and record.excluded & roster.slots.keys():
            surprise, beyond, memory = self._without(out, roster, y, surprise, memory)
        prior, rejected, memory, jumped = screen(roster, prior, y, surprise, deviations, memory, self.gate)
        if rejected is not None:
            y = np.where(rejected, np.nan, y)
            beyond += roster.indices[rejected].tolist()

        record.fused = np.isfinite(y)
        try:
            if off_beat is None:
                estimate, record.timing = estimator.correct(prior, y, u, record.fused, residual), None
            else:
                estimate, record.timing = off_beat.update(prior, record.fused)
            if record.rotating:
                estimate, record.turn = self._with_turn(record, roster, prior, estimate, u, memory)
            x, spread = estimate.x, estimate.spread
            sound = _is_finite(x) and (spread is before.estimate.spread or _is_finite(spread.std))
        except (np.linalg.LinAlgError, ValueError):
            sound = False
        record.failed = not sound
        if not sound:
            beyond = roster.indices[np.isfinite(record.observed.values)].tolist()
            record.fused, record.timing, record.turn = np.zeros_like(record.fused), None, None
            estimate = Estimate(roster.model.x0, estimator.initial().spread)
        record.after, record.rejected = Belief(estimate, False, u, memory), beyond
        self._account(record, [*beyond, *out])
        if jumped and not record.jumped:
            record.jumped = True
            self.on_jump()

    def _without(
        self, out: Collection[int], roster: Roster, y: Floats, surprise: Floats, memory: GateMemory
    ) -> tuple[Floats, list[int], GateMemory]:
        """Blank these sensors in `y`. Returns the others' scores, those beyond the gate, and its memory."""
        slots = [roster.slots[sensor] for sensor in out]
        beyond = [roster.members[slot] for slot in slots if abs(surprise[slot]) > self.gate]
        surprise = surprise.copy()
        surprise[slots] = y[slots] = np.nan
        if not memory.streaks.keys().isdisjoint(out):
            streaks = {sensor: n for sensor, n in memory.streaks.items() if sensor not in out}
            memory = GateMemory(memory.restlessness, streaks)
        return surprise, beyond, memory

    def _with_turn(
        self,
        record: Record,
        roster: Roster,
        prior: Estimate,
        own: Estimate,
        u: Floats | None,
        gate: GateMemory,
    ) -> tuple[Estimate, Turn]:
        sensors = np.array(sorted(record.rotating & record.taken.values.keys()), dtype=np.intp)
        gates = TURN_GATE * record.widths.of(sensors, gate.restlessness) if self.gate else np.inf
        values = record.observed.values if record.timing is None else record.timing.aligned
        members = prior, np.where(record.fused, values, np.nan)
        return fuse_turn(roster, own, u, sensors, record.taken, gates, record.excluded, members)

    def _account(self, record: Record, barred: list[int]) -> None:
        """Enter a step's verdicts, taking back those of an earlier pass."""
        ledger, counts, taken = self._ledger, record.observed.counts, record.taken
        roster, booked = record.roster, record.roster.once_each
        if counts is not None or not everywhere(record.fused):
            fused = record.fused if counts is None else record.fused * counts
            booked = list(zip(roster.members, fused.tolist(), strict=True))
        if record.rotating:
            in_turn = record.turn.sensors[record.turn.fused].tolist() if record.turn else []
            booked = [*booked, *taken.counts_of(in_turn)]
            barred += record.rotating.difference(in_turn)
        totals, unfused = ledger.fused, taken.counts_of({*barred}) if barred else ()
        for sensor, count in record.booked:
            totals[sensor] -= count
        for sensor, count in booked:
            totals[sensor] += count
        for sensor, count in record.unfused:
            ledger.dropped[sensor, Reason.OUTLIER] -= count
        for sensor, count in unfused:
            ledger.dropped[sensor, Reason.OUTLIER] += count
            ledger.last_reason[sensor] = Reason.OUTLIER
        record.booked, record.unfused = booked, unfused


def _is_finite(values: Floats) -> bool:
    """And with squares that are."""
    return math.isfinite(values.dot(values))


def _changed(u: Floats, changes: Mapping[int, float]) -> Floats:
    u = u.copy()
    u[list(changes)] = list(changes.values())
    return u
