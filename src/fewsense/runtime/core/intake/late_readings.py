"""Readings whose step has closed. Each goes into its step's record, which the timeline then filters again."""

from collections import deque
from collections.abc import Container

from fewsense.readings.payloads.stamps import Historical
from fewsense.readings.reasons import Reason
from fewsense.runtime.core.filter.observed import Observed
from fewsense.runtime.core.filter.timeline import Record, Timeline
from fewsense.runtime.core.intake.clocks import Reading
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.intake.rotation import Rotation

# Lateness is a habit once it strikes this share of one sensor's readings.
_HABIT = 0.3


class LateReadings:
    def __init__(self, timeline: Timeline, health: Health, lateness: int) -> None:
        self._timeline, self._health = timeline, health
        self.newest: dict[int, Reading] = {}
        """By sensor, of those that came since the last step closed."""
        self.usual_age = 0
        """The steps that diagnosis must wait, if it is to see the readings that usually come late."""
        self._positions: dict[int, float] = {}
        self._batched: set[int] = set()
        self._count = self._oldest = 0
        self._recent: deque[tuple[int, int]] = deque(maxlen=2 * lateness + 10)

    def file(
        self, reading: Reading, age: int, offset: float, blur: float, rotation: Rotation
    ) -> Reason | None:
        """Returns why the reading was not taken, if it was not."""
        sensor, position = reading.sensor, reading.step + offset
        if (record := self._timeline.reopen(age)) is None:
            return Reason.TOO_LATE
        if sensor not in record.roster.slots and sensor not in record.rotating:
            return Reason.UNWANTED
        if not record.taken.add(sensor, reading.value, offset, blur):
            return Reason.DUPLICATE
        self._reobserve(record, age)
        self._timeline.pending += 1
        if sensor in record.rotating:
            rotation.note(frozenset([sensor]), record.taken)
            return None
        if sensor in self._health.holds and not isinstance(reading.stamp, Historical):
            self._hold(sensor, record.taken.values[sensor], age, position)
        if sensor in self.newest and self.newest[sensor].step != reading.step:
            self._batched.add(sensor)
        if position > self._positions.get(sensor, position - 1):
            self.newest[sensor], self._positions[sensor] = reading, position
        self._count, self._oldest = self._count + 1, max(self._oldest, age)
        return None

    def take(self, on_time: Container[int] = ()) -> dict[int, float]:
        """At the close of a step: the position of each sensor's newest late reading.

        A batch counts as one report, so one that ends with a reading `on_time` is left out.
        """
        positions = self._positions
        if positions or self._recent:
            self._recent.append((self._count, self._oldest))
            counts, ages = zip(*self._recent, strict=True)
            self.usual_age = max(ages) if sum(counts) >= _HABIT * len(counts) > 1 else 0
            if not any(counts):
                self._recent.clear()
            positions = {s: at for s, at in positions.items() if not (s in self._batched and s in on_time)}
            self.newest, self._positions, self._batched, self._count, self._oldest = {}, {}, set(), 0, 0
        return positions

    def _reobserve(self, record: Record, age: int) -> None:
        holds = {s: hold for s, hold in self._health.holds.items() if s in record.roster.slots}
        record.observed = Observed.of(record.taken, record.roster, holds, record.held)
        self._timeline.changed(age)

    def _hold(self, sensor: int, value: float, age: int, position: float) -> None:
        """The value stands in the steps since, up to the sensor's next report."""
        hold = self._health.holds[sensor]
        for later in range(age - 1, 0, -1):
            record = self._timeline.reopen(later)
            if record is None or sensor in record.taken.values:
                return
            if sensor in record.roster.slots and not hold.ended:
                record.held[sensor] = value
                self._reobserve(record, later)
        hold.take(value, position, float("inf"))
        self._health.sign_of_life(sensor, position)
