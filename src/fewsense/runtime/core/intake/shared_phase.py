"""A site whose sensors all report together, at one moment between the steps, has its steps moved there."""

from collections.abc import Collection

from fewsense.runtime.core.open_step import OpenStep

# All in steps. Readings within the first of each other are together. A phase under the second is harmless.
_TOGETHER, _HARMLESS = 0.06, 0.1
# Arrival times hold an unknown delay. They are followed only where the readings would straddle two steps.
_STRADDLING = 0.42
_REPORTS_NEEDED = 3


class SharedPhase:
    def __init__(self) -> None:
        self.stamped = True
        """Whether every reading so far had a stamp of its own."""
        self._phase, self._reports = 0.0, 0
        self._heard: set[int] = set()

    def add(self, taken: OpenStep, members: Collection[int]) -> float | None:
        """Take a closed step, and return by how many steps to move those to come, if it is time to."""
        if len(taken.offsets) < len(taken.values):
            self._reports = 0
            return None
        offsets = [entry[0] for sensor in taken.values for entry in taken.readings_of(sensor).entries]
        if not offsets:
            return None
        latest = max(offsets)
        if not self._reports or _apart(latest, self._phase) > _TOGETHER:
            self._phase, self._reports, self._heard = latest, 0, set()
        if any(_apart(offset, self._phase) > _TOGETHER for offset in offsets):
            self._reports = 0
            return None
        self._reports += 1
        self._heard.update(taken.values)
        far = abs(latest) > (_HARMLESS if self.stamped else _STRADDLING)
        if not (far and self._reports >= _REPORTS_NEEDED and self._heard.issuperset(members)):
            return None
        self._reports = 0
        return latest + sum((offset - latest + 0.5) % 1 - 0.5 for offset in offsets) / len(offsets)


def _apart(one: float, other: float) -> float:
    return abs((one - other + 0.5) % 1 - 0.5)
