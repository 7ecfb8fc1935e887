"""Unstamped readings take their time of arrival, which is wrong for those that waited somewhere.

After a lull, what comes first may be a backlog from the socket or the broker. It is kept back until it has
stopped pouring in. Of each sensor only the newest reading can then be the present one. If the listener itself
was paused, even that is of unknown age, and stands only for a device that reports on change.
"""

import math
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")

# In seconds. Readings of one sensor that arrive closer together than the first were read together. A backlog
# has drained when none has done so for the second, and is given the third at most.
_READ_TOGETHER, _DRAINED, _LONGEST = 0.001, 0.25, 5.0


class Backlog(Generic[Key, Item]):
    def __init__(self, drop: Callable[[Key, Item], None], holds_its_value: Callable[[Key], bool]) -> None:
        self._drop, self._holds_its_value = drop, holds_its_value
        self._newest: dict[Key, tuple[Item, float]] = {}
        self._began = self._quiet = 0.0
        self._paused = False
        self.ends = math.inf
        """When `release` is due; infinite while nothing is being kept back."""

    def __len__(self) -> int:
        return len(self._newest)

    def begin(self, now: float, step_seconds: float = math.inf, *, paused: bool = False) -> None:
        """A lull has ended at `now`. It was the listener's own if it was `paused`."""
        if self.ends == math.inf:
            self._began, self._quiet = now, min(step_seconds / 4, _DRAINED)
            self.ends = now + self._quiet
        self._paused |= paused

    def add(self, key: Key, item: Item, now: float) -> None:
        if key in self._newest:
            older, arrival = self._newest[key]
            self._drop(key, older)
            if now - arrival < _READ_TOGETHER:
                self.ends = min(now + self._quiet, self._began + _LONGEST)
        self._newest[key] = item, now

    def release(self) -> list[tuple[Key, Item, float]]:
        """The readings that count as new, each with its arrival."""
        newest, paused = self._newest, self._paused
        self._newest, self._paused, self.ends = {}, False, math.inf
        kept = []
        for key, (item, arrival) in newest.items():
            if paused and not self._holds_its_value(key):
                self._drop(key, item)
            else:
                kept.append((key, item, arrival))
        return kept
