"""Runs every check, and holds what each of them last found.

Some look at each step, and the rest at a block at a time. The shadow's run elsewhere, and arrive as Evidence.
"""

from collections.abc import Callable

import numpy as np

from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.block import BLOCK_STEPS, Block
from fewsense.runtime.core.checks.filter_check import FilterCheck
from fewsense.runtime.core.checks.frozen_check import FrozenCheck
from fewsense.runtime.core.checks.jump_check import JumpCheck
from fewsense.runtime.core.checks.level import Level
from fewsense.runtime.core.checks.level_checks import TurnLevel
from fewsense.runtime.core.checks.outlier_check import OutlierCheck
from fewsense.runtime.core.checks.rejection_check import RejectionCheck
from fewsense.runtime.core.checks.shadow_check import Evidence, ShadowCheck, with_errors
from fewsense.runtime.core.checks.shares import Shares
from fewsense.runtime.core.finding import Finding
from fewsense.runtime.core.step import Step

_CURRENT_STEPS, _CURRENT_SECONDS = 250, 6 * 3600
# Blocks in a row in which the shadow finds nothing, after which a sudden change was the plant's own.
_CLEAN_BLOCKS = 2


class Diagnosis:
    def __init__(self, model: Model, settings: Settings, may_repeat: Callable[[int], bool]) -> None:
        self.model = model
        self.main = FilterCheck("The chosen sensors", optimal=settings.estimator == "kalman")
        self.rotation = TurnLevel("The rotating sensors miss their virtual values")
        self.frozen, self._outliers, self._jumps = FrozenCheck(model, may_repeat), OutlierCheck(), JumpCheck()
        self._rejections = RejectionCheck(settings.lost_after)
        self.shadow = ShadowCheck(model, settings, may_repeat)
        """Its `study` is the heavy part, and may run on another thread."""
        self.of_step: list[Finding] = []
        self.of_block: list[Finding] = []
        self.of_shadow: list[Finding] = []
        self.turn_sums = np.zeros((3, model.m))
        """As `ShadowCheck.virtual_sums`, from turns."""
        self.audited = self.rotates = False
        self.steps_since_shadow = 0
        self.steps_since_witnessed: int | None = None
        """Since sensors that the main filter does not use were last compared with it."""
        self.waiting: list[Step] = []
        self._examined, self._clean_blocks = -np.inf, 0
        self._shares: Shares | None = None

    @property
    def findings(self) -> list[Finding]:
        return [*self.of_step, *self.of_block, *self.of_shadow]

    @property
    def levels(self) -> dict[str, Level]:
        own = {"innovations": self.main.innovations, "residuals": self.main.residuals}
        return own | self.shadow.levels | {"rotation": self.rotation}

    def is_current(self, age: int | None) -> bool:
        """Whether a check made this many steps ago still speaks for the present."""
        return age is not None and age <= max(2, min(_CURRENT_STEPS, _CURRENT_SECONDS / self.model.dt))

    def add(self, step: Step, revise: Callable[[Step], Step], lag: int = 0) -> Block | None:
        """Examine the step `lag` before this one, as `revise` has it by now, and any block that it ends."""
        self.steps_since_shadow += 1
        if step.turn and step.turn.sensors.size:
            self.steps_since_witnessed = 0
        elif self.steps_since_witnessed is not None:
            self.steps_since_witnessed += 1
        waiting = self.waiting
        waiting.append(step)
        if len(waiting) > lag and waiting[-1 - lag].step > self._examined:
            found = self.of_block + self.of_shadow
            doubted = [f.sensor for f in found if f.sensor is not None] if found else ()
            one = Block([revise(waiting[-1 - lag]) if lag else step], None, doubted)
            self._examined = one.steps[0].step
            self.of_step = (
                self.frozen.examine(one) + self._outliers.examine(one) + self._rejections.examine(one)
            )
        count = BLOCK_STEPS
        if step.sensors is not waiting[0].sensors:  # a block has one set of sensors
            count = min(count, sum(other.sensors is waiting[0].sensors for other in waiting))
        if len(waiting) < count + lag:
            return None
        block, self.waiting = Block([*map(revise, waiting[:count])]), waiting[count:]
        self._examine(block.blaming(self.of_shadow + self.of_step))
        return block

    def take(self, evidence: Evidence) -> None:
        self.of_shadow, self.audited = evidence.findings, True
        if evidence.witnesses:
            self.steps_since_witnessed = 0
        self._clean_blocks = self._clean_blocks + 1 if evidence.witnesses and not evidence.findings else 0
        if self._clean_blocks >= _CLEAN_BLOCKS:
            self._jumps.reset()

    def reset(self) -> None:
        """A sensor has been taken out of the main filter, which explains what was seen before."""
        for check in (self.main, self.rotation, self._jumps, self._outliers):
            check.reset()
        self.of_step, self.of_block, self.of_shadow, self.waiting = [], [], [], []

    @np.errstate(all="ignore")
    def _examine(self, block: Block) -> None:
        block.shares = self._shares
        jumps = self._jumps.examine(block)
        if jumps and any(finding not in self.of_block for finding in jumps):
            self._clean_blocks = 0
        self.of_block = self.main.examine(block) + jumps
        if self.rotates:  # otherwise only doubted sensors have turns, and they are no fair sample
            self.of_block += self.rotation.examine(block.blaming(self.of_block))
        self.turn_sums, self._shares = with_errors(self.turn_sums, block), block.shares
