"""Tell a frozen value from a steady one.

A live sensor repeats itself by chance p: as often as it has so far, or as its resolution ρ and the model
allow, p ≈ 0.8 ρ / √(2r + q). A run of N repeats is frozen once pᴺ is below one in 10⁸, and the run is three
times any seen before. An exact zero is never frozen: it is how meters show that nothing flows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fewsense.models.model import Model
from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.finding import Cause, Fault, Finding
from fewsense.runtime.core.step import Step, Turn

_FROZEN, _SUSPECT = math.log(1e-8), math.log(1e-3)
_SHORTEST_RUN, _STEPS_SUSPECTED = 6, 20
# Changes that a sensor must have shown, for its own history to say how often it repeats.
_HISTORY_NEEDED = 10


@dataclass(slots=True)
class _Repeats:
    longest: int
    """Of the runs that ended by themselves, in the log or since."""
    run: int = 0
    earlier: int = 0
    """Repeats before this run."""
    frozen: bool = False
    first_values: tuple[float, ...] = ()
    """The repeated value and the one before it show the resolution. An error code alone is a round number."""


class FrozenCheck:
    def __init__(self, model: Model, may_repeat: Callable[[int], bool] = lambda sensor: False) -> None:
        """Sensors that report on change `may_repeat` themselves for ever."""
        self._m, self._may_repeat = model.m, may_repeat
        self.reset()

    def reset(self) -> None:
        self._last, self._last_but_one = [math.nan] * self._m, [math.nan] * self._m
        self._readings = [0] * self._m
        self._repeats: dict[int, _Repeats] = {}
        self._running: set[int] = set()
        self._suspects: dict[int, int] = {}

    def run_of(self, sensor: int) -> int:
        """How many times it has repeated its present value."""
        return self._repeats[sensor].run if sensor in self._running else 0

    def examine(self, block: Block) -> list[Finding]:
        heard: set[int] = set()
        for step in block.steps:
            self._add(block.model, step, heard)
            if step.turn:
                self._add(block.model, step.turn, heard)
        if not (heard or self._suspects):
            return []
        main, findings = block.mains[-1], []
        self._suspects = {
            s: end for s, end in self._suspects.items() if s in self._running and end > main.step
        }
        # Where most sensors repeat themselves, the site is steady or coarsely measured.
        steady = 2 * len(self._running) >= self._m - self._readings.count(0)
        for sensor in heard & self._running:
            repeats = self._repeats[sensor]
            if repeats.run <= max(1, repeats.longest):
                continue
            chance = self._log_chance(block.model, sensor, steady=steady)
            repeats.frozen |= chance < _FROZEN and repeats.run >= max(_SHORTEST_RUN, 3 * repeats.longest)
            if repeats.frozen:
                findings.append(Finding.of(sensor, Fault(None, 0.0, self._last[sensor]), firm=True))
            elif chance < _SUSPECT and sensor not in main.sensors:  # it is seldom heard, so ask to hear it
                self._suspects[sensor] = main.step + _STEPS_SUSPECTED
        return findings + [Finding(Cause.FROZEN, False, sensor) for sensor in self._suspects]

    def _add(self, model: Model, heard: Step | Turn, repeated: set[int]) -> None:
        """The sensors that repeated themselves are added to `repeated`."""
        last, last_but_one, counts, running = self._last, self._last_but_one, self._readings, self._running
        readings = heard.readings.tolist()
        for slot, sensor in enumerate(heard.sensors.tolist()):
            if (reading := readings[slot]) != reading:
                continue
            if reading != last[sensor]:
                if sensor in running:
                    self._end_run(sensor)
            elif not self._may_repeat(sensor):
                self._extend_run(model, sensor)
                repeated.add(sensor)
            last[sensor], last_but_one[sensor] = reading, last[sensor]
            counts[sensor] += 1

    def _extend_run(self, model: Model, sensor: int) -> None:
        if sensor not in self._repeats:
            self._repeats[sensor] = _Repeats(int(model.facts.longest_repeat[sensor]))
        repeats = self._repeats[sensor]
        if not repeats.run:
            repeats.first_values = self._last[sensor], self._last_but_one[sensor]
        repeats.run += 1
        self._running.add(sensor)

    def _end_run(self, sensor: int) -> None:
        repeats = self._repeats[sensor]
        if not repeats.frozen:
            repeats.longest = max(repeats.longest, repeats.run)
            repeats.earlier += repeats.run
        repeats.run, repeats.frozen = 0, False
        self._running.remove(sensor)

    def _log_chance(self, model: Model, sensor: int, *, steady: bool) -> float:
        repeats, value = self._repeats[sensor], self._last[sensor]
        before = self._readings[sensor] - repeats.run
        if value == 0 or (steady and before - repeats.earlier < _HISTORY_NEEDED):
            return 0.0
        change = math.sqrt(2 * model.variances[sensor] + model.C[sensor] @ model.Q @ model.C[sensor])
        resolution = _resolution(*repeats.first_values)
        chance = max((repeats.earlier + 1) / (before + 2), 0.8 * resolution / change)
        return repeats.run * math.log(chance)


def _resolution(*values: float) -> float:
    """The coarsest decimal place that holds them all."""
    known = [value for value in values if value == value]
    return next((10.0**-n for n in range(12) if all(round(value, n) == value for value in known)), 0.0)
