"""Lets a model's offsets and dynamics follow the site, from the steps that the filters have made anyway.

Steps are gathered into runs. Each run is smoothed, and moves the moments a little; each sensor's offset moves
toward its mean error. The work is cut into pieces of about a step's cost, and `work` does a few at a time.
"""

import math
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from fewsense.arrays import Indices, Mask, median, row_variances
from fewsense.errors import InputError
from fewsense.estimators.spread import Diffuse
from fewsense.models.model import Model
from fewsense.runtime.core.checks.block import Block
from fewsense.runtime.core.learning.creep import Creep
from fewsense.runtime.core.learning.moments import Moments
from fewsense.runtime.core.learning.offsets import Offsets
from fewsense.runtime.core.learning.smoothing import smooth
from fewsense.runtime.core.step import Step

# On an hourly log, so many steps weigh this much beside all that was learnt before: a memory of 20 days.
_RUN_STEPS, _RATE = 48, 0.1
_OFFSET_RATE = 0.1
# The steps that an hourly site takes to forget its state. A slower one learns as many times more slowly.
_USUAL_MEMORY_STEPS, _HOUR = 50.0, 3600.0
# An audit hears many times more than a step of the main filter, and stands for the steps until the next.
_AUDIT_WEIGHT, _AUDIT_OFFSET_WEIGHT = 2.0, 3.0
_OUTLIER = 4.5
_RUN_BYTES = 8e6
_MOST_RUNS_WAITING, _PIECES_A_STEP = 3, 3
_SECONDS_BETWEEN_MODELS = 5.0


