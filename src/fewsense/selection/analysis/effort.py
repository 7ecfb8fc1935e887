"""The allowance of work that a search may spend."""

import math


class Effort:
    """Work done, in floating-point operations. It stands in for a clock, so that results repeat anywhere."""

    def __init__(self) -> None:
        self.spent = 0.0
        self._start, self._limit = 0.0, math.inf

    def allow(self, more: float) -> None:
        self._start, self._limit = self.spent, self.spent + more

    @property
    def left(self) -> bool:
        return self.spent < self._limit

    @property
    def fraction(self) -> float:
        return min(1.0, (self.spent - self._start) / (self._limit - self._start))
