"""Count dropped readings, and speak of each kind on its 1st, 10th, 100th … occurrence per sensor."""

import math
from collections import Counter
from collections.abc import Callable

from fewsense.models.model import Model
from fewsense.readings.reasons import Reason
from fewsense.runtime.core.ledger import Ledger
from fewsense.runtime.event import Event

_MILESTONES = frozenset(10**power for power in range(16))
_LONGEST_LATENESS = 10_000
# A reading that is too late is judged by its stamp, where it is filed.
_NO_NEWS = frozenset({Reason.DUPLICATE, Reason.REPEAT, Reason.RETAINED, Reason.TOO_LATE})
# The other reasons are routine, or get an event of their own.
_WORTH_TELLING = {
    Reason.UNDECODABLE: "",
    Reason.OVERSIZED: "the payload is larger than limits.payload_bytes",
    Reason.MISSING: "",
    Reason.NON_FINITE: "the value is not a finite number",
    Reason.OUT_OF_RANGE: "",
    Reason.BAD_QUALITY: "",
    Reason.BAD_TIME: "the time is not a usable number",
    Reason.UNSTAMPED: "the data clock needs a time in each reading",
}


class Drops:
    def __init__(self, model: Model, ledger: Ledger, events: list[Event]) -> None:
        self._model, self._ledger, self._events = model, ledger, events
        self.on_loss: Callable[[int, Reason], None] = lambda sensor, reason: None
        """Called when what was dropped may have been news."""
        self._oldest: Counter[int] = Counter()
        self.inputs: Counter[tuple[int, Reason]] = Counter()

    def count(self, sensor: int, reason: Reason, detail: str = "") -> None:
        ledger = self._ledger
        ledger.dropped[sensor, reason] += 1
        ledger.last_reason[sensor] = reason
        if reason not in _NO_NEWS:
            self.on_loss(sensor, reason)
        if reason in _WORTH_TELLING and (count := ledger.dropped[sensor, reason]) in _MILESTONES:
            name, why = self._model.sensors[sensor], detail or _WORTH_TELLING[reason]
            message = f"Dropped a reading of {name!r} as {reason}: {why} ({count:,} so far)."
            self._events.append(Event("dropped", message, name))

    def count_input(self, index: int, reason: Reason, detail: str = "") -> None:
        self.inputs[index, reason] += 1
        if (count := self.inputs[index, reason]) in _MILESTONES:
            name, why = self._model.inputs[index], f": {detail}" if detail else ""
            message = (
                f"Dropped a value of input {name!r} as {reason}{why} ({count:,} so far). The last one holds."
            )
            self._events.append(Event("dropped", message))

    def off_time(self, sensor: int, skew: float, *, dropped: bool) -> None:
        ledger = self._ledger
        if not (dropped or abs(skew) > 2 * self._model.dt):
            return
        ledger.skew[sensor] = skew
        if 0 < (age := -skew / self._model.dt) < _LONGEST_LATENESS:
            self._oldest[sensor] = max(self._oldest[sensor], math.ceil(age))
        ledger.off_time[sensor] += 1
        count = ledger.off_time[sensor]
        lost = ledger.dropped[sensor, Reason.TOO_LATE] + ledger.dropped[sensor, Reason.FUTURE]
        if (lost in _MILESTONES) if dropped else (count >= 100 and count in _MILESTONES):
            name = self._model.sensors[sensor]
            fate = f"{lost:,} dropped so far" if dropped else "still fused, at the stamped time"
            advice = 'Set its clock, check time_unit, or use arrival times with time_field = "".'
            if 0 < age < _LONGEST_LATENESS:
                remedy = f"raise lateness to {self._oldest[sensor] + 1} or more" if dropped else "all is well"
                message = (
                    f"Readings of {name!r} come {-skew:,.3g} s after their stamps ({fate}). If they are "
                    f"delayed, or stored and forwarded, {remedy}. If not: {advice[0].lower()}{advice[1:]}"
                )
            else:
                side = "ahead" if skew > 0 else "behind"
                message = f"Clock skew: stamps of {name!r} are {abs(skew):,.1f} s {side} ({fate}). {advice}"
            self._events.append(Event("clock_skew", message, name, warning=dropped or skew > 0))