class Learner:
    def __init__(self, fitted: Model) -> None:
        self.fitted = self.model = fitted
        self.updates = 0
        # Of a plant that may wander anywhere, there is no telling what is usual. Only its offsets are learnt.
        spread = fitted.stationary_covariance
        self._moments = None if spread is None or fitted.diffuse else Moments(fitted, spread)
        self.creep = Creep(fitted)
        self._offsets = Offsets(fitted.m)
        self._longest_run = max(5, min(_RUN_STEPS, int(_RUN_BYTES / (16 * fitted.n**2 + 40 * fitted.m))))
        self._runs: dict[bool, list[Step]] = {False: [], True: []}
        """The main filter's and the shadow's."""
        self._jobs: deque[Iterator[None]] = deque()
        self._steps_since_model, self._shadow_at = 0, -math.inf
        self._slowness = _slowness(fitted)

    def add(self, block: Block, unsound: Collection[int]) -> None:
        """Nothing is learnt from a sensor that is not sound, nor from steps that rest on one."""
        steps, of_shadow = block.steps, block.mains is not block.steps
        run, last = self._runs[of_shadow], steps[-1]
        if not of_shadow:
            self._steps_since_model += len(steps)
        if not (tainted := block.rests_on(unsound)):
            self._add_errors(block, unsound)
        if run and (tainted or steps[0].step != run[-1].step + 1):
            self._close(of_shadow)
        if of_shadow:
            self._shadow_at = last.step
        elif self._runs[True] and last.step > self._shadow_at + 2 * len(steps):
            self._close(True)
        if not tainted and all(map(_is_regular, steps)):
            self._runs[of_shadow] += steps
        if len(self._runs[of_shadow]) >= self._longest_run:
            self._close(of_shadow)

    def discard(self) -> None:
        """The latest steps rested on a sensor that has been found faulty."""
        self._runs = {False: [], True: []}
        self._jobs.clear()
        self._offsets.discard()

    def work(self) -> None:
        for _ in range(_PIECES_A_STEP):
            if not self._jobs:
                return
            if next(self._jobs[0], self) is self:
                self._jobs.popleft()

    def saved(self) -> dict[str, Any]:
        moments = (
            None
            if self._moments is None
            else self._moments.values[np.triu_indices(len(self._moments.values))]
        )
        return {
            "updates": self.updates,
            "offsets": self._offsets.state,
            "moments": moments,
            "creep": self.creep.saved(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._offsets.state = np.array(saved["offsets"], dtype=float)
        if self._moments is not None:
            upper = np.zeros_like(self._moments.values)
            upper[np.triu_indices(len(upper))] = saved["moments"]
            self._moments.values = upper + np.triu(upper, 1).T
        self.creep.restore(saved["creep"])
        for _ in self._make_model() if saved["updates"] else ():
            pass
        self.updates = saved["updates"]

    def _add_errors(self, block: Block, unsound: Collection[int]) -> None:
        """Virtual values show the offsets of sensors that are seldom heard, and residuals the rest's."""
        if own := block.mains is block.steps:
            residuals = block.residuals
            usable = residuals.fused
            if residuals.largest_residual >= _OUTLIER:
                usable = usable & (np.abs(residuals.residual) < _OUTLIER)
            variances = residuals.share * residuals.noise
            self._offsets.add(
                block.sensors, residuals.errors, variances, _sound(usable, block.sensors, unsound), 1
            )
        if (virtual := block.virtual) is not None:
            usable = _sound(np.abs(virtual.errors) < _OUTLIER * virtual.deviations, virtual.sensors, unsound)
            variances = np.minimum(virtual.stated, virtual.deviations) ** 2
            self._offsets.add(
                virtual.sensors, virtual.errors, variances, usable, 1 if own else _AUDIT_OFFSET_WEIGHT
            )

    def _close(self, of_shadow: bool) -> None:
        run, self._runs[of_shadow] = self._runs[of_shadow], []
        if len(self._jobs) < _MOST_RUNS_WAITING:
            self._jobs.append(self._learn(run, of_shadow))

    def _learn(self, run: list[Step], of_shadow: bool) -> Iterator[None]:
        share = len(run) / _RUN_STEPS / self._slowness
        if self._moments is not None and (smoothed := (yield from smooth(run))):
            pushes = self.fitted.push(
                np.array([self.fitted.u_op if s.before.u is None else s.before.u for s in run])
            )
            weight = _AUDIT_WEIGHT if of_shadow and len(run) < self._longest_run else 1.0
            self._moments.add(smoothed, pushes, _unrest(run), _RATE * share * weight)
            yield
        if not of_shadow:
            self.creep.add(run, share)
        steps, dt = self._steps_since_model, self.fitted.dt
        if steps >= _RUN_STEPS * math.sqrt(self._slowness) and steps * dt >= _SECONDS_BETWEEN_MODELS:
            self._steps_since_model = 0
            self._offsets.update(_OFFSET_RATE * min(steps / _RUN_STEPS / self._slowness, 1.0))
            yield from self._make_model()
            self.creep.review()

    def _make_model(self) -> Iterator[None]:
        """A learnt model is used only if it is stable and passes every check that a user's model does."""
        try:
            if (changes := self._moments.changes() if self._moments else {}) is None:
                return
            yield
            model = self.fitted.replace(offset=self.fitted.offset + self._offsets.state[0], **changes)
        except (InputError, np.linalg.LinAlgError):
            return
        yield
        self._slowness = _slowness(model)
        self.model, self.updates = model, self.updates + 1
        yield


def _sound(usable: Mask, sensors: Indices, unsound: Collection[int]) -> Mask:
    return usable & ~np.isin(sensors, list(unsound)) if unsound else usable


def _is_regular(step: Step) -> bool:
    """Whether the model alone predicted it from the step before, with no gap, jump or unknown start."""
    before = step.before
    return not (before.predicted or isinstance(before.estimate.spread, Diffuse) or before.gate.streaks)


def _unrest(run: list[Step]) -> float:
    """The mean squared innovation, drawn toward 1 where there are few."""
    scores = [step.surprise[step.fused] for step in run]
    scores += [(turn.errors / turn.deviations)[turn.fused] for step in run if (turn := step.turn)]
    together = np.concatenate(scores)
    return float(together @ together + 3) / (len(together) + 3)


def _slowness(model: Model) -> float:
    """How many steps are worth one of an hourly log: by how slowly the site moves, but an hour's at most."""
    if model.dt >= _HOUR or (spread := model.stationary_covariance) is None:
        return max(1.0, math.sqrt(_HOUR / model.dt))
    C = model.C[:: max(1, model.m // 100)]
    change = model.A - np.eye(model.n)
    moved = row_variances(C, change @ spread @ change.T + model.Q)
    memory = median(2 * row_variances(C, spread) / np.maximum(moved, 1e-300))
    return min(max(1.0, memory / _USUAL_MEMORY_STEPS), _HOUR / model.dt)
