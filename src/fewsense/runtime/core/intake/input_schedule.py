"""Control inputs on their way to the filter. Each value holds from its step until the next one."""

import math

from fewsense.readings.reasons import Reason
from fewsense.runtime.core.filter.timeline import Timeline
from fewsense.runtime.core.intake.clocks import LONGEST_CATCH_UP

_MOST_STEPS_AHEAD = 10_000


class InputSchedule:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._changes: dict[int, dict[int, float]] = {}
        self._newest: dict[int, int] = {}
        self.heard: set[int] = set()

    def put(
        self, index: int, value: float, step: int, next_step: int | None, horizon: float
    ) -> Reason | None:
        """Returns why the value was not taken, if it was not."""
        too_far = next_step is not None and step > horizon + LONGEST_CATCH_UP
        if too_far or len(self._changes) > _MOST_STEPS_AHEAD:
            return Reason.FUTURE
        self.heard.add(index)
        superseded = step < self._newest.get(index, -math.inf)
        if step <= horizon + 1 and not superseded:
            self._newest[index] = step
        if next_step is None or step >= next_step:
            self._changes.setdefault(step, {})[index] = value
        elif record := self._timeline.reopen(next_step - step):
            record.inputs[index] = value
            self._timeline.changed(next_step - step)
        elif superseded:
            return Reason.TOO_LATE
        else:  # too old to rewind to, but still the value in force
            self._changes.setdefault(next_step, {})[index] = value
        return None

    def pending(self) -> list[tuple[int, int, float]]:
        """Step, input and value of each change that has yet to be taken."""
        return [(step, *change) for step, changes in self._changes.items() for change in changes.items()]

    def take(self, step: int) -> dict[int, float]:
        return self._changes.pop(step, {})

    def skip_to(self, step: int) -> None:
        """The latest of the values passed over still applies."""
        held: dict[int, float] = {}
        for old in sorted(old for old in self._changes if old <= step):
            held |= self._changes.pop(old)
        if held:
            self._changes[step] = held
