"""One filter against the readings that it hears: does the model fit, and is any one sensor to blame?"""

from fewsense.runtime.core.checks.bias_check import BiasCheck
from fewsense.runtime.core.checks.block import Block, Check
from fewsense.runtime.core.checks.kalman_twin import KalmanTwin
from fewsense.runtime.core.checks.level import PATIENCE
from fewsense.runtime.core.checks.level_checks import InnovationLevel, ResidualLevel
from fewsense.runtime.core.checks.parity_check import ParityCheck
from fewsense.runtime.core.checks.scatter_check import ScatterCheck
from fewsense.runtime.core.finding import Finding


class FilterCheck:
    def __init__(
        self, whose: str, *, optimal: bool, patience: int = PATIENCE, suspicious: bool = True
    ) -> None:
        """`whose` starts a sentence. The filter is `optimal` if it is the Kalman filter."""
        self.innovations = InnovationLevel(f"{whose} stray from their forecasts", patience)
        self.residuals = ResidualLevel(f"{whose} disagree with each other", patience)
        self.bias, self._scatter = BiasCheck(suspicious=suspicious), ScatterCheck()
        self._parity = ParityCheck()
        self._twin = None if optimal else KalmanTwin()

    def reset(self) -> None:
        checks: list[Check] = [self.innovations, self.residuals, self.bias, self._scatter, self._parity]
        for check in checks:
            check.reset()
        if self._twin:
            self._twin.reset()

    def examine(self, block: Block) -> list[Finding]:
        if self._twin:
            block = Block([self._twin.refilter(step) for step in block.steps], block.mains, block.blamed)
        findings = self.bias.examine(block) + self._scatter.examine(block) + self._parity.examine(block)
        block = block.blaming(findings)
        return findings + self.innovations.examine(block) + self.residuals.examine(block)
