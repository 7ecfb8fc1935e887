"""How long readings take to arrive, which is how long a step should wait for them."""

from collections import deque

_KEPT, _RECENT = 100, 5
_REVIEW_EVERY = 16
_HEADROOM = 1.25
_LONGEST_SLACK_SECONDS = 2.0


class Delays:
    def __init__(self, dt: float, at_first: float, at_most: float) -> None:
        self.allowance = at_first
        """Seconds that cover nine delays in ten, with room to spare. A lasting rise is followed at once."""
        self._slack, self._at_most = min(dt / 4, _LONGEST_SLACK_SECONDS), at_most
        self._seen: deque[float] = deque(maxlen=_KEPT)
        self._since_review = 0

    def add(self, seconds: float) -> None:
        seen = self._seen
        seen.append(seconds if seconds > 0 else 0.0)
        self._since_review += 1
        if self._since_review >= _REVIEW_EVERY or seconds > self.allowance or len(seen) == _RECENT:
            recent = sorted(list(seen)[-_RECENT:])
            usual = max(sorted(seen)[int(0.9 * (len(seen) - 1))], recent[len(recent) // 2])
            self.allowance = min(_HEADROOM * usual + self._slack, self._at_most)
            self._since_review = 0
