"""A sudden, lasting change in a sensor that the filter has to take at its word.

Where a sensor is nearly the only view of a state, a bias is absorbed in a step or two and leaves no residual.
All that shows is one large innovation, which the next does not take back as it would a spike. The plant may
really have moved, so this is only ever a suspicion, which lasts while other sensors are called in.
"""

import numpy as np

from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.finding import Cause, Finding

# In deviations. Chance gives this once in a million readings.
_SUDDEN = 4.9
# A spike's next innovation takes back more than this share of it.
_TAKEN_BACK = 0.35
# With a smaller share of a reading's noise left in its residual, no other sensor is checking it.
_UNCHECKED_SHARE = 0.3
_BLOCKS_SUSPECTED = 8


class JumpCheck:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._blocks_left: dict[int, int] = {}
        self._jumps: dict[int, float] = {}
        """By sensor, a latest innovation that was sudden."""

    def examine(self, block: Block) -> list[Finding]:
        if len(block.sensors) == block.model.m:  # there is nobody to call in
            return []
        residuals, limit = block.residuals, max(_SUDDEN, block.model.largest_move)
        if not (self._blocks_left or self._jumps or residuals.largest_surprise >= limit):
            return []
        self._blocks_left = {sensor: left - 1 for sensor, left in self._blocks_left.items() if left > 1}
        sudden = (np.abs(residuals.surprise) >= limit) & residuals.fused
        sudden &= residuals.share < _UNCHECKED_SHARE
        jumps, self._jumps = self._jumps, {}
        for slot in np.flatnonzero(sudden.any(axis=0) | np.isin(block.sensors, list(jumps))).tolist():
            sensor = int(block.sensors[slot])
            jump = jumps.get(sensor, 0.0)
            for row in np.flatnonzero(residuals.heard[:, slot]).tolist():
                surprise = float(residuals.surprise[row, slot])
                if jump and surprise / jump > -_TAKEN_BACK:
                    self._blocks_left[sensor] = _BLOCKS_SUSPECTED
                jump = surprise if sudden[row, slot] and not jump else 0.0
            if jump:
                self._jumps[sensor] = jump
        return [Finding(Cause.BIASED, False, sensor) for sensor in self._blocks_left]
