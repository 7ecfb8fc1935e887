"""A few steps of one filter, and what they leave unexplained.

Scaled to unit variance, the residual y − Cx is each reading's disagreement with the past and all the other
sensors.
"""

import math
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fewsense.arrays import Floats, Indices, Mask, column_sums, largest
from fewsense.runtime.core.checks.shares import Shares
from fewsense.runtime.core.finding import Finding
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step

BLOCK_STEPS = 5
MEDIAN_OF_NORMAL = 0.6745
"""Of its size."""


@dataclass(slots=True)
class Residuals:
    """Steps × the filter's sensors. Errors are in calibrated deviations, and 0 where not `heard`."""

    heard: Mask
    fused: Mask
    surprise: Floats
    residual: Floats
    errors: Floats
    """y − Cx in the sensors' own units, before any turn was fused; NaN where none came."""
    share: Floats
    """The residual's variance over the sensor's noise variance. It too is 0 where not `heard`."""
    noise: Floats
    """The variance that each reading was fused with."""
    counts: Floats
    """The readings of each sensor."""
    complete: bool
    """Whether every sensor was heard and fused at every step."""
    largest_surprise: float
    largest_residual: float


class VirtualErrors(NamedTuple):
    """Steps × the sensors that the main filter does not rest on: reading less virtual value, or NaN."""

    sensors: Indices
    errors: Floats
    stated: Floats
    """Their deviations by the model."""
    deviations: Floats
    """The same, calibrated."""


class Block:
    shares: Shares | None = None
    """Set it to the last block's, and they are kept if they still hold."""

    def __init__(
        self, steps: Sequence[Step], mains: Sequence[Step] | None = None, blamed: Collection[int] = ()
    ) -> None:
        """`steps` share one set of sensors. If they are the shadow's, `mains` are the main filter's.

        `blamed` are the sensors to which an error has already been isolated.
        """
        self.steps, self.mains, self.blamed = steps, mains or steps, blamed
        self.rows, self.widths = _rows(steps[-1]), self.mains[-1].widths
        self.sensors, self.model = steps[-1].sensors, self.rows.model

    def blaming(self, findings: Collection[Finding]) -> "Block":
        """The same steps, with the sensors that these findings have isolated among the blamed."""
        isolated = [f.sensor for f in findings if f.fault and f.sensor is not None] if findings else ()
        if not isolated:
            return self
        block = copy(self)
        block.blamed = {*isolated, *self.blamed}
        return block

    def rests_on(self, sensors: Collection[int]) -> set[int]:
        """Those of them that the main filter's latest step fused, or would have but for a gap."""
        if not sensors:
            return set()
        main = self.mains[-1]
        absent = set(main.sensors[np.isnan(main.readings)].tolist()) - main.faulty
        return absent.union(main.sensors[main.fused].tolist()).intersection(sensors)

    def _errors(self) -> Floats:
        steps, rows = self.steps, self.rows
        states = [(step.turn.without if step.turn else step.estimate).x for step in steps]
        if steps[0].rows is rows and not rows.model.p:
            expected = np.array(states).dot(rows.C.T) + rows.offset
        else:
            expected = np.array(
                [
                    _rows(s).values(s) + _rows(s).C @ (x - s.estimate.x)
                    for s, x in zip(steps, states, strict=True)
                ]
            )
        errors: Floats = np.array([step.aligned for step in steps]) - expected
        return errors

    @cached_property
    def residuals(self) -> Residuals:
        steps, shares = self.steps, self.shares
        if shares is None or not shares.hold_for(steps):
            shares = self.shares = Shares(steps, self.rows)
        fused, share, counts = shares.fused, shares.share, shares.counts
        surprise, errors = np.array([s.surprise for s in steps]), self._errors()
        residual = errors / shares.deviations
        if self.widths.fused is not None:
            unrest = np.array([size if (size := s.before.gate.restlessness) > 1 else 1.0 for s in steps])
            widths = unrest[:, None].dot(self.widths.fused[self.sensors][None])
            surprise, residual = surprise / widths, residual / widths
        heard, peaks = fused, (largest(np.abs(surprise)), largest(np.abs(residual)))
        if not (complete := shares.complete and math.isfinite(peaks[0] + peaks[1])):
            heard = np.isfinite(surprise + residual)
            if faulty := self.mains[-1].faulty:  # what it reads once it is out is evidence against no other
                heard &= fused | ~np.isin(self.sensors, list(faulty))
            surprise, residual, share = (np.where(heard, part, 0.0) for part in (surprise, residual, share))
            fused, peaks = fused & heard, (largest(np.abs(surprise)), largest(np.abs(residual)))
            counts = column_sums(heard)
        return Residuals(
            heard, fused, surprise, residual, errors, share, shares.noise, counts, complete, *peaks
        )

    @property
    def virtual(self) -> VirtualErrors | None:
        """From the main filter's turns, or from all that the shadow heard. None if there are none."""
        for step in self.steps:
            if step.turn or self.mains is not self.steps:
                return self._virtual
        return None

    @cached_property
    def _virtual(self) -> VirtualErrors | None:
        sensors, errors, stated = self._in_turns() if self.mains is self.steps else self._in_shadow()
        if not sensors.size:
            return None
        widths = np.array([s.widths.of(sensors, s.restlessness) for s in self.mains]).reshape(len(errors), -1)
        return VirtualErrors(sensors, errors, stated, stated * widths)

    def _in_turns(self) -> tuple[Indices, Floats, Floats]:
        turns = [(row, step.turn) for row, step in enumerate(self.steps) if step.turn]
        sensors = np.array(sorted({s for _, turn in turns for s in turn.sensors.tolist()}), dtype=np.intp)
        errors, stated = np.full((2, len(self.steps), len(sensors)), np.nan)
        for row, turn in turns:
            columns = sensors.searchsorted(turn.sensors)
            errors[row, columns], stated[row, columns] = turn.errors, turn.deviations
        return sensors, errors, stated

    def _in_shadow(self) -> tuple[Indices, Floats, Floats]:
        errors, variances = np.empty((2, len(self.steps), len(self.sensors)))
        for row, (step, main) in enumerate(zip(self.steps, self.mains, strict=True)):
            rows = _rows(step)
            errors[row] = step.aligned - rows.values(main)
            variances[row] = rows.variances(main.estimate.spread) + (step.timing or rows).noise
            errors[row, main.sensors] = np.nan
            if main.turn:
                errors[row, main.turn.sensors[main.turn.fused]] = np.nan
        heard = np.isfinite(errors * variances).any(axis=0)
        return self.sensors[heard], errors[:, heard], np.sqrt(variances[:, heard])


class Check(Protocol):
    """It changes nothing outside itself, raises nothing whatever the readings, and finds nothing firm on a
    site that is as its model says. After `reset`, what it saw before is no evidence."""

    def examine(self, block: Block) -> list[Finding]:
        """All that it finds amiss as of this block. What it no longer reports, it no longer finds."""

    def reset(self) -> None: ...


def _rows(step: Step) -> PredictedSensors:
    assert step.rows is not None
    return step.rows
