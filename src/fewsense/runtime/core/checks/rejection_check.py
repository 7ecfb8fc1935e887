"""Does the gate keep rejecting one of the filter's own sensors?"""

import numpy as np

from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.step import Step


class RejectionCheck:
    def __init__(self, lost_after: int) -> None:
        self._lost_after = lost_after
        self.reset()

    def reset(self) -> None:
        self._in_a_row: dict[int, int] = {}

    def examine(self, block: Block) -> list[Finding]:
        for step in block.steps:
            if self._in_a_row:
                unheard = set(step.sensors[np.isnan(step.readings)].tolist())
                self._in_a_row = {
                    s: n for s, n in self._in_a_row.items() if s in unheard or s in step.rejected
                }
            for sensor in step.rejected:
                self._in_a_row[sensor] = self._in_a_row.get(sensor, 0) + 1
        if not (last := block.steps[-1]).rejected:
            return []
        return [
            _finding(last, sensor) for sensor in last.rejected if self._in_a_row[sensor] >= self._lost_after
        ]


def is_possible(step: Step, sensor: int) -> bool:
    """Whether the sensor's reading in this step is within the range that it could read."""
    assert step.model is not None
    heard = step.turn if step.turn and sensor in step.turn.sensors else step
    low, high = step.model.facts.valid[sensor]
    return bool(low <= heard.readings[heard.sensors.searchsorted(sensor)] <= high)


def _finding(step: Step, sensor: int) -> Finding:
    if is_possible(step, sensor):
        evidence = "disagrees with the other sensors. Check the sensor, or the plant near it."
        return Finding(Cause.REJECTED, True, sensor, evidence=evidence)
    return Finding(Cause.IMPOSSIBLE, True, sensor, evidence="reads what it never could. Check or replace it.")
