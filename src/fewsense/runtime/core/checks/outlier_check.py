"""Is a sensor that the filter does not rest on far from its virtual value?

This is Page's cumulative sum of its scores z: S ← max(0, S + |z| − k), while z keeps its sign. The sensor's
own noise averages out, but the estimate's error lasts for many steps, so the allowance k grows with the share
of the variance that is slow. Scores are divided by those of the other sensors, where these are large too.
"""

import math
from collections import deque
from statistics import median

import numpy as np

from fewsense.runtime.core.checks.block import BLOCK_STEPS, MEDIAN_OF_NORMAL, Block
from fewsense.runtime.core.finding import Fault, Finding

# In deviations: for errors that are all white, and for those that are all slow.
_WHITE_ALLOWANCE, _SLOW_ALLOWANCE = 2.0, 4.5
# One score beyond this is a suspicion. Scores count up to the second, so that no spike is a fault.
_SUSPECT, _CLIP = 4.5, 8.0
# Sums, in deviations.
_FIRM = 8.5
# A suspicion that no reading bears out ends after so many steps, or three of the sensor's periods.
_STEPS_UNHEARD = 20
# A bias in a chosen sensor pulls the virtual values off too. By then a whole block has been examined for one.
_STEPS_TO_WAIT = 2 * BLOCK_STEPS
_PEERS_KEPT, _FEWEST_PEERS = 30, 5


class OutlierCheck:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._sums: dict[int, float] = {}
        """Signed as the scores are."""
        self._found: dict[int, Finding] = {}
        self._began: dict[int, int] = {}
        self._ends: dict[int, float] = {}
        self._peers: deque[float] = deque(maxlen=_PEERS_KEPT)

    def examine(self, block: Block) -> list[Finding]:
        main = block.mains[-1]
        if (block.blamed or main.faulty) and block.rests_on({*block.blamed, *main.faulty}):
            self.reset()  # while the estimate rests on a sensor that may be wrong, every virtual value may be
            return []
        if self._found:
            self._found = {
                sensor: finding
                for sensor, finding in self._found.items()
                if not (finding.firm or sensor in main.faulty or main.step > self._ends[sensor])
            }
        if (virtual := block.virtual) is None:
            return list(self._found.values())
        scores = virtual.errors / virtual.deviations
        sizes, listed = np.fmax.reduce(np.abs(scores)).tolist(), virtual.sensors.tolist()
        peers = [size for sensor, size in zip(listed, sizes, strict=True) if sensor not in self._found]
        if len(peers) > _PEERS_KEPT:
            peers = [median(peers)] * _PEERS_KEPT
        self._peers.extend(size for size in peers if size == size)
        for column, sensor in enumerate(listed):
            if sizes[column] > _WHITE_ALLOWANCE or sensor in self._sums:
                self._follow(block, column, self._unrest())
        return list(self._found.values())

    def _unrest(self) -> float:
        if len(self._peers) < _FEWEST_PEERS:
            return 1.0
        return max(1.0, median(self._peers) / MEDIAN_OF_NORMAL / 2)

    def _follow(self, block: Block, column: int, unrest: float) -> None:
        virtual = block.virtual
        assert virtual is not None
        sensor = int(virtual.sensors[column])
        if sensor not in self._sums:
            self._began[sensor] = block.mains[0].step
        examined = (
            block.mains is not block.steps or block.mains[-1].step >= self._began[sensor] + _STEPS_TO_WAIT
        )
        noise, total = float(block.model.variances[sensor]), self._sums.pop(sensor, 0.0)
        readings = np.isfinite(virtual.errors[:, column])
        for error, stated, deviation in zip(
            *(part[readings, column].tolist() for part in virtual[1:]), strict=True
        ):
            slow = (
                1.0 if block.widths.own is not None else max(1 - noise / stated**2, block.widths.persistence)
            )
            allowance = _WHITE_ALLOWANCE + (_SLOW_ALLOWANCE - _WHITE_ALLOWANCE) * math.sqrt(slow)
            size = abs(error) / deviation / unrest
            kept = abs(total) if total * error > 0 else 0.0
            total = math.copysign(min(max(0.0, kept + min(size, _CLIP) - allowance), 2 * _FIRM), error)
            self._found.pop(sensor, None)
            if size > _SUSPECT or (size > allowance and abs(total) > _FIRM / 2):
                fault, period = Fault(error / math.sqrt(noise), 1.0), block.model.facts.period[sensor]
                self._ends[sensor] = block.mains[-1].step + max(_STEPS_UNHEARD, 3 * period / block.model.dt)
                self._found[sensor] = Finding.of(sensor, fault, firm=examined and abs(total) > _FIRM)
        if total or sensor in self._found:
            self._sums[sensor] = total
