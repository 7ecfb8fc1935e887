"""The main filter against the shadow, and against the sensors that it does not hear."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fewsense.arrays import Floats
from fewsense.estimators.base import Spread
from fewsense.models.model import Model
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.checks.block import BLOCK_STEPS, Block
from fewsense.runtime.core.checks.bounds import Spectrum
from fewsense.runtime.core.checks.filter_check import FilterCheck
from fewsense.runtime.core.checks.frozen_check import FrozenCheck
from fewsense.runtime.core.checks.level import PATIENCE, Level
from fewsense.runtime.core.checks.level_checks import GapLevel, VirtualLevel
from fewsense.runtime.core.checks.outlier_check import OutlierCheck
from fewsense.runtime.core.finding import Finding
from fewsense.runtime.core.step import Pair

_CENTRAL_99 = 2.576
# In blocks: a whole audit.
_AUDIT_PATIENCE = 2
_KEPT_PER_READING = 0.98


@dataclass(frozen=True, slots=True)
class Gap:
    """‖x − x_shadow‖, its expected RMS, and the range that should hold it in 99 steps of 100."""

    t: float
    audit: int
    size: float
    expected: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Evidence:
    """What the shadow makes of a block of steps. It is all that the main loop needs, and never changes."""

    block: Block
    findings: list[Finding]

    @property
    def witnesses(self) -> int:
        """The sensors heard that the main filter does not rest on."""
        return 0 if (virtual := self.block.virtual) is None else len(virtual.sensors)


@dataclass(frozen=True, slots=True)
class Study:
    """What the shadow makes of one step."""

    pair: Pair
    gap: Gap
    evidence: Evidence | None
    """Present when this step completed a block."""

    @property
    def judged(self) -> bool:
        return self.evidence is not None


class ShadowCheck:
    """`study` runs on the shadow's thread. Other threads only read."""

    def __init__(
        self, model: Model, settings: Settings, may_repeat: Callable[[int], bool] = lambda sensor: False
    ) -> None:
        self._optimal, self._acts = settings.estimator == "kalman", settings.gate != 0
        self._window = settings.audit.window if settings.shadow == "audit" else 0
        patience = _AUDIT_PATIENCE if self._window else PATIENCE
        self.filter = FilterCheck("The sensors", optimal=self._optimal, patience=patience, suspicious=False)
        self.gap = GapLevel("The estimate is off the shadow's", _AUDIT_PATIENCE, optimal=self._optimal)
        self.virtual = VirtualLevel("Virtual sensors miss the real ones", patience)
        self._outliers, self._frozen = OutlierCheck(), FrozenCheck(model, may_repeat)
        self.witnesses = 0
        """As in the last block's Evidence."""
        self.virtual_sums = np.zeros((3, model.m))
        """Per virtual sensor, with fading weights: readings, squared real errors, and their predictions."""
        self._pairs: list[Pair] = []
        self._faulty: frozenset[int] = frozenset()
        self._audit = self._audit_steps = 0
        self._spreads: tuple[Spread, Spread] | None = None

    @property
    def levels(self) -> dict[str, Level]:
        return {
            "shadow_innovations": self.filter.innovations,
            "shadow_residuals": self.filter.residuals,
            "virtual_sensors": self.virtual,
            "gap": self.gap,
        }

    def study(self, pair: Pair) -> Study:
        if pair.audit != self._audit:
            self._audit, self._audit_steps, self._pairs = pair.audit, 0, []
        self._audit_steps += 1
        self._pairs.append(pair)
        taken_out, self._faulty = pair.main.faulty - self._faulty, pair.main.faulty
        if taken_out and self._acts:  # they explain what was seen before
            self._pairs = []
            self.filter.reset()
            if not taken_out.isdisjoint(pair.main.sensors.tolist()):
                self._reset_comparisons()
        evidence = None
        with np.errstate(all="ignore"):
            if len(self._pairs) >= BLOCK_STEPS or (self._pairs and self._audit_steps == self._window):
                pairs, self._pairs = self._pairs, []
                block = Block([each.shadow for each in pairs], [each.main for each in pairs])
                evidence = Evidence(block, self.examine(block))
                self.witnesses = evidence.witnesses
                self.virtual_sums = with_errors(self.virtual_sums, block)
            return Study(pair, self._measure_gap(pair), evidence)

    def examine(self, block: Block) -> list[Finding]:
        findings = self.filter.examine(block) + self._frozen.examine(block)
        findings += self._outliers.examine(block.blaming(findings))
        block = block.blaming(findings)
        return findings + self.virtual.examine(block) + self.gap.examine(block)

    def reset(self) -> None:
        self.filter.reset()
        self._frozen.reset()
        self._reset_comparisons()

    def _reset_comparisons(self) -> None:
        for check in (self.gap, self.virtual, self._outliers):
            check.reset()

    def _measure_gap(self, pair: Pair) -> Gap:
        main, shadow = pair.main.estimate, pair.shadow.estimate
        if self._spreads != (main.spread, shadow.spread):
            self._spreads = main.spread, shadow.spread
            self._spectrum = Spectrum.of(self.gap.covariance(main, shadow))
        difference, spectrum = main.x - shadow.x, self._spectrum
        low = spectrum.quantile(-_CENTRAL_99) if self._optimal else 0.0
        squares = float(difference @ difference), spectrum.trace, low, spectrum.quantile(_CENTRAL_99)
        return Gap(pair.main.t, pair.audit, *map(math.sqrt, squares))


def with_errors(sums: Floats, block: Block) -> Floats:
    """`ShadowCheck.virtual_sums` after this block's virtual errors."""
    if (virtual := block.virtual) is None:
        return sums
    heard, sums = np.isfinite(virtual.errors), sums.copy()
    fresh = np.where(heard, [heard, virtual.errors**2, virtual.deviations**2], 0.0).sum(axis=1)
    sums[:, virtual.sensors] = sums[:, virtual.sensors] * _KEPT_PER_READING ** fresh[0] + fresh
    return sums
