"""Is the runtime keeping up?"""

from bisect import bisect_left
from collections import deque

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.verdict.vitals import Vitals

LATENCY_BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_LATE_STEPS = 5
_CALM_SECONDS = 5.0


class Pace:
    def __init__(self, dt: float, settings: Settings) -> None:
        # Under the data clock a log may rightly arrive faster than it is filtered.
        self.limit = max(2 * dt, 1.0) if settings.clock == "wall" else 30.0
        self.bucket_counts = [0] * (len(LATENCY_BUCKETS) + 1)
        self.total_seconds = 0.0
        self.evidence: str | None = None
        """Why it is behind; None while it keeps up."""
        self._recent: deque[float] = deque(maxlen=500)
        self._calm_needed = min(max(10, _CALM_SECONDS / dt), 1000)
        self._late = self._calm = self._shed_in = self._shed_out = 0

    def add(self, latency: float) -> None:
        self.bucket_counts[bisect_left(LATENCY_BUCKETS, latency)] += 1
        self.total_seconds += latency
        self._recent.append(latency)
        self._late = self._late + 1 if latency > self.limit else 0
        self._calm = self._calm + 1 if latency < self.limit / 2 else 0
        if self._late >= _LATE_STEPS:
            self.evidence = f"Estimates leave {latency:,.1f} s after their readings came."
        elif self._calm >= self._calm_needed:
            self.evidence = None

    def review(self, vitals: Vitals) -> None:
        # What is shed while the broker is away is the broker's doing.
        if vitals.shed_in > self._shed_in or (vitals.shed_out > self._shed_out and vitals.online):
            self.evidence = f"{vitals.shed_in + vitals.shed_out:,} messages were shed from full queues."
            self._calm = 0
        elif vitals.lag_seconds > 2 * self.limit:
            self.evidence = f"{vitals.backlog:,} messages have waited up to {vitals.lag_seconds:,.1f} s."
            self._calm = 0
        self._shed_in, self._shed_out = vitals.shed_in, vitals.shed_out

    def latency(self, quantile: float) -> float | None:
        """Over the recent steps, in seconds."""
        ranked = sorted(self._recent.copy())
        return ranked[int(quantile * (len(ranked) - 1))] if ranked else None
