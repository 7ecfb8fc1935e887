"""Which sensors are heard in a step beside the filter's own, and how long they are worth waiting for."""

from collections import Counter
from collections.abc import Container, Sequence

from fewsense.arrays import Indices
from fewsense.runtime.core.open_step import OpenStep

_TURNS_WAITED_FOR = 2


class Rotation:
    """False while it has nobody to hear."""

    def __init__(self, turns: Sequence[Indices] = ()) -> None:
        self._turns = [frozenset(turn.tolist()) for turn in turns] or [frozenset()]
        self._scheduled = frozenset().union(*self._turns)
        self.watched: frozenset[int] = frozenset()
        """Sensors that are not sound. They are in every turn, so that their standing follows the facts."""
        self.missed: Counter[int] = Counter()
        """Each sensor's turns in a row with no reading."""
        self._phases: dict[int, float] = {}

    def __bool__(self) -> bool:
        return bool(self._scheduled or self.watched)

    @property
    def everyone(self) -> frozenset[int]:
        return self._scheduled | self.watched

    def at(self, number: int) -> frozenset[int]:
        """The sensors of the step whose round(t / dt) is `number`."""
        turn = self._turns[number % len(self._turns)]
        return turn | self.watched if self.watched else turn

    def between(self, first: int, last: int) -> frozenset[int]:
        if last - first >= len(self._turns):
            return self.everyone
        return frozenset().union(*map(self.at, range(first, last + 1)))

    def open_until(self, turn: frozenset[int], heard: Container[int]) -> float | None:
        """How far past the step's time its turn's readings are taken, going by each sensor's last turn.

        None if none is worth waiting for: all are here, or have missed their last turns too.
        """
        phases = {s: self._phases.get(s, 0.0) for s in turn if self.missed[s] < _TURNS_WAITED_FOR}
        return max((phase for s, phase in phases.items() if s not in heard or phase >= 0.5), default=None)

    def note(self, turn: frozenset[int], taken: OpenStep) -> None:
        for sensor in turn if taken.values else ():  # a silent site says nothing of any one sensor
            if sensor in taken.values:
                self._phases[sensor] = 0.5 if sensor in taken.several else taken.offsets.get(sensor, 0.0)
                self.missed.pop(sensor, None)
            else:
                self.missed[sensor] += 1
