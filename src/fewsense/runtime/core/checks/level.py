"""Is an error larger than predicted? A level is a mean square divided by its calibrated prediction."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from fewsense.runtime.core.checks.block import BLOCK_STEPS, Block
from fewsense.runtime.core.checks.bounds import mean_square_quantile
from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.widths import Widths

PATIENCE = 6
"""Blocks before a level is raised: time for a faulty sensor to be isolated in place of the model."""
# Errors within so many times their prediction are not worth an alarm, however certain: where they are white
# and normal, and where they are as rough as a real site's.
_TOLERANCE, _ROUGH_TOLERANCE = 1.3, 3.0
# The weight that the past keeps per block: memories of about 15 and 200 steps.
_KEPT = (0.5, 0.95)
# A wild spell counts as this many times the limit at most, or the alarm would outlast it.
_CAP = 10.0
# The log of the odds at which a raised level is cleared. It takes two blocks at least.
_RECOVERED = 8.0


@dataclass(slots=True)
class Measure:
    level: float
    dof: float = 1.0
    """Of independent errors."""
    ceiling: float | None = None
    """Of errors that are not: all that theory says is that the level stays under this."""


@dataclass(slots=True)
class _Fading:
    kept: float
    total: float = 0.0
    weight: float = 0.0
    spread: float = 0.0
    """Σ weight² / dof."""

    def add(self, level: float, dof: float) -> float:
        """Returns the mean."""
        kept = self.kept
        self.total, self.weight = kept * self.total + level, kept * self.weight + 1
        self.spread = kept * kept * self.spread + 1 / dof
        return self.total / self.weight

    def limit(self, ceiling: float | None, allowed: float) -> float:
        return max(ceiling or mean_square_quantile(self.weight**2 / self.spread), allowed)


class Level(ABC):
    """Raised after `patience` blocks over its limit, and cleared once the errors show that it is over."""

    cause: ClassVar[Cause] = Cause.MISMATCH

    def __init__(self, what: str, patience: int = PATIENCE) -> None:
        self._what, self._patience = what, patience
        self.ratio = math.nan
        """Recent RMS error over predicted RMS error."""
        self.reset()

    def reset(self) -> None:
        self.raised, self._streak, self._excess, self._recovery = False, 0, 1.0, 0.0
        self._fast, self._slow = map(_Fading, _KEPT)

    def take_over(self, old: "Level") -> None:
        self.ratio, self.raised, self._streak, self._excess = old.ratio, old.raised, old._streak, old._excess
        self._fast, self._slow = replace(old._fast), replace(old._slow)

    def examine(self, block: Block) -> list[Finding]:
        if (measure := self._measure(block)) and math.isfinite(measure.level):
            self._add(measure, _tolerance(block.widths) ** 2)
        elif not self.raised:  # a suspicion needs evidence to go on
            self._streak = max(self._streak - 1, 0)
        if not (self.raised or self._streak):
            return []
        evidence = f"{self._what} by {self.ratio:.1f} times what the model predicts."
        return [Finding(self.cause, self.raised, evidence=evidence)]

    @abstractmethod
    def _measure(self, block: Block) -> Measure | None: ...

    def _add(self, measure: Measure, allowed: float) -> None:
        dof, ceiling = measure.dof, measure.ceiling
        level = min(measure.level, _CAP * (ceiling if ceiling and ceiling > allowed else allowed))
        fast, slow = self._fast.add(level, dof), self._slow.add(level, dof)
        self.ratio = math.sqrt(fast if level == measure.level else measure.level)
        if self.raised:
            self._weigh_recovery(level, max(dof, BLOCK_STEPS), allowed)
        elif self._streak or level > (1 + allowed) / 2:
            fast_limit, slow_limit = self._fast.limit(ceiling, allowed), self._slow.limit(ceiling, allowed)
            over = level > (1 + slow_limit) / 2 and (fast > fast_limit or slow > slow_limit)
            self._streak = self._streak + 1 if over else max(self._streak - 1, 0)
            self.raised, self._excess = self._streak >= self._patience, max(fast, slow)

    def _weigh_recovery(self, level: float, dof: float, allowed: float) -> None:
        """The log odds that the level is its usual U again, not E, grow by dof/2 (ln E/U − l/U + l/E)."""
        usual, excess = allowed / _TOLERANCE**2, max(self._excess, allowed)
        odds = dof / 2 * (math.log(excess / usual) - level / usual + level / excess)
        self._recovery = max(0.0, self._recovery + min(odds, _RECOVERED / 2))
        if self._recovery >= _RECOVERED:
            self.reset()
        elif odds < 0:
            self._excess += (level - self._excess) / 4


def _tolerance(widths: Widths) -> float:
    roughness = 1.0 if widths.own is not None else math.sqrt(widths.persistence)
    return _TOLERANCE + (_ROUGH_TOLERANCE - _TOLERANCE) * roughness
