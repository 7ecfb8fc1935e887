"""Makes 95% intervals hold 95% of real readings, whatever the model gets wrong.

A virtual value's deviation is σᵢ = √Sᵢ · g · exp(θ + θᵢ). Sᵢ is the variance that the model states, and g
comes from how restless the site is now. For each reading scored against its virtual value, with error ν,

    e = [|ν| > 1.96 σᵢ] − 0.05,     θᵢ += 0.1 e,     θ += 0.08 Σe / √count.

This is quantile tracking, as in adaptive conformal prediction. A reading moves θ by a bounded amount however
wild it is, and one from a sensor that is out moves nothing, so a fault cannot hide itself.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fewsense.arrays import Floats, Indices, column_sums, largest, median, row_sums
from fewsense.models.model import Z95, Model
from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.widths import Widths

_MISSES = 0.05
_OWN_STEP, _SHARED_STEP = 0.1, 0.08
# Audits are few, and far apart.
_AUDIT_STEP = 0.2
# A sensor's n-th look moves its width by this over n, while that is more: at first, little is known of it.
_FIRST_STEP = 0.5
# The same for the shared width, with n the looks at all sensors and so many more. No block moves it far.
_FIRST_SHARED_STEP, _LOOKS_ASSUMED, _LARGEST_MOVE = 10.0, 30, 0.4
# The power of the restlessness by which calm spells narrow intervals, once there are errors to check them.
_NARROWING = 0.9
# Beyond this factor either way, the model is of no use, and the checks are left to say so.
_WIDEST = math.log(20.0)
# The filter's own residuals are looked at in one block of so many. Persistence is remembered for 20 looks.
_BLOCKS_APART, _PERSISTENCE_RATE = 2, 0.05
# A lag-one correlation below this may be chance.
_CHANCE_CORRELATION = 0.2
_CLIP = 3.0
# Restlessness is taken relative to this power of its long-run RMS, which counts as at least the second.
_RELATIVE, _CALMEST_SITE = 0.25, 0.2
_STEPS_ASSUMED, _STEPS_REMEMBERED = 10, 500
# What a fitted model leaves unexplained is never quite white.
_FITTED_PERSISTENCE = 0.1


class Calibrator:
    def __init__(self, model: Model, *, adapts: bool) -> None:
        """Unless it `adapts`, the model's noise is taken at its word, and only persistence is measured."""
        self._model, self._adapts = model, adapts
        self._shared, self._own, self._fused, self._looks = 0.0, *np.zeros((3, model.m))
        self._floors = np.where(model.facts.non_negative > 0, 0.0, -np.inf)
        self._unrest, self._steps = 1.0, _STEPS_ASSUMED
        """The mean square of the restlessness, and the steps that it is over."""
        self._lagged, self._blocks = np.array([1.0, 0.0]), 0
        """Of a typical sensor's residuals: half the mean squared change, and the mean lag-one product."""
        self._publish()

    def add(self, block: Block, faulty: Collection[int], suspects: Collection[int] = ()) -> None:
        """A block of the main filter or the shadow. Virtual values that rest on a suspect do not count."""
        changed, own = self._lift_floors(block), block.mains is block.steps
        if self._adapts and (virtual := block.virtual) is not None and not block.rests_on(suspects):
            doubted = {*faulty, *block.mains[0].disputed}  # only the first reading that was far off counts
            sizes = _sizes(virtual.errors / virtual.deviations, virtual.sensors, doubted)
            self._track(virtual.sensors, sizes, _OWN_STEP if own else _AUDIT_STEP)
            changed = True
        if self._adapts and own and block.steps[-1].estimate.used:
            self._steps = min(self._steps + len(block.steps), _STEPS_REMEMBERED)
            unrest = [step.restlessness if step.restlessness < _CLIP else _CLIP for step in block.steps]
            self._unrest += (math.hypot(*unrest) ** 2 - len(unrest) * self._unrest) / self._steps
        self._blocks += own
        if not own or self._blocks % _BLOCKS_APART == 0:
            if self._adapts:
                self._track_residuals(block, faulty, _OWN_STEP * (_BLOCKS_APART if own else 1))
            changed |= self._adapts or (own and not block.blamed and self._measure_persistence(block))
        if changed:
            self._publish()

    def saved(self) -> dict[str, Any]:
        lifted = np.flatnonzero(np.isinf(self._floors) & (self._model.facts.non_negative > 0))
        own = np.array([self._own, self._fused, self._looks]).round(4) if self._adapts else None
        return {
            "shared": self._shared,
            "unrest": (self._unrest, self._steps),
            "own": own,
            "lagged": self._lagged.tolist(),
            "lifted": lifted.tolist(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._lagged, (self._unrest, self._steps) = np.array(saved["lagged"]), saved["unrest"]
        self._floors[saved["lifted"]] = -np.inf
        if self._adapts and saved["own"] is not None:
            self._shared, self._own, self._fused, self._looks = saved["shared"], *np.array(saved["own"])
        self._publish()

    def _track(self, sensors: Indices, scores: Floats, step: float) -> None:
        """Errors at neighbouring steps are much the same, so a sensor's readings in a block count as one."""
        excess, counts = _excess(scores)
        if not (heard := np.count_nonzero(counts)):
            return
        self._looks[sensors] += counts > 0
        steps = np.maximum(step, _FIRST_STEP / np.maximum(self._looks[sensors], 1))
        self._own[sensors] = _within(self._own[sensors] + steps * excess, -_WIDEST)
        together = max(1.0, heard / len(scores)) if counts.max() == 1 else heard
        step = max(
            _SHARED_STEP / math.sqrt(together), _FIRST_SHARED_STEP / (self._looks.sum() + _LOOKS_ASSUMED)
        )
        self._shared += min(max(step * float(excess.sum()), -_LARGEST_MOVE), _LARGEST_MOVE)
        self._shared = min(max(self._shared, -_WIDEST), _WIDEST)

    def _track_residuals(self, block: Block, faulty: Collection[int], step: float) -> None:
        scores = np.where(block.residuals.fused, block.residuals.residual, np.nan)
        moved = self._fused[block.sensors] + step * _excess(_sizes(scores, block.sensors, faulty))[0]
        self._fused[block.sensors] = _within(moved, 0.0)

    def _measure_persistence(self, block: Block) -> bool:
        residual, fused = block.residuals.residual, block.residuals.fused
        pairs = fused[1:] & fused[:-1]
        if not (counted := (counts := pairs.sum(axis=0)) > 0).any():
            return False
        now, before = residual[1:] * pairs, residual[:-1] * pairs
        terms = np.array([(now - before) ** 2 / 2, now * before]).clip(-(_CLIP**2), _CLIP**2)
        means = terms.sum(axis=1)[:, counted] / counts[counted]
        self._lagged += _PERSISTENCE_RATE * (np.array([median(means[0]), median(means[1])]) - self._lagged)
        return self._persistence != self.widths.persistence

    @property
    def _persistence(self) -> float:
        """Slow errors resemble the last, and change less than white ones. A bias does only the first."""
        if self._adapts:
            return _FITTED_PERSISTENCE
        change, product = self._lagged.tolist()
        correlation = min(product / max(change + product, 1e-9), 1 - change)
        return float(correlation**2) if correlation > _CHANCE_CORRELATION else 0.0

    def _lift_floors(self, block: Block) -> bool:
        """One reading well below zero shows that it can happen, and to any sensor of that unit."""
        if self.widths.floors is None:
            return False
        for step in block.steps:
            for heard in (step, step.turn) if step.turn else (step,):
                if (below := heard.fused & (heard.readings < self._floors[heard.sensors])).any():
                    sensors, units = heard.sensors[below], self._model.facts.units
                    self._floors[sensors] = -np.inf
                    far = sensors[heard.readings[below] ** 2 > self._model.variances[sensors]].tolist()
                    self._floors[np.isin(units, [units[sensor] for sensor in far])] = -np.inf
                    return True
        return False

    def _publish(self) -> None:
        own = np.exp(_within(self._shared + self._own, -_WIDEST)) if self._adapts else None
        # A model's intervals hold over calm and rough spells together, and not if all is rough.
        usual = min(max(math.sqrt(self._unrest), _CALMEST_SITE), 1.0) ** _RELATIVE
        looks = float(row_sums(self._looks))
        narrowing = _NARROWING * looks / (looks + _LOOKS_ASSUMED)
        floors = self._floors.copy() if largest(self._floors) == 0 else None
        self.widths = Widths(
            own, np.exp(self._fused) if self._adapts else None, self._persistence, floors, usual, narrowing
        )


def _sizes(scores: Floats, sensors: Indices, faulty: Collection[int]) -> Floats:
    sizes = np.abs(scores)
    if faulty:
        sizes[:, np.isin(sensors, list(faulty))] = np.nan
    return sizes


def _excess(sizes: Floats) -> tuple[Floats, Floats]:
    """For each column: the mean of e, and the number of readings."""
    counts = column_sums(sizes == sizes)
    return (column_sums(sizes > Z95) - _MISSES * counts) / np.maximum(counts, 1.0), counts


def _within(logs: Floats, least: float) -> Floats:
    return np.minimum(np.maximum(logs, least), _WIDEST)
