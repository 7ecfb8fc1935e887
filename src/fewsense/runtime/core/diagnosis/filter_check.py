"""One filter against the readings that it hears: does the model fit, and is any one sensor to blame?"""

from collections.abc import Collection, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from fewsense.arrays import Floats, Mask
from fewsense.estimators.spread import Spread
from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.diagnosis.levels import Level
from fewsense.runtime.core.diagnosis.residuals import Block, KalmanTwin, Rows
from fewsense.runtime.core.diagnosis.suspects import Suspects
from fewsense.runtime.core.step import Step

PATIENCE = 6
"""Blocks before a level is raised: time for a faulty sensor to be named in place of the model."""
LARGEST_POWER = 10.0**2
"""Squared errors are cut off here, so that one wild reading is not a verdict."""


class _Powers(NamedTuple):
    """A block's level at each step, and the degrees of freedom that they have between them."""

    innovations: Floats
    residuals: Floats
    steps: float
    dof: float


class FilterCheck:
    def __init__(self, model: Model, settings: Settings, patience: int = PATIENCE) -> None:
        self._model, self._refilter = model, settings.estimator != "kalman"
        self.innovations, self.residuals = Level(patience), Level(patience)
        self.rows = Rows(model, np.arange(0))
        self.suspects: Suspects | None = None
        self._twin: KalmanTwin | None = None

    @property
    def wander(self) -> float:
        return max(self.innovations.wander.deviation, self.residuals.wander.deviation)

    def start_afresh(self, faulty: Collection[int]) -> None:
        """The filter has been rid of these sensors, which explain whatever it got wrong."""
        self.innovations.forget()
        self.residuals.forget()
        self._twin = self._twin and KalmanTwin(self._model, self.rows.sensors)
        if self.suspects:
            self.suspects.forgive_others(faulty)

    def add(self, steps: Sequence[Step], wander: float = 0.0, faulty: Collection[int] = ()) -> Block:
        """The steps share one set of sensors. `wander` and `faulty` are what another check has found."""
        if (sensors := steps[0].sensors) is not self.rows.sensors or self.suspects is None:
            self.rows = Rows(self._model, sensors)
            self.suspects = Suspects(self.rows, self.suspects)
            self._twin = KalmanTwin(self._model, sensors) if self._refilter else None
        if self._twin:
            steps = [self._twin.refilter(step) for step in steps]
        block = self.rows.block(steps)
        if block.heard.any():
            self.suspects.add(block, steps[-1].estimate.spread)
            doubted = [*self.suspects.in_doubt, *faulty]
            (powers,) = self._powers(block, np.isin(self.rows.sensors, doubted) if doubted else None)
            self._add_levels(powers, wander, learn=not doubted)
        return block

    def add_while_calm(self, blocks: Block, spreads: Sequence[Spread]) -> int:
        """Take a stack of blocks up to the first that would show anything amiss, and say how many."""
        assert self.suspects is not None
        powers, levels, count = self._powers(blocks, None), deepcopy((self.innovations, self.residuals)), 0
        for each in powers:
            self._add_levels(each)
            if self.innovations.uneasy or self.residuals.uneasy:
                break
            count += 1
        count = count and self.suspects.add_while_calm(blocks.at(slice(count)), spreads)
        if count < len(powers):
            self.innovations, self.residuals = levels
            for each in powers[:count]:
                self._add_levels(each)
        return count

    def _add_levels(self, powers: _Powers, wander: float = 0.0, *, learn: bool = True) -> None:
        wander = max(wander, self.wander)
        self.innovations.add_white(powers.innovations, powers.steps, wander, learn=learn)
        self.residuals.add_white(powers.residuals, powers.dof, wander, learn=learn)

    def _powers(self, block: Block, blamed: Mask | None) -> list[_Powers]:
        """Of a block, or of each in a stack."""
        counted = block.fused
        if np.count_nonzero(counted) < np.count_nonzero(block.heard):
            # A few rejected readings are spikes. When most are rejected, the model is in question.
            few_fused = 2 * counted.sum(axis=-1, keepdims=True) < block.heard.sum(axis=-1, keepdims=True)
            counted = counted | (block.heard & few_fused)
        weights = np.minimum(block.share, counted)
        innovations = _levels(np.square(block.surprise), counted.astype(float), blamed)
        residuals = _levels(np.square(block.residual), weights, blamed)
        steps = counted.any(axis=-1).sum(axis=0).ravel().tolist()
        # Innovations may all move together. Residuals, weighted by their shares, are nearly independent.
        dof = steps if self._model.correlated else map(max, steps, weights.sum(axis=(0, -1)).ravel().tolist())
        by_block = (levels.reshape(len(levels), -1).T for levels in (innovations, residuals))
        return list(map(_Powers, *by_block, steps, dof))


def _levels(powers: Floats, weights: Floats, blamed: Mask | None) -> Floats:
    """The weighted mean of each row; NaN for a row with no weight."""
    capped = np.minimum(powers, LARGEST_POWER)
    if blamed is None:
        means: Floats = np.vecdot(capped, weights) / weights.sum(axis=-1)
        return means
    # The filter passes a fault on to the other sensors: excuse them as much again as the culprits show.
    others, culprits, total = capped * weights @ ~blamed, powers * weights @ blamed, weights @ ~blamed
    means = np.maximum(others - culprits, np.minimum(others, total)) / total
    return means
