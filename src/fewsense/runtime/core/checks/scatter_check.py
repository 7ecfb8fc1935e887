"""Does one sensor scatter? Its noise shows most in its own residual, so only the worst one is reported."""

import math

import numpy as np

from fewsense.arrays import median
from fewsense.runtime.core.checks.bias_check import MAJORITY
from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.checks.memory import SLOW, Memory
from fewsense.runtime.core.finding import Fault, Finding

# Times the expected deviation, and times that of its peers.
_ERRATIC = 3.0
_FEWEST_READINGS = 15
# Residuals are remembered only for this many blocks after one this large, which saves the work on calm sites.
_BLOCKS_AWAKE, _WAKING = 12, 4.5


class ScatterCheck:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._memory: Memory | None = None
        self._calm_blocks, self._last = 0, -1

    def examine(self, block: Block) -> list[Finding]:
        residuals = block.residuals
        self._calm_blocks = 0 if residuals.largest_residual > _WAKING else self._calm_blocks + 1
        if self._calm_blocks >= (_BLOCKS_AWAKE if self._memory else 1):
            self._memory, self._last = None, -1
            return []
        if self._memory is None or self._memory.sensors is not block.sensors:
            self._memory = Memory(block.sensors)
        memory, last, self._last = self._memory, self._last, -1
        memory.add(residuals)
        fast, slow = np.maximum(memory.power - memory.mean**2, 0)
        known = memory.weight[SLOW] > _FEWEST_READINGS
        if known.sum() < MAJORITY:
            return []
        # A step in the mean passes for scatter in the memories, but not within a block.
        centred = residuals.residual - residuals.residual.sum(axis=0) / np.maximum(residuals.counts, 1)
        now = np.square(centred * residuals.heard).sum(axis=0) / (residuals.counts - 1)
        scatter = np.minimum(fast, slow) * known * ~(now < _ERRATIC)
        worst = int(scatter.argmax())
        if not scatter[worst] > _ERRATIC**2 * max(1.0, median(fast[known]), median(slow[known])):
            return []
        sensor = self._last = int(block.sensors[worst])
        return [Finding.of(sensor, Fault(None, math.sqrt(fast[worst])), firm=sensor == last)]
