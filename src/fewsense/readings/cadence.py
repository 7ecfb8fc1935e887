"""How often a sensor reports, learnt from the gaps between its readings. Everything here is in steps.

Step k takes the readings from k − ½ to k + ½.
"""

import math
from collections import deque

_GAPS_KEPT = 8
_AGREEING = 3
# A sensor this far inside its step, and this regular, is synchronous: every step gets one reading.
SAFE_OFFSET, _REGULAR = 0.25, 0.1


class Cadence:
    __slots__ = ("_declared", "_gaps", "_jitter", "_unrest", "known", "last", "margin", "period")

    def __init__(self, declared: float | None = None, usual: float = 0.0) -> None:
        """A `declared` period stands. The `usual` one, from a log, serves until gaps are seen."""
        self._declared = declared
        self.known = bool(declared or usual)
        self.period = declared or usual or 1.0
        self.margin = 0.1 * self.period
        """How far from its time a report may come."""
        self._jitter, self._unrest = _REGULAR, 0.0
        self.last: float | None = None
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)

    def heard(self, first: float, last: float, count: int = 1) -> None:
        """Take the readings of one step, or the newest of those that came together."""
        if self.last is not None and first > self.last:
            self._learn(first - self.last)
        if count > 1 and last > first and (self.period < 1 or not self.known):
            self._learn((last - first) / (count - 1))
        self.last = last if self.last is None else max(last, self.last)

    def fall_out_of_step(self, last: float) -> None:
        """Pick up a sensor that was not followed while it reported at every step, until `last`."""
        self._gaps.extend([1.0] * min(_GAPS_KEPT, 0 if self.last is None else round(last - self.last)))
        self.last = last

    @property
    def is_slow(self) -> bool:
        """Whether its period rounds to more than one step."""
        return self.period >= 1.5

    @property
    def synchronous(self) -> bool:
        """A lost message or two does not count against it."""
        last, gaps = self.last, self._gaps
        return (
            last is not None
            and len(gaps) >= _AGREEING
            and abs(self.period - 1) < _REGULAR
            and abs(last - round(last)) < SAFE_OFFSET - self._unrest
            and abs(gaps[-1] - round(gaps[-1])) < _REGULAR < gaps[-1]
        )

    def due(self, step: int) -> bool:
        """Whether a report is likely in this step."""
        if self.last is None or not self.is_slow:
            return not self.is_slow and (self.last is None or self.last + self.period < step + 0.5)
        return self._passed(step, 0.0)

    def missed(self, step: int) -> bool:
        """Whether, with nothing heard in this step, a report is now lost beyond doubt."""
        if self.last is None:
            return not self.is_slow
        return self.known and self._passed(step, self.margin)

    def latest_in(self, step: int) -> float:
        """How far past the step's time a report may come that `due` does not account for; −∞ if none."""
        if self.period < 1 - _REGULAR:
            return 0.5
        if self.last is None:
            return -math.inf
        periods = max(1, math.ceil((step - 0.5 - self.last) / self.period))
        coming = self.last + (periods + self.due(step)) * self.period
        overdue = self.last + (periods - 1) * self.period if periods > 1 else -math.inf
        near = coming - self._jitter < step + 0.5 or overdue + self._jitter > step - 0.5
        return 0.5 if near else -math.inf

    def _passed(self, step: int, margin: float) -> bool:
        assert self.last is not None
        before, after = ((step + edge - self.last - margin) // self.period for edge in (-0.5, 0.5))
        return after > max(before, 0)

    def _learn(self, gap: float) -> None:
        self._gaps.append(gap)
        ranked = sorted(self._gaps)
        if (
            self._jitter == _REGULAR
            and self.period == ranked[0] == ranked[len(ranked) // 2]
            and gap % self.period == 0
            and not self._unrest
        ):
            self.known = True
            return  # like clockwork, as before
        recent = list(self._gaps)[-_AGREEING:]
        if len(recent) == _AGREEING and max(recent) < 1.2 * min(recent) and min(recent) > 2.5 * ranked[0]:
            ranked = recent  # its rate has changed
        # Lost messages only lengthen gaps, so the period is among the shorter ones.
        period = self.period = self._declared or ranked[len(ranked) // 3]
        scatter = sorted(abs(gap - period) for gap in ranked)[(len(ranked) - 1) // 2]
        if abs(gap - period) < period / 2:  # a few gaps are too few to show the rarer strays
            self._unrest += 0.1 * (abs(gap - period) - self._unrest)
        strays = max(4 * scatter, 6 * self._unrest)
        self._jitter, self.margin, self.known = max(strays, _REGULAR), max(strays, 0.1 * period), True
